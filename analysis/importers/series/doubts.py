"""Every doubt about a log that can become a question, with the flag that answers it and its message.

A rule reports one with `make_question(Doubt.KIND, ...)`, and gives the facts that stand in braces in the message.
"""

from enum import Enum, unique
from typing import NamedTuple

from ..tables import DATE_ORDERS


class AnswerCandidate(NamedTuple):
    """A possible answer to a question, with details that help the user to choose."""

    answer: str
    details: tuple[str, ...] = ()


class AnswerSpec(NamedTuple):
    """The flag that settles a doubt, and how it is offered to the user."""

    field: str  # of LogOptions; "" if it depends on the channel, and the rule gives it
    placeholders: tuple[str, ...]  # stand for the answer in a command line, one for each time that the flag is given
    candidates: tuple[AnswerCandidate, ...] = ()  # unless the rule finds them in the log
    lists_columns: bool = False  # the message ends with the log's columns
    is_one_line: bool = False  # the candidates are short, and share a line
    is_choice_only: bool = False  # no other answer is accepted


def explained_candidates(details: dict[str, str]) -> tuple[AnswerCandidate, ...]:
    """Return candidates from a dict of answers and their explanations."""
    return tuple(AnswerCandidate(answer, (detail,) if detail else ()) for answer, detail in details.items())


ORDER_DESCRIPTIONS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
_FORMAT_DESCRIPTIONS = ORDER_DESCRIPTIONS | {
    "elapsed": "seconds, or a time of day with no date",
    "elapsed-ms": "milliseconds",
    "elapsed-min": "minutes",
    "elapsed-h": "hours",
    "elapsed-d": "days",
    "elapsed-5min": "steps of five minutes, or of any other length",
    "excel": "days, as a spreadsheet counts them",
}
_ELAPSED = "elapsed", "elapsed-min", "elapsed-h"


def _time_format(*examples: str) -> AnswerSpec:
    details = {example: _FORMAT_DESCRIPTIONS.get(example, "a pattern, as for strptime") for example in examples}
    return AnswerSpec("time_format", ("FORMAT",), explained_candidates(details), lists_columns=True)


_COLUMN = AnswerSpec("", ("COLUMN",), lists_columns=True)
_UNIT = AnswerSpec("", ("UNIT",), is_one_line=True)
_VOLUME_UNIT = AnswerSpec("flow_unit", ("UNIT",), (AnswerCandidate("m3"), AnswerCandidate("l")), is_one_line=True)
_DECIMAL_MARK = AnswerSpec(
    "decimal", ("MARK",), explained_candidates({".": "a point", ",": "a comma"}), is_choice_only=True
)
_COUNT_MODES = {"total": "it goes on counting", "step": "it begins anew with each row"}
_FLOW_COUNTS = AnswerSpec("flow_counts", ("KIND",), explained_candidates(_COUNT_MODES), is_choice_only=True)
_ZONES = {"Europe/Berlin": "with daylight saving", "UTC+1": "without", "UTC": ""}
_ZONE = AnswerSpec("timezone", ("ZONE",), explained_candidates(_ZONES))

# Messages that several entries share.
_NO_TIME = "unless another column is the --time, {name} has it, but {cell} is no date and time that can be read"
_TEMPERATURES_WITHOUT_UNIT = "temperatures near {supply:.0f}/{return_:.0f} have no unit, and may be"
_NEVER_FALLS = "column {name} never falls, {extent}, so it looks like a register and not a flow"


