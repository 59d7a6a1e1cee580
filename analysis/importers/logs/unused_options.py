"""Find the options that had no effect on the files in use, so that none is ignored without a word."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ....common.errors import InputError
from ..channels import LogChannel
from ..series import LogOptions, SeriesPart, flag_for_field
from ..tables import FORMAT_OPTIONS, match_names


class _UnusedOption(NamedTuple):
    """An option that had no effect, and why."""

    field: str  # of LogOptions
    cause: str


def check_options_are_used(source: str, options: LogOptions, channels: Iterable[LogChannel]) -> list[str]:
    """Raise InputError for a flag that had no effect on these channels. Return warnings for such keys of a mapping.

    A mapping was saved for another file, so it may hold answers that this one does not need.
    """
    parts = [part for channel in channels for part in channel.series.parts]
    warnings = []
    for field, cause in _unused_options(options, parts):
        if field not in options.from_mapping:
            raise InputError(f"{source}: {flag_for_field(field)} has no effect, since {cause}; leave it out")
        warnings.append(f"the mapping's {field} has no effect, since {cause}")
    return warnings


def _unused_options(options: LogOptions, parts: Sequence[SeriesPart]) -> Iterator[_UnusedOption]:
    tables = list(dict.fromkeys(part.table for part in parts))
    for field, formats in FORMAT_OPTIONS.items():
        if getattr(options, field) and not any(field in table.usable_options for table in tables):
            yield _UnusedOption(field, f"it is only for {formats}")
    yield from _unused_time_options(options, parts)
    if options.meter_column and not any(table.find_columns(options.meter_column) for table in tables):
        yield _UnusedOption("meter_column", f"no file in use has a column {options.meter_column}")


def _unused_time_options(options: LogOptions, parts: Sequence[SeriesPart]) -> Iterator[_UnusedOption]:
    parsers = {part.time_parser: part.table for part in parts if part.time_parser}
    for name in options.time:
        if not any(set(table.find_columns(name)) & set(parser.columns) for parser, table in parsers.items()):
            yield _UnusedOption("time", f"column {name} is no part of the time of any column in use")
    if options.time_format and not any(parser.is_format_given for parser in parsers):
        example = next(iter(parsers)).example[:40]
        yield _UnusedOption("time_format", f'{options.time_format} does not fit times such as "{example}"')


def check_meter_is_used(source: str, wanted: str, channels: Iterable[LogChannel]) -> None:
    """Raise InputError if no channel has rows of the meter that --meter names."""
    meters = [part.meter for channel in channels for part in channel.series.parts]
    if not match_names(wanted, meters):
        raise InputError(f"{source}: meter {wanted} has none of the readings in use; check --meter, or leave it out")
