"""Find the series that a set of tables holds, each with its name, unit, time columns and first values.

In a *wide* file, a series is a column. In a *long* file, which has one column of values, it is the rows that share a
name. A `Series` may continue from file to file, and has a `SeriesPart` for each. `SeriesCatalogue` lists the series,
`interpret_name` says what a name means, and `TimestampParser` reads the times. To decide quickly, they look only at a
*preview*: the first rows of each series.

The user's side is here too: `LogOptions` holds the flags, `Doubt` lists what can be unclear about a log, and a
`LogQuestion` asks about one doubt.
"""

from .catalogue import SeriesCatalogue, Series, series_candidates
from .doubts import AnswerCandidate, Doubt, explained_candidates
from .names import is_named_as_flow, is_outdoor_temperature, interpret_name, name_words
from .options import LogOptions, flag_for_field
from .part import SeriesPart
from .questions import OpenQuestions, LogQuestion, make_question
from .timestamps import TimestampParser
from .vocabulary import UNRELATED_WORDS, SIDE_CIRCUITS, WEATHER_NAMES, WEATHER_NAMES_IN_C

__all__ = [
    "UNRELATED_WORDS",
    "SIDE_CIRCUITS",
    "WEATHER_NAMES",
    "WEATHER_NAMES_IN_C",
    "AnswerCandidate",
    "SeriesCatalogue",
    "Doubt",
    "LogOptions",
    "OpenQuestions",
    "SeriesPart",
    "LogQuestion",
    "Series",
    "TimestampParser",
    "make_question",
    "series_candidates",
    "explained_candidates",
    "flag_for_field",
    "is_named_as_flow",
    "is_outdoor_temperature",
    "interpret_name",
    "name_words",
]