@unique
class Doubt(Enum):
    """A kind of doubt about a log.

    An entry has an `AnswerSpec` and a message. It may also have a warning, which is shown instead when the user's own
    flags have already answered.
    """

    def __init__(self, answer: AnswerSpec, message: str, warning: str = "") -> None:
        self.answer = answer
        self.message = message
        self.warning = warning

    # The file
    DECIMAL_MARK = _DECIMAL_MARK, "{reason}"
    SEVERAL_METERS = AnswerSpec("meter", ("NAME",)), "column {name} names {count} meters"

    # The time
    NO_TIME_COLUMN = (
        _COLUMN._replace(field="time"),
        "cannot tell which column is the time (if none is, give the rows' step, as in --time-format elapsed-5min)",
    )
    NO_TIME_AT_ALL = _time_format("elapsed-5min"), "no column holds a time, so the step from row to row is not known"
    SEVERAL_TIME_COLUMNS = AnswerSpec("time", ("{numbers}",)), "several columns are called {name}"
    DATE_ONLY = (
        AnswerSpec("time", ("DATE", "CLOCK")),
        "column {name} has only the date, and no column looks like the time of day",
    )
    DAY_OR_MONTH = (
        AnswerSpec("time_format", ("ORDER",), lists_columns=True),
        'the data does not show which is the day and which the month in "{cell}"',
    )
    UNREADABLE_TIME = _time_format("%d/%m/%Y %H:%M"), _NO_TIME
    TIME_OF_DAY_ONLY = _time_format("elapsed"), _NO_TIME
    PATTERN_MISMATCH = _time_format(*DATE_ORDERS), 'column {name}: "{cell}" does not fit the pattern {pattern}'
    ROW_NUMBERS = (
        _time_format("elapsed-5min", *_ELAPSED),
        "column {name}: it may count rows or steps, and their length is not known",
    )
    CLOCK_IN_DIGITS = (
        _time_format("%H%M", "%H%M%S", "elapsed"),
        "column {name}: {cell} may be a time of day without its colon",
    )
    DAYS_OR_SECONDS = _time_format("excel", "elapsed"), "column {name}: {usual:g} may be a spreadsheet's day or seconds"
    UNKNOWN_TIME = _time_format("%H%M%S", *_ELAPSED), "column {name}: {usual} is no known kind of time"
    ODD_TIME_STEP = (
        _time_format("elapsed-ms", *_ELAPSED, "elapsed-d"),
        "column {name}: it has no unit, and steps of {step:.6g}",
    )
    UNKNOWN_ZONE = _ZONE, "{zone} names no one time zone"
    MIXED_ZONES = _ZONE, "the times of {fixed} have their zone, and those of {local} have none"

    # Which column has a role
    NO_FLOW = _COLUMN, "no column is surely the flow"
    NO_TEMPERATURE = _COLUMN, "no column looks like the {role}"
    SEVERAL_FIT = _COLUMN, "{names} could each be the {role}"
    FLOW_HAS_RIVALS = _COLUMN, "{name} is not wholly understood, and {rivals} could be the flow too"
    SMALL_FLOW = _COLUMN, "{name} is not wholly understood, and is small for a circuit's flow"
    OTHER_CIRCUIT = _COLUMN, "{name} and {partner} may belong to different circuits"
    WARM_COOLING = _COLUMN, "{name} would make the return warmer than the supply, as in a cooling circuit"
    WARMER_RETURN = _COLUMN, "{name} would make the return warmer than the supply"
    PRODUCER_OR_CONSUMER = (_COLUMN, "the supply is {inlet} if this is a consumer, and {outlet} if it is a {producer}")
    AIR_OR_COLD_WATER = _COLUMN, "{name} may be the air or cold water"
    COOL_PAIR = _COLUMN, "{name} is cool, and may be the air"
    PERHAPS_SETPOINT = _COLUMN, "{name} never changes, so it may be a setting"
    TEMPERATURE_HAS_RIVALS = _COLUMN, "{name} is not surely the {role}, and {rivals} could be it too"
    NO_AMBIENT = _COLUMN._replace(field="ambient"), "the point's ambient_c is a channel"

    # Units
    NO_FLOW_UNIT = _UNIT, "the file does not give the flow's unit"
    NO_UNIT = _UNIT, "column {name}, {extent}: the file does not give its unit"
    UNKNOWN_UNIT = _UNIT, 'column {name}, {extent}: "{text}" is no known unit of {quantity}'
    UNCLEAR_UNIT = _UNIT, "column {name}, {extent}: {reason}"
    OTHER_UNIT_GIVEN = (
        _UNIT,
        "column {name} says {stated}, but the mapping says {given}",
        "column {name} says {stated}, but {flag} says {given}",
    )
    IMPERIAL_TITLE = _UNIT, "column {name} is in gallons, and the title speaks of imperial ones"
    SIGN_OF_OTHER_UNIT = _UNIT, "{sign}, but there is no unit for {names}"
    UNLIKELY_CELSIUS = _UNIT, _TEMPERATURES_WITHOUT_UNIT + " {units}"
    PERHAPS_FAHRENHEIT = _UNIT, _TEMPERATURES_WITHOUT_UNIT + " °F"
    REGISTER_AS_FLOW = (
        _VOLUME_UNIT,
        _NEVER_FALLS + " (if it is a flow, name it with --flow)",
        _NEVER_FALLS + "; if it is one, give --flow-unit m3 or l",
    )
    TOTAL_OR_STEP = _FLOW_COUNTS, "column {name}, {extent}, may be a running total or the volume of each row"
    RATE_OR_STEP = _UNIT, "column {name}, {extent}, is named as a flow, but has the unit of a volume"

    # The log's own power, energy or volume
    VOLUME_DIFFERS = _COLUMN, "{name} does not add up to {check_series}"
    HEAT_FITS_OTHERS = _COLUMN, "{check_series} fits {others}, and not {name}"
    AS_IF_FAHRENHEIT = _UNIT, "{mismatch}, as if they were in °F"
    AS_IF_IMPERIAL = _UNIT, "{mismatch}, as if the gallons were imperial"
    AS_IF_OTHER_UNIT = _UNIT, "{mismatch}, as if {name} were in {unit}"
    AS_IF_THOUSANDS = (
        _UNIT,
        "{mismatch}: either its {cell} has a mark for thousands and {name} is rightly in {stated}, "
        "or that is in {unit}",
    )
    HEAT_DIFFERS = _COLUMN, "{mismatch}"

    # An export of billing meters
    BILLING_COLUMN = _COLUMN, "cannot tell which column has {what}"
    REGISTER_UNIT = _UNIT, "column {name}: the file does not give its unit"
