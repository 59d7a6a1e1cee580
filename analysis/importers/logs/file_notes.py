"""Questions, descriptions and warnings about the files that the channels are read from."""

import re
from collections.abc import Iterator

from ..channels import LogChannel
from ..series import Doubt, LogQuestion, SeriesCatalogue, SeriesPart, TimestampParser, make_question
from ..tables import AmbiguousDecimalMark, DataTable, NumberParser
from .stream import ChannelStream

Channels = dict[str, LogChannel]


def _all_parts(channels: Channels) -> list[SeriesPart]:
    return [part for channel in channels.values() for part in channel.series.parts]


def make_number_parsers(channels: Channels) -> dict[DataTable, NumberParser]:
    """Return a number parser for each table in use.

    A temperature is under a thousand, so its 90.000 shows the decimal mark. In a long file, other series share that
    column.
    """
    small_columns: dict[DataTable, list[int]] = {part.table: [] for part in _all_parts(channels)}
    for channel in channels.values():
        for part, unit in channel.units.items():
            if unit.quantity == "temperature" and unit.factor == 1:
                small_columns[part.table].append(part.column)
    return {table: NumberParser(table, columns) for table, columns in small_columns.items()}


def file_questions(
    catalogue: SeriesCatalogue, channels: Channels, is_complete: bool, is_zone_known: bool
) -> list[LogQuestion]:
    """Return the questions about the files in use or, while the channels are not complete, about all files."""
    questions = [*_time_column_questions(catalogue, channels, is_complete), *_decimal_mark_questions(channels)]
    if not is_zone_known:
        questions += _zone_questions(channels)
    return questions


def _time_column_questions(catalogue: SeriesCatalogue, channels: Channels, is_complete: bool) -> Iterator[LogQuestion]:
    used = {part.table for part in _all_parts(channels)}
    for file in catalogue.files:
        if file.table in used or not is_complete:
            where = f"in {file.table.path.name}, " if len(catalogue.files) > 1 else ""
            yield from (question._replace(cause=where + question.cause) for question in file.questions)


def _decimal_mark_questions(channels: Channels) -> Iterator[LogQuestion]:
    number_parsers = make_number_parsers(channels)
    for part in sorted(_all_parts(channels), key=lambda part: part.meaning.role == "flow"):
        try:
            number_parsers[part.table].parse(part.column, part.first_cells)
        except AmbiguousDecimalMark as error:
            yield make_question(Doubt.DECIMAL_MARK, reason=error.cause)


def _zone_questions(channels: Channels) -> Iterator[LogQuestion]:
    file_names = {part.time_parser: part.table.path.name for part in _all_parts(channels) if part.time_parser}
    local = [parser for parser in file_names if parser.needs_zone]
    fixed = [parser for parser in file_names if not parser.needs_zone and not parser.is_elapsed]
    if unknown := [parser.unknown_zone for parser in local if parser.unknown_zone]:
        yield make_question(Doubt.UNKNOWN_ZONE, zone=unknown[0])
    elif local and fixed:
        yield make_question(Doubt.MIXED_ZONES, fixed=file_names[fixed[0]], local=file_names[local[0]])


def describe_files(catalogue: SeriesCatalogue, channels: Channels, streams: list[ChannelStream]) -> Iterator[str]:
    """Yield lines that say how the files are read. Files that are read alike share a line."""
    with_decimal_comma = {
        table
        for stream in streams
        for table, number_parser in stream.number_parsers.items()
        if "," in number_parser.decimal_marks.values()
    }
    names_by_description: dict[tuple[str, ...], list[str]] = {}
    by_table: dict[DataTable, list[TimestampParser | None]] = {}
    for part in _all_parts(channels):
        by_table.setdefault(part.table, []).append(part.time_parser)
    for table, parsers in by_table.items():
        times = (
            f"time: {' + '.join(table.layout.names[column] for column in parser.columns)} ({parser.description})"
            for parser in parsers
            if parser
        )
        description = f"{table.description}, decimal comma" if table in with_decimal_comma else table.description
        names_by_description.setdefault((description, *dict.fromkeys(times)), []).append(table.path.name)
    for (description, *times), names in names_by_description.items():
        files = " and ".join(names) if len(names) < 3 else f"{len(names)} files, {names[0]} to {names[-1]}"
        yield f"{files}: {description}" if len(catalogue.files) > 1 else description
        yield from times
    if meters := dict.fromkeys(part.meter for part in _all_parts(channels) if part.meter in catalogue.meters):
        yield f"meter: {', '.join(meters)}"


