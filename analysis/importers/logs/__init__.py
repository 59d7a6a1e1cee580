"""Other loggers' tables as a recording: their rows in order, the channels aligned, and what is odd about them."""

from ..series import LogOptions, OpenQuestions, Question, flag_of
from .foreign_log import ForeignLog, LogBatch
from .mapping import read_mapping, write_mapping
from .offsets import whole_offset_ms
from .weather import Weather, read_weather

__all__ = [
    "ForeignLog",
    "LogBatch",
    "LogOptions",
    "OpenQuestions",
    "Question",
    "Weather",
    "flag_of",
    "read_mapping",
    "read_weather",
    "whole_offset_ms",
    "write_mapping",
]
