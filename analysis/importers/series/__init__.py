"""Find the series that a set of tables holds, each with its name, unit, time columns and first values.

In a *wide* file, a series is a column. In a *long* file, which has one column of values, it is the rows that share a
name. A `Series` may continue from file to file, and has a `SeriesPart` for each. `SeriesCatalogue` lists the series,
`interpret_name` says what a name means, and `TimestampParser` reads the times. To decide quickly, they look only at a
*preview*: the first rows of each series.

The user's side is here too: `LogOptions` holds the flags, `Doubt` lists what can be unclear about a log, and a
`LogQuestion` asks about one doubt.
"""

from .catalogue import Series, SeriesCatalogue, series_candidates
from .doubts import AnswerCandidate, Doubt, explained_candidates
from .names import interpret_name, is_named_as_flow, is_outdoor_temperature, name_words
from .options import LogOptions, flag_for_field
from .part import SeriesPart, key_text
from .questions import LogQuestion, OpenQuestions, make_question
from .time_columns import TimeColumns, find_time_columns
from .timestamps import TimestampParser
from .vocabulary import DIRECTION_FAMILIES, SIDE_CIRCUITS, UNRELATED_WORDS, WEATHER_NAMES, WEATHER_NAMES_IN_C

__all__ = [
    "DIRECTION_FAMILIES",
    "SIDE_CIRCUITS",
    "UNRELATED_WORDS",
    "WEATHER_NAMES",
    "WEATHER_NAMES_IN_C",
    "AnswerCandidate",
    "Doubt",
    "LogOptions",
    "LogQuestion",
    "OpenQuestions",
    "Series",
    "SeriesCatalogue",
    "SeriesPart",
    "TimeColumns",
    "TimestampParser",
    "explained_candidates",
    "find_time_columns",
    "flag_for_field",
    "interpret_name",
    "is_named_as_flow",
    "is_outdoor_temperature",
    "key_text",
    "make_question",
    "name_words",
    "series_candidates",
]
