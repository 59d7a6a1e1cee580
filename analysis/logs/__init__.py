"""Another logger's table as a recording: which column is which, its times, and what is odd about its rows."""

from .foreign_log import REGISTER, ForeignLog, LogOptions

__all__ = ["REGISTER", "ForeignLog", "LogOptions"]
