"""The texts in the guide's fields, and the site file that they give."""

import tomllib
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from ...common.errors import InputError
from ...config import InfluxSettings, Site, canonical_zone_name, validate_name
from ...config.answers import IMMERSED
from ...config.key_paths import KeyChanges, flatten_keys, with_keys
from ...config.site_text import site_from_text
from ...ui import Phrase, phrase
from ..interview import (
    CAMPAIGN_QUESTIONS,
    QUESTIONS,
    WIRED_METER_QUESTIONS,
    Answers,
    InvalidAnswer,
    KitDraft,
    NewPointDraft,
    SetupQuestion,
    SiteDraft,
    campaign_answers,
    campaign_keys,
    is_placeholder,
    keys_of_other_flow_meter,
    size_problems,
)
from ..meter_readings import stored_readings
from .addresses import parse_address
from .box import INFLUX_TOKEN_FILE, Box
from .visit import SCREENS, Visit

ALL_QUESTIONS = {question.field: question for question in (*QUESTIONS, *CAMPAIGN_QUESTIONS, *WIRED_METER_QUESTIONS)}
_ALWAYS_REQUIRED = ("url", "name", "point", "timezone", "bucket", "meter_url", "meter_profile")
_CAMPAIGN_DEFAULTS = {"accuracy_class": "2"}


class FormErrors(Exception):
    """What is wrong with a form, as messages by field. A message that belongs to no field is under ""."""

    def __init__(self, by_field: dict[str, Phrase], detail: str = "") -> None:
        self.by_field = by_field
        self.detail = detail  # the technical cause, in English


def field_text(value: object) -> str:
    """Return a value as its field holds it."""
    if isinstance(value, bool):
        return "true" if value else ""
    if value is None:
        return ""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _checked_by(validate: Callable[[str], str], problem: str) -> Callable[[str], str]:
    def check(text: str) -> str:
        try:
            return validate(text)
        except ValueError:
            raise InvalidAnswer(phrase(problem)) from None

    return check


_TEXT_CHECKS = {
    "name": _checked_by(validate_name, "wrong name"),
    "point": _checked_by(validate_name, "wrong name"),
    "timezone": _checked_by(canonical_zone_name, "wrong zone"),
    "url": _checked_by(parse_address, "wrong url"),
    "meter_url": _checked_by(parse_address, "wrong url"),
    "influx_url": _checked_by(lambda url: InfluxSettings(url=url, bucket="any").url, "wrong influx url"),
}


def kit_point_names(site: Site, visit: Visit) -> dict[str, str]:
    """Return the new name of each of a kit's points that goes on to the next customer. Raises FormErrors."""
    names = {}
    for old in site.points:
        if visit.answers.get(f"uses {old}", "true"):
            try:
                names[old] = validate_name(visit.answers.get(f"name {old}", old).strip())
            except ValueError:
                raise FormErrors({f"name {old}": phrase("wrong name")}) from None
            if list(names.values()).count(names[old]) > 1:
                raise FormErrors({f"name {old}": phrase("wrong in use")})
    if not names:
        raise FormErrors({"": phrase("wrong no point")})
    return names


