"""Read a weather service's file, to get the mean outdoor temperature of each day."""

import re
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ....common.errors import InputError
from ....common.files import file_sha256
from ....config import DAY_MS, HOUR_MS, period_bounds
from ....models.operation.figures import MIN_COVERED_SHARE, Figures
from ....models.spec import Floats, Ints
from ..channels import LogChannel
from ..series import WEATHER_NAMES, WEATHER_NAMES_IN_C, LogOptions, Series, SeriesCatalogue, name_words
from ..tables import (
    AmbiguousDecimalMark,
    InputFiles,
    ScaledUnit,
    join_names,
    match_names,
    parse_stated_unit,
    parse_unit,
)
from .file_notes import make_number_parsers
from .stream import ChannelStream

_NOAA_NAMES = ("TAVG", "HourlyDryBulbTemperature")  # in °F, °C or tenths, as the download was ordered
_TEMPERATURE_WORDS = r"temp|^t$|aussen|outdoor|outside"
_EXCLUDING_WORDS = (
    r"min|max|dew|tau|soil|boden|ground|apparent|feel|gefuhl|wet|feucht|water|wasser|sea|flag|qual|attrib|code|source"
)
_MIN_OUTDOOR_C, _MAX_OUTDOOR_C = -70.0, 60.0
_NO_READING_CODES = -99.0, 999.0  # these, and all values beyond them
_MAX_ROWS = 5_000_000
_MAX_STEP_MS = 12 * HOUR_MS  # three readings a day leave the night out


