"""Other loggers' files as a recording."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from ....common.errors import InputError
from ....common.files import sha256
from ....common.toml_files import choices
from ....config import Setup
from ....models import Installation, Meter, Results, Samples, State, Totals
from ....models.installation import Checks
from ....models.meter import BATCH_SAMPLES
from ....models.rounding import decimal_step
from ....models.spec import Floats, Ints
from ....storage.store import Mark
from ...recordings import OutOfOrder, Recording, Track, Window
from ..channels import REGISTER, VOLUME_REGISTER, Channel, Choice
from ..series import Candidate, Catalogue, Doubt, LogOptions, OpenQuestions, Question, ask
from ..tables import Campaign, matching
from .file_notes import describe_files, file_questions, file_warnings, numerals_of, title_warnings
from .offsets import apply_offsets
from .reader import Reader
from .row_order import one_ahead
from .stream import Stream, share_rows

_READING_EVERY_MS = 300_000  # of a register with times of its own, more are not kept


@dataclass(frozen=True)
class LogBatch:
    time_ms: Ints
    samples: Samples
    meter: Meter
    setup: Setup | None
    register_kwh: Floats | None
    register_m3: Floats | None = None
    signal_quality: Floats | None = None

    @property
    def installation(self) -> Installation:
        return self.meter.installation

    @property
    def t_outdoor_c(self) -> Floats | None:
        return self.samples.t_outdoor_c

    def compute(self, state: State) -> Results:
        return self.meter.compute(self.samples, state)

    def marks(self, before: Totals) -> list[Mark]:
        return []


class ForeignLog(Recording):
    def __init__(
        self, source: Path | Sequence[Path], options: LogOptions, setup: Setup | None = None, point: str | None = None
    ) -> None:
        """With a setup, its corrections and budget apply. Raises OpenQuestions with all that is in doubt."""
        paths = [source] if isinstance(source, Path) else list(source)
        super().__init__(paths[0])
        self.name = f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else str(paths[0])
        self.options, self._setup = options, setup
        self.timezone = options.timezone or (setup.timezone if setup else "UTC")
        self._pass: tuple[Reader, Choice, Generator[LogBatch, None, None]] | None = None
        self._campaign = Campaign(paths)
        try:
            self._settle(point)
        except BaseException:
            self.close()
            raise

    def _settle(self, point: str | None) -> None:
        options = self.options
        self.catalogue = catalogue = Catalogue(self._campaign, options, self.timezone)
        meters, questions = self._meters(point)
        series = {name: catalogue.series(own) for name, own in meters.items()}
        self._choices = {name: Choice(catalogue, own, options, self._installation(1)) for name, own in series.items()}
        self._choice = next(iter(self._choices.values()))
        questions += catalogue.questions
        for choice in self._choices.values():
            is_zone_known = bool(options.timezone or self._setup)
            questions += (
                file_questions(catalogue, choice.channels, not choice.questions, is_zone_known) + choice.questions
            )
        if not questions and self._setup and self._setup.settings.ambient_channel and not options.ambient:
            questions.append(ask(Doubt.NO_AMBIENT))
        if questions and catalogue.is_garbled:
            questions.insert(0, ask(Doubt.GARBLED_HEADER))
        if questions:
            raise OpenQuestions(self.name, questions, catalogue.listing(next(iter(series.values()))))
        for choice in self._choices.values():
            apply_offsets(options.offset, choice.channels.values())
        if "reference" in self.channels:
            self.register_name = self.channels["reference"].series.name[:200]

    def _meters(self, point: str | None) -> tuple[dict[str, list[str]], list[Question]]:
        """By the name of each point to come, the meters whose rows it has. While that is open, the first."""
        known, wanted = self.catalogue.meters, self.options.meter
        if wanted is None:
            wanted = next((name for name in (point, self._setup and self._setup.name) if name in known), None)
        if not known:
            if wanted and wanted != "all" and not matching(wanted, [part.meter for part in self.catalogue.parts]):
                raise InputError(
                    f"{self.name}: no column names a meter {wanted}; give --meter-column, or leave out --meter"
                )
            return {"": []}, []
        if wanted is None:
            return {known[0]: known[:1]}, [self._which_meter()]
        return self._meters_called(wanted), []

    def _which_meter(self) -> Question:
        known = self.catalogue.meters
        file = next(one for one in self.catalogue.files if one.meter_column is not None)
        candidates = [*map(Candidate, known), Candidate("all", ("each as a point of its own",))]
        name = file.table.label(file.meter_column or 0)
        return ask(Doubt.SEVERAL_METERS, candidates=candidates, name=name, count=len(known))

    def _meters_called(self, wanted: str) -> dict[str, list[str]]:
        """One by its name, all as points of their own, or several that a pattern joins into one point."""
        known = self.catalogue.meters
        if found := [known[place] for place in matching(wanted, known)]:
            return {found[0]: found[:1]}
        if wanted.lower() == "all":
            return {name: [name] for name in known}
        if found := [name for name in known if any(fnmatchcase(name, one) for one in wanted.split("|"))]:
            return {wanted: found}
        raise InputError(f"{self.name}: has no meter {wanted}; check --meter: {choices(wanted, known)}")

    @property
    def channels(self) -> dict[str, Channel]:
        """By role, of the point that was read last."""
        return self._choice.channels

    def point_names(self) -> list[str]:
        return list(self._choices) if len(self._choices) > 1 else []

    def inputs(self) -> list[tuple[str, str]]:
        return [
            (str(file.path if len(self._campaign.files) > 1 else file.path.name), sha256(file.location))
            for file in self._campaign.files
        ]

    @property
    def locations(self) -> list[Path]:
        return [file.location for file in self._campaign.files]

    def close(self) -> None:
        if self._pass:
            self._pass[2].close()
        self._campaign.close()

    def tracks(self, point: str | None, window: Window) -> Iterator[Track]:
        """Reading a track may raise OutOfOrder. Asked again, it then sorts."""
        for meter in [point] if point in self._choices else self._choices:
            self._choice = choice = self._choices[meter or ""]
            name = meter if self.point_names() else self._setup.name if self._setup else point or meter
            reader = Reader(choice.channels, numerals_of(choice.channels), self.options.max_gap_s)
            self._pass = reader, choice, self._batches(reader)
            yield Track(
                name or self.path.name or self.name,
                self._setup.site if self._setup else "",
                self.timezone,
                self._pass[2],
                window,
                is_outdoor_unit_assumed="outdoor" in choice.channels and choice.channels["outdoor"].is_unit_assumed,
            )

    def rehearse(self) -> None:
        try:
            for track in self.tracks(None, Window()):
                deque(track.batches, maxlen=0)
        except OutOfOrder:
            self.rehearse()

    def _batches(self, reader: Reader) -> Generator[LogBatch, None, None]:
        meter = None
        try:
            with closing(one_ahead(reader.frames(self.needs_sorting))) as frames:
                for frame in frames:
                    self.share_read = reader.flow.share_read
                    meter = meter or Meter(self._installation(reader.flow.limit.usual_s))
                    time_ms, limits_s = frame["time_ms"].to_numpy(), frame["max_gap_s"]
                    columns: dict[str, Any] = {
                        name: frame[name].to_numpy()
                        for name in frame.columns
                        if name not in ("time_ms", "line", "max_gap_s")
                    }
                    if limits_s.count():
                        columns["max_gap_s"] = limits_s.fill_null(meter.installation.max_gap_s).to_numpy()
                    registers = [columns.pop(name, None) for name in (REGISTER, VOLUME_REGISTER)]
                    samples = Samples(time_ms / 1000, **columns)
                    for start in range(0, len(frame), BATCH_SAMPLES):
                        part = slice(start, start + BATCH_SAMPLES)
                        yield LogBatch(
                            time_ms[part],
                            samples[part],
                            meter,
                            self._setup,
                            *(None if values is None else values[part] for values in registers),
                        )
        except OutOfOrder:
            self.needs_sorting = True
            self._pass = None
            raise
        self._judge()

    def conclude(self) -> None:
        if self._pass:
            self._pass[2].close()
            self._judge()

    def _judge(self) -> None:
        assert self._pass
        reader, choice, _ = self._pass
        self._pass = None
        installation = self._installation(reader.flow.limit.usual_s)
        corrections = (
            f"corrections and budget of point {self._setup.name}"
            if self._setup
            else "water temperatures; default budget"
        )
        self.assumed = [
            *describe_files(self.catalogue, choice.channels, reader.streams),
            *map(str, choice.channels.values()),
            *choice.assumed,
            *reader.assumed(installation.max_gap_s),
            f"flow sensor in the {installation.flow_sensor_in}; {corrections}",
        ]
        if not installation.is_water:
            self.assumed.append(f"fluid: {installation.fluid}")
        is_zone_known = bool(self.options.timezone) or self.timezone != "UTC"
        warnings = [
            *title_warnings(choice.channels, installation.fluid is not None, is_zone_known),
            *reader.warnings(installation, is_zone_known),
        ]
        self.warnings = list(
            dict.fromkeys([*choice.warnings, *warnings, *file_warnings(self.catalogue, choice.channels)])
        )
        if fault := reader.fault():
            raise InputError(f"{self.name}: {fault}")

    def own_readings(self, role: str, window: Window) -> tuple[list[tuple[int, float]], float] | None:
        """Times and values of a register, and its step. None if the batches have it, with the flow's rows."""
        if (channel := self.channels.get(role)) is None or share_rows(self.channels["flow"], channel):
            return None
        readings: list[tuple[int, float]] = []
        step = 1000.0
        for frame in Stream([channel], numerals_of(self.channels), None, False).frames(needs_sorting=True):
            time_ms, values = frame["time_ms"].to_numpy(), frame[channel.name].to_numpy()
            kept = np.flatnonzero(
                np.isfinite(values) & (values != 0) & (time_ms >= window.start_ms) & (time_ms <= window.end_ms)
            )
            step = decimal_step(values[kept] / channel.unit.scale, step)
            kept = kept[np.diff(time_ms[kept] // _READING_EVERY_MS, prepend=-1) > 0]
            readings += zip(time_ms[kept].tolist(), values[kept].tolist(), strict=True)
        return readings, step * channel.unit.scale

    def _installation(self, max_gap_s: float) -> Installation:
        changes: dict[str, Any] = {"max_gap_s": max_gap_s}
        if self.options.flow_sensor_in:
            changes["flow_sensor_in"] = self.options.flow_sensor_in
        if self.options.fluid:
            changes["fluid"] = self.options.fluid
        if self._setup is None:
            return Installation(**changes, checks=Checks(frozen_voids=False))
        point = self._setup.settings
        kept = {name: getattr(point, name) for name in point.model_fields_set & Installation.model_fields.keys()}
        # A log has flows and not transit times, and may rightly repeat a rounded value.
        changes |= {
            "flow_meter": point.flow_meter.replace(transit=None),
            "checks": point.checks.replace(frozen_voids=False),
        }
        return Installation(**kept | changes)
