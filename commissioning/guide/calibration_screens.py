"""The optional steps that narrow the ±: the zero of the flow, the zero of the pair, and the sensors' contact."""

import asyncio
from contextlib import closing, suppress
from functools import partial
from typing import ClassVar, get_args

from ...analysis.lab import TYPED_WINDOW_MS, WaterOption, calibrate_contact, calibrate_zero
from ...analysis.recordings import Recording
from ...common.errors import InputError
from ...common.numbers import parse_number
from ...config import Site, Window
from ...models import Installation
from ...models.assessment.contact_calibration import THERMOMETERS
from ...models.assessment.load_case import Assessment, typical_load
from ...models.assessment.premises import with_cautious_values
from ...ui import Language, Phrase, Translator, phrase
from .bus_session import TrialRecording
from .form import ALL_QUESTIONS, FormErrors
from .screen import FormScreen, Values
from .visit import Calibration, CalibrationKind, Visit, now_ms

_IMPROVEMENTS_SHOWN = 3
_TRIAL_POLL_S = 1.0
_MIN_POLLS = 12  # a zero needs ten valid samples
_WATER_FIELDS = ("supply_water", "return_water")
_CALIBRATED_SCREENS = ("meter", "pipe", "sensors", "live")  # a calibration rests on their answers


def assess(installation: Installation, visit: Visit) -> Assessment:
    """Return the uncertainty at the load that was last seen live, or else at a typical one."""
    with suppress(ValueError):  # the load is at the edge of what is possible
        if visit.load and (case := Assessment(installation, *visit.load)).u95_kw:
            return case
    return Assessment(installation, *typical_load(installation))


def cautious_u95_percent(site: Site, point: str, visit: Visit) -> float:
    """Return a point's U with cautious values for all that its file does not state."""
    case = assess(with_cautious_values(site.points[point].installation), visit)
    return case.percent(case.u95_kw) or 0.0


def u95_values(site: Site, point: str, visit: Visit) -> Values:
    """Return what the template needs to show a point's U."""
    case = assess(site.points[point].installation, visit)
    return {
        "case": case,
        "u95_percent": case.percent(case.u95_kw) or 0.0,
        "cautious_u95_percent": cautious_u95_percent(site, point, visit),
    }


class NarrowScreen(FormScreen):
    """The U to expect, and the steps that would narrow it."""

    name = "narrow"

    def _calibrated_answers(self) -> dict[str, str]:
        texts = self.form.texts
        return {field: texts[field] for field, asked in ALL_QUESTIONS.items() if asked.screen in _CALIBRATED_SCREENS}

    def view(self) -> Values:
        visit, answers = self.visit, self._calibrated_answers()
        are_outdated = bool(visit.calibrations) and visit.calibrated_answers != answers
        if are_outdated:
            visit.calibrations = []
        visit.calibrated_answers = answers
        _, site, point = self.form.build(self.name)
        values = u95_values(site, point, visit)
        kinds = [
            kind for kind in get_args(CalibrationKind) if kind != "contact" or site.points[point].settings.surfaces
        ]
        return values | {
            "improvements": values["case"].improvements()[:_IMPROVEMENTS_SHOWN],
            "steps": {kind: [done for done in visit.calibrations if done.kind == kind] for kind in kinds},
            "are_outdated": are_outdated,
        }

    async def on_calibrate(self) -> None:
        """Open the screen of one step."""
        if self.request.argument in get_args(CalibrationKind):
            self.visit.go_to(self.request.argument)

    async def on_discard(self) -> None:
        """Drop the results of one step."""
        self.visit.calibrations = [done for done in self.visit.calibrations if done.kind != self.request.argument]
        self.visit.go_to(self.name)


