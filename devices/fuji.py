"""The TUF-2000's plain-text protocol ("Fuji extended"), without I/O."""

import re
from collections.abc import Sequence

from .readings import Quantity

_FLOAT = r"[+-]?\d\.\d+E[+-]\d\d"
_TOTAL = r"[+-]?\d+E[+-]\d"
_UNIT = r" *([A-Za-z][A-Za-z0-9/]*)? *"
# Every command that is ever sent, with the shape of its answer. No other may be sent: several change the meter.
ANSWER_PATTERNS = {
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


def with_checksum(line: bytes) -> bytes:
    """Return the line with the checksum that the meter appends."""
    return b"%s!%02X" % (line, sum(line) & 0xFF)


def plan_commands(wanted: Sequence[str], turn: int) -> list[str]:
    """Return the commands of one request. DC closes it, and the place and the number of DLs change with `turn`.

    A reply names neither its unit nor its commands. This way a late reply has the wrong shape, for at least the next
    seven turns.
    """
    others = [command for command in dict.fromkeys(wanted) if command not in ("DL", "DC")]
    repeats, place = divmod(turn, len(others) + 1)
    return [*others[:place], *["DL"] * (1 + repeats % 4), *others[place:], "DC"]


def build_request(unit: int, commands: Sequence[str]) -> bytes:
    """Return the request that sends these commands to a unit, and asks for a checksum on each answer."""
    assert all(command in ANSWER_PATTERNS for command in commands)
    return f"W{unit}{'&'.join(f'P{command}' for command in commands)}\r".encode()


def find_reply(commands: Sequence[str], stream: bytes) -> dict[str, Quantity] | None:
    """Return the quantities by command, or None if the reply has not arrived.

    The reply is one valid line of the right shape for each command, with no other line in between.
    """
    lines: list[str] = []
    for line in stream.replace(b"\n", b"").split(b"\r")[:-1]:
        if line.startswith(b"W") and b"PDC" in line:  # our own request, echoed
            continue
        is_valid = with_checksum(line[:-3]) == line
        lines.append(line[:-3].decode("ascii", "replace") if is_valid else "")
        if re.fullmatch(ANSWER_PATTERNS["DC"], lines[-1]):
            matches = [
                re.fullmatch(ANSWER_PATTERNS[command], text) for command, text in zip(commands, lines, strict=False)
            ]
            if len(lines) == len(commands) and all(matches):
                return {
                    command: _parse_quantity(command, match)
                    for command, match in zip(commands, matches, strict=True)
                    if match
                }
            lines = []
    return None


def _parse_quantity(command: str, match: re.Match[str]) -> Quantity:
    if command == "DC":
        letters = {letter if letter in STATUS_LETTERS else "J" for letter in match[1] if letter != "R"}
        return Quantity(sum(1 << STATUS_LETTERS.index(letter) for letter in letters))
    if command in ("DI+", "DI-"):
        return Quantity(float(match[1]), match[2], 10.0 ** int(match[1].partition("E")[2]))
    # What follows a temperature or a resistance is not documented, so only the others' units are read.
    return Quantity(float(match[1]), match[2] if command in ("DQH", "DV") else None)
