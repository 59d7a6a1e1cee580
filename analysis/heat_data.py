"""`read`, which opens any source for an analyst, and gives its results as `Totals` and as data frames.

It has no computation of its own. Stores go through the ledger, and everything else through the importers and a replay.
"""

import os
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, Literal, TypeVar

import polars as pl
from pydantic import ValidationError

from ..common.errors import InputError
from ..common.numbers import parse_duration_s
from ..common.toml_files import suggest_choices
from ..config import Site, Window, load_site
from ..config.billing_meter import BillingMeter
from ..models import Fluid, HeatWarning, Totals
from ..models.operation.short_peaks import MAX_WINDOW_S, MIN_WINDOW_S, ShortPeak
from ..models.rounding import format_duration
from ..storage.ledger import Ledger
from ..ui import phrase
from .data_frames import as_polars_frame, frame_zone
from .exports import TableKind, all_tracks, result_table, table_frames
from .importers.logs import ForeignLog, LogMapping
from .log_flags import LogFlags
from .recordings import PeakObserver, PointChoice, Recording, ReplayOutcome, StoreRecording, choose_points, replay
from .reports import MeterCheckResult, verdict_sentences
from .sources import are_stores, require_samples
from .verification import MeterCheckRequest, billing_meter, check_meter, parse_readings

_Result = TypeVar("_Result")
_Time = str | date | datetime
_REFERENCE_KEYWORDS = ("reference", "reference_unit", "reference_volume", "reference_volume_unit")
_KEYWORDS = [*(name for name in LogMapping.model_fields if not name.endswith("_water")), *_REFERENCE_KEYWORDS]
_SPELLINGS = {"return": "return_", "max_gap": "max_gap_s"}  # as the flags have them
_KEYWORD_NOTE = "In Python, a flag is a keyword: --flow-unit is flow_unit, --return is return_, and --from is start."


class MeterVerdict(MeterCheckResult):
    """The result of a meter check, which prints as the sentences of its protocol.

    Attributes
    ----------
    verdict
        "conforms", "does not conform" or "inconclusive".
    error_percent, error_u95_percent, limit_percent
        The meter's error relative to our heat, its expanded uncertainty, and the permissible error.
    heat_kwh, reference_kwh
        What we measured and what the meter counted. The other fields are also those of `verify --json`.

    Examples
    --------
    >>> read("examples/recording.csv", reference="Zähler").check_meter(qp_m3h=15).verdict
    'conforms'
    """

    def __str__(self) -> str:
        return " ".join([f"{phrase(self.headline)}.", *verdict_sentences(self)])