def title_warnings(channels: Channels, is_fluid_known: bool, is_zone_known: bool) -> Iterator[str]:
    """Yield warnings about a fluid, a factor or a zone that a file's title mentions.

    Free text is not obeyed, but it should not be overlooked.
    """
    parts = _all_parts(channels)
    titles = " ".join(dict.fromkeys(part.table.preamble for part in parts))
    names = " ".join(channel.series.name for channel in channels.values())
    if not is_fluid_known and re.search(r"(?i)gly[ck]ol|\b(brine|sole)\b|antifreeze|frostschutz", f"{titles} {names}"):
        yield "the file speaks of glycol or brine, and the heat is that of water; give --fluid"
    if factor := re.search(
        r"(?i)(units? of|multipl\w+|divi\w+|scal\w+|fa[ck]tor)\W+(by )?(0[.,]0*1|10+)\b(?![.,]\d)", titles
    ):
        yield f'the title says "{factor[0]}"; if that is meant for a channel, give its unit with the factor'
    zone = re.search(r"\b(Europe|America|Asia|Australia)/[A-Z]\w+|\b(UTC|GMT) ?[+-]0?[1-9]\d?\b", titles)
    if zone and not is_zone_known and any(part.time_parser and part.time_parser.needs_zone for part in parts):
        yield f"the title names {zone[0]}, and the times are taken as UTC; give --timezone"


def file_warnings(catalogue: SeriesCatalogue, channels: Channels) -> Iterator[str]:
    """Yield the warnings about files and rows that are left out, and about elapsed times."""
    yield from catalogue.warnings
    yield from _unused_file_warnings(catalogue, channels)
    for name in sorted({part.table.path.name for part in catalogue.parts_without_meter}):
        yield f"{name} has rows that name no meter, and they are left out"
    parts = _all_parts(channels)
    for parser in {part.time_parser for part in parts if part.time_parser}:
        yield from parser.warnings
    if len({part.table for part in parts if part.time_parser and part.time_parser.is_elapsed}) > 1:
        yield "the files count elapsed time, and are taken to begin together; if not, give --offset"
    used = {part.table for part in parts}
    for table in (file.table for file in catalogue.files if file.table in used):
        yield from _unused_row_warnings(table, table.path.name if len(catalogue.files) > 1 else "the file")


def _unused_file_warnings(catalogue: SeriesCatalogue, channels: Channels) -> Iterator[str]:
    used = {part.table for part in _all_parts(channels)}
    used |= {part.table for part in catalogue.parts if part.meter in catalogue.meters}
    if unused := [file.table.path.name for file in catalogue.files if file.table not in used]:
        more = ", …" if len(unused) > 5 else ""
        yield f"{', '.join(unused[:5])}{more}: has none of the columns in use, and is left out"
    flow_tables = {part.table for part in channels["flow"].series.parts}
    temperature_tables = {part.table for role in ("supply", "return") for part in channels[role].series.parts}
    if flow_tables < temperature_tables:
        yield (
            f"the flow is taken from only {len(flow_tables)} of the {len(temperature_tables)} files; "
            "to join two columns, write --flow 'A|B'"
        )


def _unused_row_warnings(table: DataTable, name: str) -> Iterator[str]:
    if above := [index + 1 for index in table.layout.skipped_rows if index < table.layout.header_index]:
        yield f"{len(above)} rows above the header of {name}, from line {above[0]}, look like data and are left out"
    if table.truncated_line:
        yield f"{name} is cut off in line {table.truncated_line}, which is left out"
    if table.similar_sheets:
        yield f"sheet {table.similar_sheets[0]} of {name} looks like more of the log, and is left out; see --sheet"
