"""Another logger's table as a recording: which column is which, its times, and what is odd about its rows."""

from .foreign_log import REGISTER, VOLUME_REGISTER, ForeignLog, LogBatch, LogOptions

__all__ = ["REGISTER", "VOLUME_REGISTER", "ForeignLog", "LogBatch", "LogOptions"]