class HeatData:
    """A source that `read` has opened. Each method goes through it anew, and only its result stays in memory.

    Attributes
    ----------
    points
        The names of the points. Another logger's file of a single meter has none.
    timezone
        The zone of the frames' times, in which days and months begin.
    assumptions, warnings
        What the latest method has assumed about the files, and what it found doubtful.

    Examples
    --------
    >>> read("examples/recording.csv").daily().select("local_date", pl.col("heat_kwh").round()).row(0)
    ('2026-01-15', 9166.0)
    """

    def __init__(
        self, source: list[Path] | pl.DataFrame, config: Path | None, choice: PointChoice, flags: LogFlags
    ) -> None:
        self._source, self._config, self._choice, self._flags = source, config, choice, flags
        self._open_log: ForeignLog | None = None  # kept, since finding a log's columns takes time
        self.assumptions: list[str] = []
        self.warnings: list[str] = []
        with self._open() as recording:
            choose_points(recording, choice, joins_sites=True)  # to refuse a wrong period or point at once
            self.points = recording.point_names()
            self.timezone = recording.timezone
            self._name = "a data frame" if isinstance(source, pl.DataFrame) else recording.name

    def __repr__(self) -> str:
        points = f", points {', '.join(self.points)}" if self.points else ""
        return f"<HeatData of {self._name}{points}, in {self.timezone}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open_log": None}

    def totals(self) -> Totals:
        """Return the totals of the point in the period, as `replay` and `statement` give them.

        Returns
        -------
        Totals
            The heat and the cooling in kWh with their uncertainties, the volume in m³, and the missing time in s.

        Examples
        --------
        >>> round(read("examples/recording.csv", period="2026-01-15").totals().heat_kwh)
        9166
        """

        def compute(recording: Recording, outcomes: list[ReplayOutcome]) -> Totals:
            selections, window, remarks = choose_points(recording, self._choice, joins_sites=True)
            point = recording.require_single_point(self._choice.point)
            if isinstance(recording, StoreRecording) and not recording.basis.is_recomputed:
                recording.warnings += remarks + recording.multi_site_warnings(window)
                summaries = [recording.ledger.summary(selection, window) for selection in selections]
                if not any(summary.recorded for summary in summaries):
                    raise InputError(f"{recording.name}: has no samples in that period; check the period")
                return Totals.summed([summary.totals for summary in summaries])
            outcomes += map(replay, all_tracks(recording, point, window))
            return Totals.summed([outcome.totals for outcome in outcomes])

        return self._run(compute)

    def samples(self) -> pl.DataFrame:
        """Return a row for each sample. This is the only result whose size grows with the number of samples.

        Returns
        -------
        polars.DataFrame
            `time`, `point`, `flow_m3h`, the temperatures in °C, `power_kw`, `power_u95_kw`, `flags`, and the running
            totals. An invalid sample has null values, and its `flags` say why.

        Examples
        --------
        >>> read("examples/recording.csv").samples().select(pl.col("power_kw", "power_u95_kw").round(1)).row(0)
        (242.8, 4.9)
        """
        return self._frame("samples")

    def quarter_hourly(self) -> pl.DataFrame:
        """Return the load profile: a row for each quarter of an hour.

        Returns
        -------
        polars.DataFrame
            `start`, `end`, `point`, the means `power_kw`, `power_u95_kw` and `flow_m3h`, the totals and `flags`.

        Examples
        --------
        >>> len(read("examples/recording.csv", period="2026-01-15").quarter_hourly())
        96
        """
        return self._frame("quarter-hourly")

    def hourly(self) -> pl.DataFrame:
        """Return a row for each hour, as `export` writes it. The first and the last may be partial.

        Returns
        -------
        polars.DataFrame
            `start`, `end`, `point`, `heat_kwh` with `heat_u95_kwh`, the other totals, `flags`, the means and the peaks.

        Examples
        --------
        >>> len(read("examples/recording.csv", period="2026-01-15").hourly())
        24
        """
        return self._frame("hourly")

    def daily(self) -> pl.DataFrame:
        """Return a row for each day of the calendar, with the columns of `hourly`.

        Examples
        --------
        >>> read("examples/recording.csv").daily()["local_date"][0]
        '2026-01-15'
        """
        return self._frame("daily")

    def monthly(self) -> pl.DataFrame:
        """Return a row for each month of the calendar, with the columns of `hourly`.

        Examples
        --------
        >>> len(read("examples/recording.csv").monthly())
        1
        """
        return self._frame("monthly")

    def peak(self, window: float | str | timedelta) -> ShortPeak:
        """Return the highest mean power and flow over a sliding window.

        Parameters
        ----------
        window
            Its length, in seconds or as in "10s" or "5min". It can be from a second to a day.

        Returns
        -------
        ShortPeak

        Raises
        ------
        InputError
            If the samples lie further apart than the window.

        Examples
        --------
        >>> read("examples/recording.csv").peak("10min").window_s
        600.0
        """
        window_s = _window_s(window)

        def compute(recording: Recording, outcomes: list[ReplayOutcome]) -> PeakObserver:
            peaks, (_, period, _) = PeakObserver(window_s), choose_points(recording, self._choice, joins_sites=False)
            for track in all_tracks(recording, recording.require_single_point(self._choice.point), period):
                outcomes.append(replay(track, [peaks]))
                peaks.interrupt()
            return peaks

        peaks = self._run(compute)
        if (peak := peaks.peak()) is None:
            raise InputError(peaks.warnings()[0], "give a longer window")
        return peak

    def check_meter(
        self,
        readings: Mapping[_Time, str | float] | None = None,
        unit: str | None = None,
        *,
        qp_m3h: float | None = None,
        accuracy_class: int | None = None,
        in_service: bool | None = None,
        min_delta_t_k: float | None = None,
        resolution_kwh: float | None = None,
        counts: Literal["heat", "cooling"] | None = None,
        other_meter: bool = False,
    ) -> MeterVerdict:
        """Check an inline heat meter against our heat by the limits of EN 1434, as `heatclamp verify` does.

        Parameters
        ----------
        readings, unit
            What the meter's display showed, by time, and its unit, such as "MWh". Give a reading as text to keep its
            last zeros, which tell the register's step. Without readings, the register is the one on record, or the
            column that `read` got as `reference`.
        qp_m3h, accuracy_class, in_service, min_delta_t_k
            The meter's plate, in place of what the site file says. A meter in service has twice the limits.
        resolution_kwh, counts, other_meter
            As the flags `--resolution`, `--counts` and `--other-meter`.

        Returns
        -------
        MeterVerdict

        Examples
        --------
        >>> shown = {"2026-01-15 00:00": "482.113", "2026-01-16 00:00": "495.000"}
        >>> read("examples/recording.csv").check_meter(shown, "MWh", qp_m3h=15).verdict
        'does not conform'
        """
        plate = {"qp_m3h": qp_m3h, "accuracy_class": accuracy_class, "in_service": in_service}
        plate["min_delta_t_k"] = min_delta_t_k
        BillingMeter.model_validate({key: value for key, value in plate.items() if value is not None})
        with self._open(as_recorded=True) as recording, ExitStack() as stack:
            site, choice = self._load_site(), self._choice
            window = choice.window(recording.timezone)
            unit = unit or (self._flags.values.get("reference_unit"))
            request = MeterCheckRequest(
                choice.point, window, choice.sites, plate, None, unit, resolution_kwh, counts, other_meter
            )
            if readings is not None:
                if window != Window() or "reference" in self._flags.values:
                    raise ValueError("readings set the register and the period; read without reference and period")
                texts = [f"{_as_text(time)}={value}" for time, value in readings.items()]
                unit = unit or billing_meter(recording, site, request).display_unit
                request = request._replace(typed_readings=parse_readings(texts, unit, recording.timezone))
            check = check_meter(recording, request, site, lambda: self._open_recording(stack, as_recorded=False))
            self.assumptions, self.warnings = list(recording.assumptions), list(recording.warnings)
        return MeterVerdict(**vars(check.result))

    def _frame(self, kind: TableKind) -> pl.DataFrame:
        def compute(recording: Recording, outcomes: list[ReplayOutcome]) -> pl.DataFrame:
            table, _, _, remarks = result_table(recording, kind, self._choice, outcomes)
            frame = pl.concat(table_frames(table, recording.timezone))
            recording.warnings += remarks
            return frame

        return self._run(compute)

    def _run(self, compute: Callable[[Recording, list[ReplayOutcome]], _Result]) -> _Result:
        """Go through the source, refuse what `replay` refuses, and pass its warnings on."""
        outcomes: list[ReplayOutcome] = []

        def attempt(_: object) -> _Result:
            outcomes.clear()
            return compute(recording, outcomes)

        with self._open() as recording:
            result = recording.run(attempt)
            if outcomes:
                require_samples(recording, outcomes)
            doubts = [*recording.warnings, *(text for outcome in outcomes for text in _doubts(outcome))]
            if isinstance(recording, StoreRecording):
                doubts += recording.ledger.warnings
            cautions = (caution.text for outcome in outcomes if (caution := outcome.caution()))
            self.assumptions = list(dict.fromkeys([*recording.assumptions, *cautions]))
        self.warnings = list(dict.fromkeys([*doubts, *(text for outcome in outcomes for text in outcome.warnings())]))
        for text in dict.fromkeys(doubts):
            warnings.warn(text, HeatWarning, stacklevel=3)
        return result

    def _load_site(self) -> Site | None:
        return load_site(self._config) if self._config else None

    @contextmanager
    def _open(self, as_recorded: bool = False) -> Iterator[Recording]:
        """Yield the recording. A store is opened anew each time, since its daemon may have added to it."""
        try:
            if self._open_log:
                yield self._open_log
                return
            with ExitStack() as stack:
                recording = stack.enter_context(closing(self._open_recording(stack, as_recorded)))
                if isinstance(recording, ForeignLog):
                    self._open_log = recording
                    weakref.finalize(self, stack.pop_all().close)
                yield recording
        except InputError as error:
            if "--" in str(error):
                error.add_note(_KEYWORD_NOTE)
            raise

    def _open_recording(self, stack: ExitStack, as_recorded: bool) -> Recording:
        site, paths = self._load_site(), self._source
        if isinstance(paths, pl.DataFrame):
            # The importers read Parquet with its types, so a frame gets all their checks.
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "data frame")
            paths.write_parquet(path, compression="lz4")
            paths = [path]
        if site and not paths:  # the source is the site file itself
            paths, as_recorded = [site.state_dir], True
        if are_stores(paths) and (as_recorded or not site):
            recording = StoreRecording(Ledger(paths, site, offset_ms=self._flags.store_offset_ms(paths)))
            recording.timezone = self._flags.zone or recording.timezone
            return recording
        return self._flags.open(paths, site, self._choice.point, as_recorded=as_recorded, uses_outdoor=True)


