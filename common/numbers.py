"""Numbers and durations as people type them, in flags, at prompts and in forms."""

import math
import re

_SECONDS_PER_UNIT = {"d": 86_400, "h": 3600, "min": 60, "m": 60, "sec": 1, "s": 1, "": 1}
_DURATION_PART = r"([\d.,]{1,20}) ?(d|h|min|m|sec|s|$) ?"  # the last number may lack its unit


class AmbiguousNumber(ValueError):
    """A number such as 1,016, whose comma may mark decimals or thousands."""

    def __init__(self, text: str) -> None:
        self.as_thousands = text.replace(",", "")
        self.as_decimal = text.replace(",", ".")
        super().__init__(f"{text} can be read two ways; write {self.as_thousands} or {self.as_decimal}")


def parse_number(text: str, *, may_have_thousands: bool = True) -> float:
    """Read a finite number with a decimal point or a decimal comma. Raises ValueError with the cause.

    A comma before exactly three digits raises `AmbiguousNumber`. For a quantity that never reaches 1,000, such as a
    percentage, pass `may_have_thousands=False`, and the comma always marks the decimals.
    """
    text = text.strip().replace("−", "-")
    if may_have_thousands and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise AmbiguousNumber(text)
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"{text} is no number") from None
    if not math.isfinite(value):
        raise ValueError("give a finite number")
    return value


def parse_duration_s(text: str) -> float:
    """Read a duration such as 90, 90s, 10min, 1h30m, -2d or 1:30:00 as seconds. Raises ValueError with the cause."""
    sign = -1 if text.strip().startswith(("-", "−")) else 1
    unsigned = text.lstrip("+-− ").rstrip().lower()
    if clock := re.fullmatch(r"(\d{1,4}):([0-5]\d):([0-5]\d)", unsigned):
        hours, minutes, seconds = map(int, clock.groups())
        return sign * (3600 * hours + 60 * minutes + seconds)
    if re.fullmatch(f"({_DURATION_PART}){{1,4}}", unsigned):
        parts = re.findall(_DURATION_PART, unsigned)
        return sign * sum(parse_number(count) * _SECONDS_PER_UNIT[unit] for count, unit in parts)
    return parse_number(text)
