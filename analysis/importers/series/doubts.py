"""Every doubt about a log that can become a question, with the flag that answers it and its message.

A rule reports one with `make_question(Doubt.KIND, ...)`, and gives the facts that stand in braces in the message.
"""

from enum import Enum, unique
from typing import NamedTuple

from ..tables import ORDERS


class Candidate(NamedTuple):
    """A possible answer to a question, with details that help the user to choose."""

    answer: str
    details: tuple[str, ...] = ()


class Answer(NamedTuple):
    """The flag that settles a doubt, and how it is offered to the user."""

    field: str  # of LogOptions; "" if it depends on the channel, and the rule gives it
    blanks: tuple[str, ...]  # stand for the answer in a command line, one for each time that the flag is given
    candidates: tuple[Candidate, ...] = ()  # unless the rule finds them in the log
    lists_columns: bool = False  # the message ends with the log's columns
    is_one_line: bool = False  # the candidates are short, and share a line
    is_closed: bool = False  # no other answer is accepted


def explained(details: dict[str, str]) -> tuple[Candidate, ...]:
    """Return candidates from a dict of answers and their explanations."""
    return tuple(Candidate(answer, (detail,) if detail else ()) for answer, detail in details.items())


ORDER_WORDS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
_FORMAT_DESCRIPTIONS = ORDER_WORDS | {
    "elapsed": "seconds, or a time of day with no date",
    "elapsed-ms": "milliseconds",
    "elapsed-min": "minutes",
    "elapsed-h": "hours",
    "elapsed-d": "days",
    "elapsed-5min": "steps of five minutes, or of any other length",
    "excel": "days, as a spreadsheet counts them",
}
_ELAPSED = "elapsed", "elapsed-min", "elapsed-h"


def _time_format(*examples: str) -> Answer:
    details = {example: _FORMAT_DESCRIPTIONS.get(example, "a pattern, as for strptime") for example in examples}
    return Answer("time_format", ("FORMAT",), explained(details), lists_columns=True)


_COLUMN = Answer("", ("COLUMN",), lists_columns=True)
_UNIT = Answer("", ("UNIT",), is_one_line=True)
_VOLUME_UNIT = Answer("flow_unit", ("UNIT",), (Candidate("m3"), Candidate("l")), is_one_line=True)
_DECIMAL_MARK = Answer("decimal", ("MARK",), explained({".": "a point", ",": "a comma"}), is_closed=True)
_COUNT_MODES = {"total": "it goes on counting", "step": "it begins anew with each row"}
_FLOW_COUNTS = Answer("flow_counts", ("KIND",), explained(_COUNT_MODES), is_closed=True)
_ZONES = {"Europe/Berlin": "with daylight saving", "UTC+1": "without", "UTC": ""}
_ZONE = Answer("timezone", ("ZONE",), explained(_ZONES))

# Messages that several entries share.
_NO_TIME = "column {name}: {cell} is no date and time that can be read; unless another column is the --time"
_NEAR = "temperatures near {supply:.0f}/{return_:.0f} have no unit, and may be"
_NEVER_FALLS = "column {name} never falls, {extent}, so it looks like a register and not a flow"


@unique
class Doubt(Enum):
    """A kind of doubt about a log.

    An entry has an `AnswerSpec` and a message. It may also have a warning, which is shown instead when the user's own
    flags have already answered.
    """

    def __init__(self, answer: Answer, words: str, warning: str = "") -> None:
        self.answer = answer
        self.words = words
        self.warning = warning

    # The file
    DECIMAL_MARK = _DECIMAL_MARK, "{reason}"
    SEVERAL_METERS = Answer("meter", ("NAME",)), "column {name} names {count} meters"

    # The time
    NO_TIME_COLUMN = _COLUMN._replace(field="time"), "cannot tell which column is the time"
    SEVERAL_TIME_COLUMNS = Answer("time", ("{numbers}",)), "several columns are called {name}"
    DATE_ALONE = (
        Answer("time", ("DATE", "CLOCK")),
        "column {name} has only the date, and no column looks like the time of day",
    )
    DAY_OR_MONTH = (
        Answer("time_format", ("ORDER",), lists_columns=True),
        'the data does not show which is the day and which the month in "{cell}"',
    )
    UNREADABLE_TIME = _time_format("%d/%m/%Y %H:%M"), _NO_TIME
    CLOCK_ALONE = _time_format("elapsed"), _NO_TIME
    PATTERN_MISFITS = _time_format(*ORDERS), 'column {name}: "{cell}" does not fit the pattern {pattern}'
    ROW_NUMBERS = (
        _time_format("elapsed-5min", *_ELAPSED),
        "column {name}: it may count rows or steps, and their length is not known",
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
    AIR_OR_COLD_WATER = _COLUMN, "{name} may be the air or cold water"
    COOL_PAIR = _COLUMN, "{name} is cool, and may be the air"
    SETTING = _COLUMN, "{name} never changes, so it may be a setting"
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
    HARDLY_CELSIUS = _UNIT, _NEAR + " {units}"
    PERHAPS_FAHRENHEIT = _UNIT, _NEAR + " °F"
    REGISTER_AS_FLOW = (
        _VOLUME_UNIT,
        _NEVER_FALLS + " (if it is a flow, name it with --flow)",
        _NEVER_FALLS + "; if it is one, give --flow-unit m3 or l",
    )
    TOTAL_OR_STEP = _FLOW_COUNTS, "column {name}, {extent}, may be a running total or the volume of each row"
    RATE_OR_STEP = _UNIT, "column {name}, {extent}, is named as a flow, but has the unit of a volume"

    # The log's own power, energy or volume
    VOLUME_DIFFERS = _COLUMN, "{name} does not add up to {witness}"
    HEAT_FITS_OTHERS = _COLUMN, "{witnesses} fits {others}, and not {name}"
    AS_IF_FAHRENHEIT = _UNIT, "{mismatch}, as if they were in °F"
    AS_IF_IMPERIAL = _UNIT, "{mismatch}, as if the gallons were imperial"
    AS_IF_OTHER_UNIT = _UNIT, "{mismatch}, as if {name} were in {unit}"
    HEAT_DIFFERS = _COLUMN, "{mismatch}"