def _doubts(outcome: ReplayOutcome) -> list[str]:
    """Return those warnings of a replay that nobody should miss."""
    totals = outcome.totals
    span_s = ((outcome.end_ms or 0) - (outcome.start_ms or 0)) / 1000
    if totals.missing_s > span_s / 2:
        return [
            f"only {format_duration(max(span_s - totals.missing_s, 0))} were measured: {'; '.join(outcome.warnings())}"
        ]
    return outcome.hints()


def _window_s(window: float | str | timedelta) -> float:
    try:
        window_s = window.total_seconds() if isinstance(window, timedelta) else parse_duration_s(str(window))
    except ValueError:
        raise ValueError(f"window: cannot read {window!r}; give seconds, or a text such as '10s'") from None
    if not MIN_WINDOW_S <= window_s <= MAX_WINDOW_S:
        raise ValueError("window must be from a second to a day")
    return float(window_s)


def _as_text(value: Any) -> str | None:
    """Return a time, a period or a column's number as it would be typed."""
    return value.isoformat() if isinstance(value, date) else value and str(value)


def read(
    source: Any,
    *,
    config: Path | str | None = None,
    point: str | None = None,
    period: str | int | date | None = None,
    start: _Time | None = None,
    end: _Time | None = None,
    site: str | Sequence[str] | None = None,
    mapping: Path | str | None = None,
    **log_keywords: Any,
) -> HeatData:
    """Open a recording, another logger's files or a data frame, to get its heat as totals and as data frames.

    Parameters
    ----------
    source
        A path or a list of paths: logs, workbooks, folders or zip files of those, a raw export, or state directories,
        backups and archives. A site file stands for its store. Or a data frame of polars or pandas.
    config
        A site file, whose point's corrections and budget then apply, as with `replay -c`.
    point, site
        Which point, and under which site's name, where there are several.
    period, start, end
        A period such as "2026-01" or "last-month", or its two ends as texts, dates or datetimes.
    mapping
        A file that `--save-mapping` has written.
    **log_keywords
        The flags for logs: `time`, `flow`, `flow_unit`, `flow_counts`, `supply`, `return_`, `ambient`, `outdoor`,
        `temperature_unit`, `meter`, `meter_column`, `timezone`, `time_format`, `offset`, `encoding`, `decimal`,
        `sheet`, `max_gap_s`, `fluid` and `flow_sensor_in`. For `check_meter`, also `reference`, `reference_unit`,
        `reference_volume` and `reference_volume_unit`.

    Returns
    -------
    HeatData

    Raises
    ------
    OpenQuestions
        If the files leave something in doubt. It lists the candidates for each keyword that would settle it.
    InputError
        If the source cannot be read as asked.

    Examples
    --------
    >>> read("examples/recording.csv", timezone="Europe/Vienna", period="2026-01-15")
    <HeatData of examples/recording.csv, in Europe/Vienna>
    """
    flags = LogFlags(_log_values(log_keywords), Path(mapping) if mapping else None)
    sites = [site] if isinstance(site, str) else list(site or ())
    choice = PointChoice(point, _as_text(period), _as_text(start), _as_text(end), sites or None)
    config = Path(config) if config else None
    if (frame := as_polars_frame(source)) is not None:
        flags.default_zone = None if config else frame_zone(frame)
        return HeatData(frame, config, choice, flags)
    given = source if isinstance(source, list | tuple) else [source]
    if not (given and all(isinstance(path, str | os.PathLike) for path in given)):
        raise TypeError(f"source must be a path, a list of paths or a data frame, and not {type(source).__name__}")
    paths = [Path(path).expanduser() for path in given]
    if len(paths) == 1 and paths[0].suffix.lower() == ".toml":
        if config:
            raise ValueError("source is a site file already; to apply config, give the state directory as the source")
        return HeatData([], paths[0], choice, flags)
    return HeatData(paths, config, choice, flags)


def _log_values(keywords: dict[str, Any]) -> dict[str, Any]:
    """Check the keywords for logs, and return them as the command line would have them."""
    values = {_SPELLINGS.get(name, name): value for name, value in keywords.items() if value is not None}
    for name, value in values.items():
        if name not in _KEYWORDS:
            raise TypeError(f"read() has no keyword {name}; {suggest_choices(name, _KEYWORDS)}")
        if name in ("time", "offset"):
            values[name] = [str(part) for part in (value if isinstance(value, list | tuple) else [value])]
        elif name != "max_gap_s" and not isinstance(value, Fluid):
            values[name] = str(value)
    try:
        checked = {name: value for name, value in values.items() if name in LogMapping.model_fields and name != "fluid"}
        return values | LogMapping.model_validate(checked).model_dump(exclude_unset=True)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{first['loc'][0]}: {first['msg']}") from None
