"""Read another logger's channels in full, and present them as a recording.

`ForeignLog` is the entry point. For each pass it makes a `LogReader`, which has a `ChannelStream` for each group of
channels that share their rows. A stream parses its rows, puts them in order, and notes their `RowAnomalies`. The other
streams are then interpolated to the flow's times. All of this works frame by frame, in bounded memory.

The package also saves and loads mappings, which are the answers for one logger's files, and reads `Weather` files.
"""

from ..series import LogOptions, LogQuestion, OpenQuestions, flag_for_field
from .foreign_log import ForeignLog, LogBatch
from .mapping import LogMapping, read_mapping, write_mapping
from .offsets import parse_store_offset_ms
from .weather import Weather, read_weather

__all__ = [
    "ForeignLog",
    "LogBatch",
    "LogMapping",
    "LogOptions",
    "LogQuestion",
    "OpenQuestions",
    "Weather",
    "flag_for_field",
    "parse_store_offset_ms",
    "read_mapping",
    "read_weather",
    "write_mapping",
]