class _TrialScreen(FormScreen):
    """A step that records for a while, and then computes its lines for the site file."""

    kind: ClassVar[CalibrationKind]
    min_length_s: ClassVar[float] = 0
    following: ClassVar[str] = NarrowScreen.name

    def view(self) -> Values:
        trial = self.box.bus.trial
        is_long_enough = trial and trial.poll_count >= _MIN_POLLS and trial.length_s >= self.min_length_s
        values = {"trial": trial, "can_evaluate": bool(is_long_enough)}
        return super().view() | values | ({"poll_s": _TRIAL_POLL_S} if trial and not trial.task.done() else {})

    async def on_back(self) -> None:
        self.visit.go_to(self.following)

    async def on_record(self) -> None:
        """Start the recording."""
        _, site, point = self.form.build(NarrowScreen.name)
        await self.box.bus.start_trial(site, point, self.daemon_state_dir)
        self.visit.go_to(self.name)

    async def on_evaluate(self) -> None:
        """End the recording, and add its result to the visit."""
        visit, trial = self.visit, self.box.bus.trial
        if trial is None:
            raise FormErrors({"": phrase("wrong no trial")})
        _, site, point = self.form.build(NarrowScreen.name)
        self.check_answers()
        await trial.stop()
        try:
            lines, warnings = await asyncio.to_thread(self._calibrate_trial, trial, point)
        except InputError as error:
            if not isinstance(error.cause, Phrase):
                raise
            raise FormErrors({"": phrase("step refused", cause=error.cause)}) from None
        if not lines:
            raise FormErrors({"": phrase("step refused", cause=warnings[0])})
        before_percent = cautious_u95_percent(site, point, visit)
        translated = {
            language: [Translator(language).translate(text) for text in warnings if isinstance(text, Phrase)]
            for language in get_args(Language)
        }
        done = Calibration(
            kind=self.kind,
            site_lines=lines,
            u95_before_percent=before_percent,
            u95_after_percent=0,
            warnings=translated,
        )
        visit.calibrations.append(done)
        try:
            done.u95_after_percent = cautious_u95_percent(self.form.build(NarrowScreen.name)[1], point, visit)
        except FormErrors:
            visit.calibrations.pop()
            raise
        visit.go_to(self.following)

    def _calibrate_trial(self, trial: TrialRecording, point: str) -> tuple[str, list[str]]:
        with closing(trial.open()) as recording:
            return self.calibrate(recording, point)

    def check_answers(self) -> None:
        """Raise FormErrors if the screen's fields cannot be used, while the recording still runs."""

    def calibrate(self, recording: Recording, point: str) -> tuple[str, list[str]]:
        """Return the lines for the site file, and the warnings."""
        quantity = "flow" if self.kind == "flow_zero" else "pair"
        result = recording.run(partial(calibrate_zero, recording, point, Window(), quantity))
        return result["site_lines"], result["warnings"]


class FlowZeroScreen(_TrialScreen):
    """The flow meter's zero, at standstill."""

    name = kind = "flow_zero"


class RemountScreen(FormScreen):
    """The wait until the sensors are back on the pipes, during which the metering still pauses."""

    name = "remount"

    async def on_next(self) -> None:
        self.visit.go_to(NarrowScreen.name)

    async def on_back(self) -> None:
        await self.on_next()


class PairZeroScreen(_TrialScreen):
    """The sensor pair's zero, in one flask. The metering pauses from the start, so that the flask is never metered."""

    name = kind = "pair_zero"
    following = RemountScreen.name

    def view(self) -> Values:
        return super().view() | ({} if self.box.bus.is_held else {"poll_s": 0.01})

    async def on_poll(self) -> None:
        if not self.box.bus.is_held:
            _, site, point = self.form.build(NarrowScreen.name)
            await self.box.bus.hold(site, point, self.daemon_state_dir)

    async def on_record(self) -> None:
        await self.on_poll()
        await super().on_record()


class ContactScreen(_TrialScreen):
    """The sensors' contact, against a thermometer in the water."""

    name = kind = "contact"
    min_length_s = 180  # to show that the water is steady
    more_fields = (*_WATER_FIELDS, "thermometer")

    def _water_by_side(self) -> dict[int, WaterOption]:
        temperatures_c: dict[int, WaterOption] = {}
        for index, field in enumerate(_WATER_FIELDS):
            if text := self.visit.answers.get(field, "").strip():
                try:
                    temperatures_c[index] = parse_number(text, may_have_thousands=False)
                except ValueError:
                    raise FormErrors({field: phrase("wrong number", typed_name=text)}) from None
        return temperatures_c

    def check_answers(self) -> None:
        if not self._water_by_side():
            raise FormErrors({_WATER_FIELDS[0]: phrase("wrong needed")})
        if self.visit.answers.get("thermometer") not in THERMOMETERS:
            raise FormErrors({"thermometer": phrase("wrong needed")})

    def calibrate(self, recording: Recording, point: str) -> tuple[str, list[str]]:
        thermometer, window = THERMOMETERS[self.visit.answers["thermometer"]], Window(now_ms() - TYPED_WINDOW_MS)
        result = recording.run(partial(calibrate_contact, recording, point, window, self._water_by_side(), thermometer))
        return result["site_lines"], result["warnings"]
