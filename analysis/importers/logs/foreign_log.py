"""`ForeignLog`, which runs the import pipeline and presents another logger's files as a recording."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from ....common.errors import InputError
from ....common.files import file_sha256
from ....common.toml_files import suggest_choices
from ....config import PointSetup, Window
from ....models import Installation, Meter, Results, Samples, State, Totals
from ....models.installation import Checks
from ....models.meter import BATCH_SAMPLES
from ....models.rounding import decimal_step
from ....models.spec import Floats, Ints
from ....storage.store import TimedTotals
from ...recordings import OutOfOrderError, Recording, Track
from ..channels import ENERGY_REGISTER, VOLUME_REGISTER, ChannelSelection, LogChannel
from ..series import AnswerCandidate, Doubt, LogOptions, LogQuestion, OpenQuestions, SeriesCatalogue, make_question
from ..tables import InputFiles, match_names
from .file_notes import describe_files, file_questions, file_warnings, make_number_parsers, title_warnings
from .offsets import apply_offsets
from .reader import LogReader
from .row_order import prefetch
from .stream import ChannelStream, has_same_rows
from .unused_options import check_meter_is_used, check_options_are_used

_READING_INTERVAL_MS = 300_000  # of a register with times of its own, only one reading in this time is kept


@dataclass(frozen=True)
class LogBatch:
    """A batch of a log's samples, with the meter that computes them and the reference's registers in the same rows."""

    time_ms: Ints
    samples: Samples
    meter: Meter
    setup: PointSetup | None
    register_kwh: Floats | None
    register_m3: Floats | None = None
    signal_quality: Floats | None = None

    @property
    def installation(self) -> Installation:
        """The installation that the samples are computed with."""
        return self.meter.installation

    @property
    def t_outdoor_c(self) -> Floats | None:
        """The outdoor temperatures, if the log has them."""
        return self.samples.t_outdoor_c

    def compute(self, state: State) -> Results:
        """Compute the results of these samples, continuing from `state`."""
        return self.meter.compute(self.samples, state)

    def known_totals(self, before: Totals) -> list[TimedTotals]:
        """Return no timed totals, since only a store has them."""
        return []


class ForeignLog(Recording):
    """Another logger's files as a recording, with a point for each meter that was asked for."""

    def __init__(
        self,
        source: Path | Sequence[Path],
        options: LogOptions,
        setup: PointSetup | None = None,
        point: str | None = None,
    ) -> None:
        """Open the files and select the channels, or raise OpenQuestions with all that is in doubt.

        With a setup, its corrections and budget apply.
        """
        paths = [source] if isinstance(source, Path) else list(source)
        super().__init__(paths[0])
        self.name = f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else str(paths[0])
        self.options = options
        self._setup = setup
        self.timezone = options.timezone or (setup.timezone if setup else "UTC")
        # The pass that is being read: its reader, its channels and its batches.
        self._pass: tuple[LogReader, ChannelSelection, Generator[LogBatch, None, None]] | None = None
        self._input_files = InputFiles(paths)
        try:
            self._select_channels(point)
        except BaseException:
            self.close()
            raise

    def _select_channels(self, point: str | None) -> None:
        options = self.options
        self.catalogue = catalogue = SeriesCatalogue(self._input_files, options, self.timezone)
        meters, questions = self._meters_by_point(point)
        series_by_point = {name: catalogue.series(point_meters) for name, point_meters in meters.items()}
        self._selections = {
            name: ChannelSelection(catalogue, series, options, self._installation(1))
            for name, series in series_by_point.items()
        }
        self._selection = next(iter(self._selections.values()))
        questions += catalogue.questions
        for selection in self._selections.values():
            is_zone_known = bool(options.timezone or self._setup)
            questions += (
                file_questions(catalogue, selection.channels, not selection.questions, is_zone_known)
                + selection.questions
            )
        if not questions and self.needs_ambient and not options.ambient:
            questions.append(make_question(Doubt.NO_AMBIENT))
        if questions:
            listing = catalogue.describe_series(next(iter(series_by_point.values())))
            raise OpenQuestions(self.name, questions, listing, catalogue.encoding_note)
        for selection in self._selections.values():
            apply_offsets(options.offset, selection.channels.values())
        channels = [channel for selection in self._selections.values() for channel in selection.channels.values()]
        if options.meter and options.meter.lower() != "all" and not catalogue.meters:
            check_meter_is_used(self.name, options.meter, channels)
        self._option_warnings = check_options_are_used(self.name, options, channels)
        if "reference" in self.channels:
            self.register_name = self.channels["reference"].series.name[:200]

    def _meters_by_point(self, point: str | None) -> tuple[dict[str, list[str]], list[LogQuestion]]:
        """Return the meters whose rows each point gets, by the point's name, and any question about that.

        While the question is open, the first meter stands in.
        """
        meter_names, wanted = self.catalogue.meters, self.options.meter
        if wanted is None:
            wanted = next((name for name in (point, self._setup and self._setup.name) if name in meter_names), None)
        if not meter_names:
            if wanted and wanted != "all" and not match_names(wanted, [part.meter for part in self.catalogue.parts]):
                raise InputError(
                    f"{self.name}: no column names a meter {wanted}; give --meter-column, or leave out --meter"
                )
            return {"": []}, []
        if wanted is None:
            return {meter_names[0]: meter_names[:1]}, [self._meter_question()]
        return self._meters_called(wanted), []

    def _meter_question(self) -> LogQuestion:
        meter_names = self.catalogue.meters
        file = next(file for file in self.catalogue.files if file.meter_column is not None)
        candidates = [*map(AnswerCandidate, meter_names), AnswerCandidate("all", ("each as a point of its own",))]
        name = file.table.label(file.meter_column or 0)
        return make_question(Doubt.SEVERAL_METERS, candidates=candidates, name=name, count=len(meter_names))

    def _meters_called(self, wanted: str) -> dict[str, list[str]]:
        """Resolve --meter.

        It gives one meter by its name, "all" as points of their own, or several that a pattern joins into one point.
        """
        meter_names = self.catalogue.meters
        if matches := [meter_names[index] for index in match_names(wanted, meter_names)]:
            return {matches[0]: matches[:1]}
        if wanted.lower() == "all":
            return {name: [name] for name in meter_names}
        if matches := [
            name for name in meter_names if any(fnmatchcase(name, pattern) for pattern in wanted.split("|"))
        ]:
            return {wanted: matches}
        raise InputError(f"{self.name}: has no meter {wanted}; check --meter: {suggest_choices(wanted, meter_names)}")

    @property
    def channels(self) -> dict[str, LogChannel]:
        """The channels of the point that was read last, by role."""
        return self._selection.channels

    @property
    def needs_ambient(self) -> bool:
        """Whether the point corrects its surface sensors with a logged room temperature."""
        return bool(self._setup and self._setup.settings.ambient_channel)

    def point_names(self) -> list[str]:
        """Return the names of the meters, or none if there is only one."""
        return list(self._selections) if len(self._selections) > 1 else []

    def input_digests(self) -> list[tuple[str, str]]:
        """Return the name and the SHA-256 of each file."""
        return [
            (str(file.path if len(self._input_files.files) > 1 else file.path.name), file_sha256(file.location))
            for file in self._input_files.files
        ]

    @property
    def input_paths(self) -> list[Path]:
        """Where the input files are on disk."""
        return [file.location for file in self._input_files.files]

    def close(self) -> None:
        """Stop reading, and remove the unpacked files."""
        if self._pass:
            self._pass[2].close()
        self._input_files.close()

    def tracks(self, point: str | None, window: Window) -> Iterator[Track]:
        """Yield a track for the point, or for each meter.

        Reading one may raise OutOfOrderError. When the tracks are asked for again after that, their rows are sorted.
        """
        for meter in [point] if point in self._selections else self._selections:
            self._selection = selection = self._selections[meter or ""]
            if self.point_names():
                name = meter
            elif self._setup:
                name = self._setup.name
            else:
                name = point or meter
            reader = LogReader(selection.channels, make_number_parsers(selection.channels), self.options.max_gap_s)
            self._pass = reader, selection, self._batches(reader)
            yield Track(
                name or self.path.name or self.name,
                self._setup.site if self._setup else "",
                self.timezone,
                self._pass[2],
                window,
                is_outdoor_unit_assumed="outdoor" in selection.channels
                and selection.channels["outdoor"].is_unit_assumed,
            )

    def validate(self) -> None:
        """Read all tracks once, so that a later pass neither finds them out of order nor misread."""
        try:
            for track in self.tracks(None, Window()):
                deque(track.batches, maxlen=0)
        except OutOfOrderError:
            self.validate()

    def _batches(self, reader: LogReader) -> Generator[LogBatch, None, None]:
        meter = None
        try:
            with closing(prefetch(reader.frames(self.needs_sorting))) as frames:
                for frame in frames:
                    self.progress = reader.flow_stream.share_read
                    meter = meter or Meter(self._installation(reader.flow_stream.gap_limit.usual_s))
                    time_ms, limits_s = frame["time_ms"].to_numpy(), frame["max_gap_s"]
                    columns: dict[str, Any] = {
                        name: frame[name].to_numpy()
                        for name in frame.columns
                        if name not in ("time_ms", "line", "max_gap_s")
                    }
                    if limits_s.count():
                        columns["max_gap_s"] = limits_s.fill_null(meter.installation.max_gap_s).to_numpy()
                    registers = [columns.pop(name, None) for name in (ENERGY_REGISTER, VOLUME_REGISTER)]
                    samples = Samples(time_ms / 1000, **columns)
                    for start in range(0, len(frame), BATCH_SAMPLES):
                        rows = slice(start, start + BATCH_SAMPLES)
                        yield LogBatch(
                            time_ms[rows],
                            samples[rows],
                            meter,
                            self._setup,
                            *(None if values is None else values[rows] for values in registers),
                        )
        except OutOfOrderError:
            self.needs_sorting = True
            self._pass = None
            raise
        self._finish_pass()

    def finish_track(self) -> None:
        """End the current pass, however much of it was read. Raise InputError if the files were misread."""
        if self._pass:
            self._pass[2].close()
            self._finish_pass()

    def _finish_pass(self) -> None:
        """Collect the assumptions and warnings of the current pass, and raise InputError if its result cannot stand."""
        assert self._pass
        reader, selection, _ = self._pass
        self._pass = None
        installation = self._installation(reader.flow_stream.gap_limit.usual_s)
        corrections = (
            f"corrections and budget of point {self._setup.name}"
            if self._setup
            else "water temperatures; default budget"
        )
        self.assumptions = [
            *describe_files(self.catalogue, selection.channels, reader.streams),
            *map(str, selection.channels.values()),
            *selection.assumptions,
            *reader.assumptions(installation.max_gap_s),
            f"flow sensor in the {installation.flow_sensor_in}; {corrections}",
        ]
        if not installation.is_water:
            self.assumptions.append(f"fluid: {installation.fluid}")
        is_zone_known = bool(self.options.timezone) or self.timezone != "UTC"
        warnings = [
            *self._option_warnings,
            *title_warnings(selection.channels, installation.fluid is not None, is_zone_known),
            *reader.warnings(installation, is_zone_known),
        ]
        self.warnings = list(
            dict.fromkeys([*selection.warnings, *warnings, *file_warnings(self.catalogue, selection.channels)])
        )
        if problem := reader.fatal_problem():
            raise InputError(f"{self.name}: {problem}")

    def separate_register_readings(self, role: str, window: Window) -> tuple[list[tuple[int, float]], float] | None:
        """Return the times and values of a register that has rows of its own, and its resolution.

        Return None if there is no such channel, or if it shares the flow's rows, and so comes with the batches.
        """
        if (channel := self.channels.get(role)) is None or has_same_rows(self.channels["flow"], channel):
            return None
        readings: list[tuple[int, float]] = []
        step = 1000.0
        for frame in ChannelStream([channel], make_number_parsers(self.channels), None, False).frames(
            needs_sorting=True
        ):
            time_ms, values = frame["time_ms"].to_numpy(), frame[channel.name].to_numpy()
            usable = np.flatnonzero(
                np.isfinite(values) & (values != 0) & (time_ms >= window.start_ms) & (time_ms <= window.end_ms)
            )
            step = decimal_step(values[usable] / channel.unit.scale, step)
            usable = usable[np.diff(time_ms[usable] // _READING_INTERVAL_MS, prepend=-1) > 0]
            readings += zip(time_ms[usable].tolist(), values[usable].tolist(), strict=True)
        return readings, step * channel.unit.scale

    def _installation(self, max_gap_s: float) -> Installation:
        """Return the point's installation, or a default one, adapted to a log and to the user's flags."""
        changes: dict[str, Any] = {"max_gap_s": max_gap_s}
        if self.options.flow_sensor_in:
            changes["flow_sensor_in"] = self.options.flow_sensor_in
        if self.options.fluid:
            changes["fluid"] = self.options.fluid
        if self._setup is None:
            return Installation(**changes, checks=Checks(frozen_voids=False))
        point = self._setup.settings
        point_values = {
            name: getattr(point, name) for name in point.model_fields_set & Installation.model_fields.keys()
        }
        # A log has flows and not transit times, and may rightly repeat a rounded value.
        changes |= {
            "flow_meter": point.flow_meter.replace(transit=None),
            "checks": point.checks.replace(frozen_voids=False),
        }
        return Installation(**point_values | changes)
