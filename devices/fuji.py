"""The TUF-2000's plain-text protocol ("Fuji extended"), without I/O."""

import re
from collections.abc import Sequence

from .readings import Quantity

_FLOAT = r"[+-]?\d\.\d+E[+-]\d\d"
_TOTAL = r"[+-]?\d+E[+-]\d"
_UNIT = r" *([A-Za-z][A-Za-z0-9/]*)? *"
# Every command that is ever sent, with the shape of its answer. Several others change the meter.
ANSWERS = {
    "DQH": rf"({_FLOAT}){_UNIT}",
    "DV": rf"({_FLOAT}){_UNIT}",
    "DI+": rf"({_TOTAL}){_UNIT}",
    "DI-": rf"({_TOTAL}){_UNIT}",
    "AI1": rf"({_FLOAT}){_UNIT}",
    "AI2": rf"({_FLOAT}){_UNIT}",
    "BA1": rf"({_FLOAT}){_UNIT}",
    "BA2": rf"({_FLOAT}){_UNIT}",
    "DL": r"(?:UP:[\d. ]+,DN:[\d. ]+,|S=[\d., ]+)Q= *(\d+) *",
    "DC": r"\*?([A-Z]+) *",
}
STATUS_LETTERS = "IHKGJ"  # by bit; any other but R counts as J


def checked(line: bytes) -> bytes:
    return b"%s!%02X" % (line, sum(line) & 0xFF)


def commands(wanted: Sequence[str], turn: int) -> list[str]:
    """The commands of one request. DC closes it, and the place and the number of DLs change with `turn`.

    A reply names neither its unit nor its commands. This way a late one has the wrong shape, for at least the
    next seven turns.
    """
    others = [command for command in dict.fromkeys(wanted) if command not in ("DL", "DC")]
    repeats, place = divmod(turn, len(others) + 1)
    return [*others[:place], *["DL"] * (1 + repeats % 4), *others[place:], "DC"]


def request(unit: int, asked: Sequence[str]) -> bytes:
    assert all(command in ANSWERS for command in asked)
    return f"W{unit}{'&'.join(f'P{command}' for command in asked)}\r".encode()


def find_reply(asked: Sequence[str], stream: bytes) -> dict[str, Quantity] | None:
    """By command, once the stream has one sound line of the right shape for each, and no other in between."""
    lines: list[str] = []
    for line in stream.replace(b"\n", b"").split(b"\r")[:-1]:
        if line.startswith(b"W") and b"PDC" in line:  # our own request, echoed
            continue
        is_sound = checked(line[:-3]) == line
        lines.append(line[:-3].decode("ascii", "replace") if is_sound else "")
        if re.fullmatch(ANSWERS["DC"], lines[-1]):
            answers = [re.fullmatch(ANSWERS[command], own) for command, own in zip(asked, lines, strict=False)]
            if len(lines) == len(asked) and all(answers):
                return {command: _value(command, found) for command, found in zip(asked, answers, strict=True) if found}
            lines = []
    return None


def _value(command: str, found: re.Match[str]) -> Quantity:
    if command == "DC":
        letters = {letter if letter in STATUS_LETTERS else "J" for letter in found[1] if letter != "R"}
        return Quantity(sum(1 << STATUS_LETTERS.index(letter) for letter in letters))
    if command in ("DI+", "DI-"):
        return Quantity(float(found[1]), found[2], 10.0 ** int(found[1].partition("E")[2]))
    # What follows a temperature or a resistance is not documented, so only the others' units are read.
    return Quantity(float(found[1]), found[2] if command in ("DQH", "DV") else None)