class SiteForm:
    """A visit's answers on top of the site file as it is now. Only an answer that differs from the file is used."""

    def __init__(self, box: Box, visit: Visit) -> None:
        """Raise InputError if the site file does not load, or no longer has the point."""
        self._visit = visit
        self.old_site = site = box.load_site()
        self.has_meter = bool(site and not is_placeholder(site) and visit.task != "add")
        if visit.task == "add":
            self.draft = NewPointDraft(box.site_path)
        elif site and visit.task == "start" and self.has_meter:
            self.draft = KitDraft(box.site_path, box.site_path, point_names=kit_point_names(site, visit))
        else:
            self.draft = SiteDraft(box.site_path, visit.point, box.state_dir)
        self.initial = self._initial_texts()
        if self._has_other_flow_meter_in(visit.answers):
            self.initial["accuracy_percent"] = ""
        self.texts = self.initial | visit.answers

    def _initial_texts(self) -> dict[str, str]:
        """Return the texts with which the fields begin."""
        answers, site = self.draft.initial_answers, self.old_site
        texts = dict.fromkeys(ALL_QUESTIONS, "") | _CAMPAIGN_DEFAULTS | {"billing": "eye"}
        texts |= {question.field: field_text(getattr(answers, question.field)) for question in QUESTIONS}
        if site and self.draft.existing_site:
            in_force = campaign_answers(site, answers.point)
            texts |= {field: field_text(value) for field, value in in_force.items() if field in ALL_QUESTIONS}
            has_plate = site.points[answers.point].settings.billing_meter or texts["meter"] or texts["meter_serial"]
            has_plate = has_plate or stored_readings(site, answers.point)
            if texts["meter_profile"]:
                texts["billing"] = "wired"
            elif self._visit.task == "change" and not has_plate:
                texts["billing"] = "none"
        return texts if self.has_meter else texts | {"url": ""}

    def _has_other_flow_meter_in(self, answers: dict[str, str]) -> bool:
        """Return whether the flow meter is another instrument than before. One of another type always is."""
        is_other_type = answers.get("profile", self.initial["profile"]) != self.initial["profile"]
        return self.has_meter and bool(is_other_type or answers.get("is_other_flow_meter"))

    def is_changed(self, field: str) -> bool:
        """Return whether a field differs from how it began."""
        return self.texts.get(field, "") != self.initial.get(field, "")

    def parse(self, field: str) -> Any:
        """Return the value of one field, or None if it is empty. Raises FormErrors."""
        try:
            value = ALL_QUESTIONS[field].parse(self.texts[field])
            if value is None and field in self._required_fields:
                raise InvalidAnswer(phrase("wrong needed"))
            return _TEXT_CHECKS[field](value) if isinstance(value, str) and field in _TEXT_CHECKS else value
        except InvalidAnswer as error:
            message = phrase("wrong no choice") if error.message.key == "wrong choice" else error.message
            raise FormErrors({field: message}) from None

    @cached_property
    def _required_fields(self) -> set[str]:
        is_new_mounting = self._visit.task != "change"
        required: set[str] = {*_ALWAYS_REQUIRED, *(["mounting"] if is_new_mounting else [])}
        pipe = ("outer_diameter_mm", "wall_mm")
        if is_new_mounting or any(self.texts[field].strip() or self.initial[field] for field in pipe):
            required.update(pipe)
        return required

    def _parse_changed(self, questions: Collection[SetupQuestion]) -> tuple[dict[str, Any], dict[str, Phrase]]:
        """Return the values and the problems of the changed fields. The file may hold what is no choice here."""
        values, problems = {}, {}
        for field in (question.field for question in questions):
            is_missing = field in self._required_fields and not self.texts[field].strip()
            if self.is_changed(field) or is_missing:
                try:
                    values[field] = self.parse(field)
                except FormErrors as errors:
                    problems |= errors.by_field
        return values, problems

    def _answers(self, screens: Collection[str], without: str | None) -> Answers:
        """Return the answers of these screens, with one field as it began. Raises FormErrors."""
        asked = [question for question in QUESTIONS if question.screen in screens and question.field != without]
        values, problems = self._parse_changed(asked)
        values = {field: getattr(Answers(), field) if value is None else value for field, value in values.items()}
        answers = self.draft.initial_answers
        if "mounting" in values:
            answers = answers.with_mounting(values["mounting"])
            if answers.mounting == "bare":  # its field is hidden then
                values.pop("insulation_mm", None)
        answers = replace(answers, **values)
        # A field that does not apply is hidden, so nobody could mend it. The pipe's are never hidden.
        problems = {
            field: problem
            for field, problem in problems.items()
            if ALL_QUESTIONS[field].applies(answers) or field == "wall_mm"
        }
        if not problems:
            if values.keys() & {"outer_diameter_mm", "wall_mm", "wall_tolerance_mm", "diameter_tolerance_mm"}:
                problems |= size_problems(answers)
            if self.draft.needs_temperature_module(answers) and "meter" in screens:
                problems["temperature_profile"] = phrase("wrong no temperatures")
            if values.get("mounting") not in (None, IMMERSED) and not answers.outer_diameter_mm:
                problems["mounting"] = phrase("wrong no pipe")
        if problems:
            raise FormErrors(problems)
        return answers

    def _campaign_flags(self, screens: Collection[str], without: str | None) -> dict[str, Any]:
        """Return the changed answers about the customer and the billing meter. Raises FormErrors."""
        kind = self.texts["billing"]
        asked = [*CAMPAIGN_QUESTIONS, *(WIRED_METER_QUESTIONS if kind == "wired" else ())]
        asked = [question for question in asked if question.screen in screens and question.field != without]
        dropped: dict[str, Any] = {}
        if "billing" in screens and kind != "wired" and self.initial["meter_profile"]:
            dropped["meter_profile"] = None
        if "billing" in screens and kind == "none":
            of_plate = [question for question in asked if question.screen == "billing"]
            dropped |= {question.field: None for question in of_plate if self.is_changed("billing")}
            asked = [question for question in asked if question not in of_plate]
        values, problems = self._parse_changed(asked)
        if problems:
            raise FormErrors(problems)
        return values | dropped

    def _influx_token_keys(self, screens: Collection[str], answers: Answers) -> KeyChanges:
        if "influx" in screens and answers.influx_url and self.influx_token():
            return {("influx", "token"): None, ("influx", "token_file"): INFLUX_TOKEN_FILE}
        return {}

    def influx_token(self) -> str:
        """Return the token for InfluxDB that was typed, if any. Raises FormErrors."""
        token = self.texts.get("token", "").strip()
        if not (token.isascii() and token.isprintable()):
            raise FormErrors({"token": phrase("wrong token")})
        return token

    def _render(self, screens: Collection[str], without: str | None = None) -> tuple[str, Site, str]:
        answers = self._answers(screens, without)
        flags = self._campaign_flags(screens, without)
        keys = self._influx_token_keys(screens, answers)
        if self._has_other_flow_meter_in(self.texts) and without != "profile":
            keys |= keys_of_other_flow_meter(self.draft.build_site(answers), answers.point)
            if self.is_changed("accuracy_percent"):
                del keys["points", answers.point, "flow_meter", "accuracy_percent"]
        if flags:
            keys |= campaign_keys(flags, self.draft.build_site(answers), answers.point)
        text = self.draft.render(answers, keys)
        for calibration in self._visit.calibrations if "narrow" in screens else ():
            (tables,) = tomllib.loads(calibration.site_lines)["points"].values()
            text = with_keys(text, dict(flatten_keys(tables, ("points", answers.point))))
        return text, site_from_text(text, self.draft.path), answers.point

    def build(self, up_to: str) -> tuple[str, Site, str]:
        """Return the file's text, its site and the point's name, from the screens up to this one. Raises FormErrors."""
        order = SCREENS[self._visit.task]
        screens = order[: order.index(up_to) + 1]
        try:
            return self._render(screens)
        except InputError as error:
            field = self._field_at_fault(screens)
            problem = (
                "wrong in use" if field in ("unit", "temperature_unit", "meter_address", "point") else "wrong refused"
            )
            raise FormErrors({field: phrase(problem)}, str(error)) from None

    def _field_at_fault(self, screens: Collection[str]) -> str:
        """Return the last changed field without which the file would load, or "" if there is no such field."""
        for field, question in reversed(ALL_QUESTIONS.items()):
            if question.screen in screens and self.is_changed(field):
                with suppress(InputError, FormErrors):
                    self._render(screens, without=field)
                    return field
        return ""
