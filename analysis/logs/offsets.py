"""--offset: time to add to the clock of a file or a channel."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase

from ...daemon.errors import InputError
from ..channels import Channel

_UNITS_S = {"d": 86_400, "h": 3600, "min": 60, "m": 60, "sec": 1, "s": 1, "": 1}
_AMOUNT = r"(\d{1,9}(?:[.,]\d{1,6})?) ?(d|h|min|m|sec|s|$) ?"


def apply_offsets(offsets: list[str], channels: Iterable[Channel]) -> None:
    for text in offsets:
        name, _, amount = (part.strip() for part in text.rpartition("="))
        offset_ms = _milliseconds(amount)
        hits = 0
        if not name or offset_ms is None:
            raise InputError(f"--offset: cannot read {text}; write it as temperatures.csv=+90s or flow=-1h")
        for channel in channels:
            is_named = name.lower() == channel.role or (
                name.lower() == "temperatures" and channel.role in ("supply", "return")
            )
            for part in channel.series.parts:
                path = part.table.path
                spellings = (path.name, path.stem, *(str(one) for one in (path, *path.parents)), path.parent.name)
                if is_named or any(one == name or fnmatchcase(one, name) for one in spellings):
                    channel.offsets_ms[part] = channel.offsets_ms.get(part, 0) + offset_ms
                    hits += 1
        if not hits:
            raise InputError(
                f"--offset: {name} is neither a file in use nor flow, supply, return or temperatures; check it"
            )


def _milliseconds(text: str) -> int | None:
    sign = -1 if text.startswith(("-", "−")) else 1
    text = text.lstrip("+-− ").lower()
    if clock := re.fullmatch(r"(\d{1,4}):([0-5]\d):([0-5]\d)", text):
        return sign * 1000 * (3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3]))
    if not re.fullmatch(f"({_AMOUNT}){{1,4}}", text):
        return None
    return sign * round(
        1000 * sum(float(number.replace(",", ".")) * _UNITS_S[unit] for number, unit in re.findall(_AMOUNT, text))
    )
