"""The series that a set of tables holds, whatever their shape: each with its name, unit, clock and first values.

A series is a column, or in a long file the rows of one name. It may go on from file to file.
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
