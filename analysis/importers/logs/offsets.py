"""Parse and apply --offset: a time to add to the clock of a file, a channel or a whole store."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from ....common.errors import InputError
from ....common.numbers import parse_duration_s
from ..channels import LogChannel

_MAX_OFFSET_MS = 60 * 366 * 86_400_000  # enough for a clock that began in 1970


def apply_offsets(offsets: list[str], channels: Iterable[LogChannel]) -> None:
    """Add each offset, such as "flow=-1h", to the parts that it names by their role, file or folder."""
    for text in offsets:
        name, _, amount = (part.strip() for part in text.rpartition("="))
        offset_ms = _parse_offset_ms(amount)
        match_count = 0
        if not name or offset_ms is None:
            raise InputError(f"--offset: cannot read {text}; write it as temperatures.csv=+90s or flow=-1h")
        for channel in channels:
            is_named = name.lower() == channel.role or (
                name.lower() == "temperatures" and channel.role in ("supply", "return")
            )
            for part in channel.series.parts:
                path = part.table.path
                spellings = (path.name, path.stem, *(str(place) for place in (path, *path.parents)), path.parent.name)
                if is_named or any(spelling == name or fnmatchcase(spelling, name) for spelling in spellings):
                    channel.offsets_ms[part] = channel.offsets_ms.get(part, 0) + offset_ms
                    match_count += 1
        if not match_count:
            raise InputError(
                f"--offset: {name} is neither a file in use nor flow, supply, return or temperatures; check it"
            )


def parse_store_offset_ms(offsets: list[str], path: Path) -> int:
    """Return the one offset by which all times of a store are shifted. The name before the "=" may be left out."""
    if not offsets:
        return 0
    name, _, amount = (part.strip() for part in offsets[0].rpartition("="))
    offset_ms = _parse_offset_ms(amount)
    is_named = name in ("", path.name, path.stem, str(path))
    if offset_ms is None or abs(offset_ms) > _MAX_OFFSET_MS or not is_named or len(offsets) > 1:
        raise InputError(f"--offset: all of {path} moves by one length of time; give it once, as in +3d2h or -90min")
    return offset_ms


def _parse_offset_ms(text: str) -> int | None:
    """Parse a signed duration such as "+3d2h" or "-1:30:00". Return None if it cannot be read."""
    try:
        return round(1000 * parse_duration_s(text))
    except (ValueError, OverflowError):
        return None
