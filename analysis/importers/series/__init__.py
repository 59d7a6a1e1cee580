"""Find the series that a set of tables holds, each with its name, unit, time columns and first values.

In a *wide* file, a series is a column. In a *long* file, which has one column of values, it is the rows that share a
name. A `Series` may continue from file to file, and has a `SeriesPart` for each. `SeriesCatalogue` lists the series,
`interpret_name` says what a name means, and `TimestampParser` reads the times. To decide quickly, they look only at a
*preview*: the first rows of each series.

The user's side is here too: `LogOptions` holds the flags, `Doubt` lists what can be unclear about a log, and a
`LogQuestion` asks about one doubt.
"""

from .catalogue import Catalogue, Series, candidates
from .doubts import Candidate, Doubt, explained
from .names import is_named_as_flow, is_outdoor_temperature, meaning, name_words
from .options import LogOptions, flag_of
from .part import Part
from .questions import OpenQuestions, Question, ask
from .timestamps import Timestamps
from .vocabulary import ELSEWHERE, SIDE_CIRCUITS, WEATHER, WEATHER_IN_C

__all__ = [
    "ELSEWHERE",
    "SIDE_CIRCUITS",
    "WEATHER",
    "WEATHER_IN_C",
    "Candidate",
    "Catalogue",
    "Doubt",
    "LogOptions",
    "OpenQuestions",
    "Part",
    "Question",
    "Series",
    "Timestamps",
    "ask",
    "candidates",
    "explained",
    "flag_of",
    "is_named_as_flow",
    "is_outdoor_temperature",
    "meaning",
    "name_words",
]