@dataclass(frozen=True)
class Weather:
    """The outdoor temperatures of a weather file, with what a report needs to name their source."""

    name: str
    sha256: str
    column: str
    is_unit_assumed: bool
    time_ms: Ints  # in order
    t_c: Floats

    def apply_to(self, figures: Figures, at_ms: int, zone: ZoneInfo) -> Figures:
        """Return the figures of the day that contains `at_ms`, with this outdoor temperature in place of their own."""
        mean_c = self.mean_c(*period_bounds(at_ms, "day", zone))
        if mean_c is None:
            return replace(figures, outdoor_c_s=0.0, outdoor_s=0.0)
        return replace(figures, outdoor_c_s=mean_c * figures.measured_s, outdoor_s=figures.measured_s)

    def mean_c(self, start_ms: int, end_ms: int) -> float | None:
        """Return the mean temperature of a local day, or None if the file lacks too much of it."""
        first, last = np.searchsorted(self.time_ms, [start_ms - DAY_MS, end_ms + DAY_MS])
        time_ms, t_c = self.time_ms[first:last], self.t_c[first:last]
        if len(self.time_ms) < 2 or np.diff(self.time_ms[:100]).min() > _MAX_STEP_MS:
            # The file has daily means. A bare date was read as midnight in UTC, and its noon lies within that day in
            # nearly every zone.
            within_ms = np.where(time_ms % DAY_MS, time_ms, time_ms + DAY_MS // 2)
            day_c = t_c[(within_ms >= start_ms) & (within_ms < end_ms)]
            return float(day_c[0]) if len(day_c) else None
        inside_ms = np.diff(np.clip(time_ms, start_ms, end_ms)) * (np.diff(time_ms) <= _MAX_STEP_MS)
        if inside_ms.sum() < MIN_COVERED_SHARE * (end_ms - start_ms):
            return None
        ends_c = np.interp(np.clip(time_ms, start_ms, end_ms), time_ms, t_c)
        return float((ends_c[1:] + ends_c[:-1]) / 2 @ inside_ms / inside_ms.sum())


def read_weather(path: Path, column: str | None = None, unit: str | None = None) -> Weather:
    """Read the air temperature from a weather file.

    Times without a zone are taken as UTC, since an hour or two hardly moves a day's mean.
    """
    for flag, text in (("--weather-column", column), ("--weather-unit", unit)):
        if text is not None and not text.strip():
            raise InputError(f"{flag} has no effect, since it is empty; leave it out")
    with closing(InputFiles([path])) as input_files:
        catalogue = SeriesCatalogue(input_files, LogOptions(), "UTC")
        series = _find_temperature(path, catalogue, column)
        tables = {part.table for part in series.parts}
        time_questions = [question for file in catalogue.files if file.table in tables for question in file.questions]
        if questions := catalogue.questions + time_questions:
            raise InputError(f"{path}: {questions[0].cause}; save its times as in 2026-01-15 08:00")
        if any(part.time_parser and part.time_parser.is_elapsed for part in series.parts):
            raise InputError(f"{path}: its times have no dates; save them as in 2026-01-15 08:00")
        scale = _resolve_unit(path, series, unit)
        channel = LogChannel("outdoor", "t_outdoor_c", series, dict.fromkeys(series.parts, scale))
        time_ms, t_c = _read_temperatures(path, channel)
        digest = (
            file_sha256(path) if path.is_file() else ", ".join(file_sha256(file.location) for file in input_files.files)
        )
    is_known = unit or series.unit or re.fullmatch(WEATHER_NAMES_IN_C, name_words(series.name))
    return Weather(path.name, digest, series.name, not is_known, time_ms, t_c)


def _find_temperature(path: Path, catalogue: SeriesCatalogue, column: str | None) -> Series:
    """Return the series that the user has named, or else the only one that is named as the air's mean temperature."""
    if catalogue.meters:
        raise InputError(f"{path}: holds several stations ({join_names(catalogue.meters)}); export only the nearest")
    all_series = catalogue.series()
    whole_column = _as_one_column(all_series)
    if whole_column and (match_names(column, [whole_column.name]) if column else _named_as_air([whole_column])):
        return whole_column
    if column:
        return _find_named(path, catalogue, all_series, column)
    filled = [series for series in all_series if len(series.values)]
    matches = _named_as_air(filled) or _named_as_air(all_series)  # an empty one gets its own message later
    if len(matches) != 1:
        cause = "several columns could be" if matches else "no column is named as"
        names = join_names([series.name for series in matches or filled])
        raise InputError(f"{path}: {cause} the air's mean temperature; give --weather-column: {names}")
    return matches[0]


def _find_named(path: Path, catalogue: SeriesCatalogue, all_series: list[Series], column: str) -> Series:
    """Return the series of --weather-column, and refuse a column that holds several."""
    within = [
        series.name
        for series in all_series
        if any(part.row_filter and match_names(column, [part.table.label(part.column)]) for part in series.parts)
    ]
    if len(within) > 1:
        remedy = f"give one of them as --weather-column: {join_names(within)}"
        raise InputError(f"{path}: column {column} holds several stations or series; {remedy}")
    return catalogue.find(all_series, column, "--weather-column")


def _as_one_column(all_series: list[Series]) -> Series | None:
    """Return a file's only column of numbers as one series, if a column of text has split it without need.

    A station's name or the state of the sky looks like a long file's column of names. But unlike the series of such a
    file, the pieces together have no more rows in any interval than one of them has.
    """
    parts = [part for series in all_series for part in series.parts]
    labels = {part.table.label(part.column) for part in parts}
    if len(labels) != 1 or not all(part.row_filter for part in parts):
        return None
    if len(all_series) > 1:
        pieces_ms = [np.unique(series.preview[0]) for series in all_series]
        shortest_own_ms = min(np.diff(time_ms).min(initial=np.inf) for time_ms in pieces_ms)
        if np.diff(np.sort(np.concatenate(pieces_ms))).min(initial=np.inf) < shortest_own_ms:
            return None
    label = labels.pop()
    bare_name = parse_stated_unit(label, []).bare_name
    parts = [replace(part, label=label, stated=part.stated._replace(bare_name=bare_name)) for part in parts]
    return Series(label, parts, parts[0].meaning)


def _named_as_air(all_series: list[Series]) -> list[Series]:
    words = {series: name_words(series.parts[0].stated.bare_name) for series in all_series}
    return [series for series in all_series if re.fullmatch(WEATHER_NAMES, words[series])] or [
        series
        for series in all_series
        if (re.search(_TEMPERATURE_WORDS, words[series]) or (series.unit and series.unit.quantity == "temperature"))
        and not re.search(_EXCLUDING_WORDS, words[series])
    ]


def _resolve_unit(path: Path, series: Series, given: str | None) -> ScaledUnit:
    if series.name in _NOAA_NAMES and not given:
        raise InputError(f"{path}: does not say the unit of {series.name}; give --weather-unit F, C or '0.1 C'")
    scale = parse_unit(given) if given else series.unit or parse_unit("C")
    if scale is None or scale.quantity != "temperature":
        raise InputError(f"{path}: {given or series.name} is no temperature; give --weather-unit C, F, K or '0.1 C'")
    return scale


def _read_temperatures(path: Path, channel: LogChannel) -> tuple[Ints, Floats]:
    """Return the times and temperatures, without the codes for "no reading".

    Refuse values that cannot be outdoor air.
    """
    rows = [np.empty((0, 2))]
    count = 0
    stream = ChannelStream([channel], make_number_parsers({"outdoor": channel}), None, False)
    try:
        for frame in stream.frames(needs_sorting=True):
            rows.append(frame.select("time_ms", channel.name).to_numpy())
            count += len(frame)
            if count > _MAX_ROWS:
                raise InputError(f"{path}: has over {_MAX_ROWS} rows; export only the time that was measured")
    except AmbiguousDecimalMark as error:
        raise InputError(f"{path}: {error.cause}; save it with a point as the decimal mark") from None
    if stream.anomalies.shared_times.are_of_several_meters:
        cause = "its rows have the same times with different values, as two stations would"
        raise InputError(f"{path}: {cause}; export only the nearest")
    time_ms, t_c = np.concatenate(rows).T
    written = (t_c - channel.unit.offset) / channel.unit.scale * channel.unit.factor
    is_read = (written > _NO_READING_CODES[0]) & (written < _NO_READING_CODES[1])
    if not is_read.any():
        raise InputError(f"{path}: {channel.series.name} has no readings; take another station, or --weather-column")
    is_air = is_read & (t_c > _MIN_OUTDOOR_C) & (t_c < _MAX_OUTDOOR_C)
    if is_air.sum() < 0.99 * is_read.sum():
        range_text = f"goes from {t_c[is_read].min():.4g} to {t_c[is_read].max():.4g} °C"
        remedy = "check --weather-column, or give --weather-unit F, K or '0.1 C'"
        raise InputError(f"{path}: {channel.series.name} {range_text}, so it is no outdoor temperature; {remedy}")
    return time_ms[is_air].astype(np.int64), t_c[is_air]
