"""Other loggers' tables as a recording: their rows in order, the channels aligned, and what is odd about them."""

from ..series import LogOptions, OpenQuestions, Question, flag_of
from .foreign_log import ForeignLog, LogBatch
from .mapping import read_mapping, write_mapping

__all__ = [
    "ForeignLog",
    "LogBatch",
    "LogOptions",
    "OpenQuestions",
    "Question",
    "flag_of",
    "read_mapping",
    "write_mapping",
]
