"""The questions about a site, defined once for the terminal and the phone.

Their wording is under "ask" in the translations, ui/templates/en.toml and de.toml.
"""

import math
import re
from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

from ...common.numbers import AmbiguousNumber, parse_duration_s, parse_number
from ...common.toml_files import suggest_choices
from ...config.answers import IMMERSED, Answers
from ...config.field_limits import FieldLimits, field_limits
from ...devices.profile import shipped_profiles
from ...models.materials.pipe import CORRODING_MATERIALS, WALL_CONDUCTIVITY_W_MK, PipeInside
from ...ui import Phrase, phrase

AnswerValue = str | float | bool | None
MAX_ANSWER_LENGTH = 500
_MIN_BORE_MM = 1.0
_MAX_DIAMETER_TOLERANCE_SHARE = 0.1


class InvalidAnswer(ValueError):
    """An answer that cannot be used, with a message that can be translated."""

    def __init__(self, message: Phrase) -> None:
        super().__init__(message)
        self.message = message


class SetupQuestion(NamedTuple):
    """One question: the field that it fills, where it is shown, and which answers it takes."""

    field: str  # of Answers, or a flag that `campaign_keys` takes
    screen: str  # of the guide
    kind: Literal["text", "number", "whole", "switch"] = "text"
    choices: tuple[str, ...] = ()
    applies: Callable[[Answers], object] = lambda _: True  # whether to ask it, after the answers so far
    is_advanced: bool = False  # the terminal has only a flag for it, and the phone folds it away

    def parse(self, typed: str) -> AnswerValue:
        """Return the value of a typed answer, or None if it is empty. Raise InvalidAnswer if it cannot be used."""
        if not (text := typed.strip()):
            return None
        if len(text) > MAX_ANSWER_LENGTH:
            raise InvalidAnswer(phrase("wrong long", most=MAX_ANSWER_LENGTH))
        if self.kind == "switch":
            return text == "true"
        if self.kind != "text":
            return parse_number_answer(self.field, text, must_be_whole=self.kind == "whole")
        if not self.choices:
            return text
        if matches := [choice for choice in self.choices if choice.lower() == re.sub("[ -]", "_", text.lower())]:
            return matches[0]
        raise InvalidAnswer(phrase("wrong choice", choices_name=suggest_choices(text, self.choices)))


def parse_number_answer(field: str, text: str, must_be_whole: bool = False) -> float:
    """Read a number for a field of `Answers`, from a prompt, a form or a flag. Raises InvalidAnswer."""
    limits = field_limits(field)
    not_a_number = InvalidAnswer(phrase("wrong whole" if must_be_whole else "wrong number", typed_name=text))
    try:
        if field.endswith("_s") and not field.endswith("_m_s"):
            value = parse_duration_s(text)
        else:
            value = parse_number(re.sub(r" ?(mm|%|°?C|D)$", "", text), may_have_thousands=limits.high >= 1000)
    except AmbiguousNumber as error:
        readings = {"thousands_name": error.as_thousands, "decimal_name": error.as_decimal}
        raise InvalidAnswer(phrase("wrong ambiguous", typed_name=text, **readings)) from None
    except ValueError:
        raise not_a_number from None
    if must_be_whole and value != int(value):
        raise not_a_number
    if not limits.allows(value):
        raise InvalidAnswer(_describe_limits(limits))
    return int(value) if must_be_whole else value


def _describe_limits(limits: FieldLimits) -> Phrase:
    if math.isfinite(limits.high):
        return phrase("wrong range", low=f"{limits.low:g}", high=f"{limits.high:g}")
    return phrase("wrong not above" if limits.excludes_low else "wrong below", low=f"{limits.low:g}")


def size_problems(answers: Answers) -> dict[str, Phrase]:
    """Return by field what is impossible about a pipe's figures when they are taken together."""
    outer_mm, wall_mm = answers.outer_diameter_mm, answers.wall_mm
    if not (outer_mm and wall_mm):
        return {}
    if 2 * wall_mm + _MIN_BORE_MM > outer_mm:
        return {"wall_mm": phrase("wrong no bore")}
    limits_mm = {"wall_tolerance_mm": wall_mm, "diameter_tolerance_mm": _MAX_DIAMETER_TOLERANCE_SHARE * outer_mm}
    return {
        field: phrase("wrong tolerance", most=f"{limit_mm:.3g}")
        for field, limit_mm in limits_mm.items()
        if (getattr(answers, field) or 0) > limit_mm
    }


def _has_pipe(answers: Answers) -> object:
    return answers.outer_diameter_mm


def _has_pipe_that_rusts(answers: Answers) -> object:
    return answers.outer_diameter_mm and answers.material in CORRODING_MATERIALS


def _has_surface_sensors(answers: Answers) -> object:
    return answers.outer_diameter_mm and answers.mounting != IMMERSED


def _has_influx(answers: Answers) -> object:
    return answers.influx_url


_PROFILES = tuple(shipped_profiles())
_FRAMINGS = ("tcp", "rtu", "ascii")
_BYTE_ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
# In the order in which the terminal asks them. A new one goes to the end, since scripts pipe their answers in.
QUESTIONS = (
    SetupQuestion("name", "names"),
    SetupQuestion("url", "meter"),
    SetupQuestion("framing", "meter", choices=_FRAMINGS),
    SetupQuestion("profile", "meter", choices=_PROFILES),
    SetupQuestion("temperature_profile", "meter", choices=_PROFILES),
    SetupQuestion("outer_diameter_mm", "pipe", "number"),
    SetupQuestion("wall_mm", "pipe", "number", applies=_has_pipe),
    SetupQuestion("straight_run_d", "pipe", "number"),
    SetupQuestion("influx_url", "influx"),
    SetupQuestion("tolerance", "sensors", choices=("calibrated", "AA", "A", "B")),
    SetupQuestion("accuracy_percent", "pipe", "number"),
    SetupQuestion("wall_tolerance_mm", "pipe", "number", applies=_has_pipe),
    SetupQuestion("mounting", "sensors", choices=("foil", "paste", "dry", "bare", IMMERSED), applies=_has_pipe),
    SetupQuestion("damping_s", "pipe", "number"),
    SetupQuestion("material", "pipe", choices=tuple(WALL_CONDUCTIVITY_W_MK), applies=_has_pipe),
    SetupQuestion("flow_sensor_in", "pipe", choices=("return", "supply")),
    SetupQuestion("insulation_mm", "sensors", "number", applies=_has_surface_sensors),
    SetupQuestion("ambient_c", "sensors", "number", applies=_has_surface_sensors),
    SetupQuestion("unit", "meter", "whole"),
    SetupQuestion("temperature_unit", "meter", "whole", applies=lambda answers: answers.temperature_profile),
    SetupQuestion("point", "names"),
    SetupQuestion("timezone", "names"),
    SetupQuestion("api", "influx", choices=("v2", "v1"), applies=_has_influx),
    SetupQuestion("org", "influx", applies=lambda answers: answers.influx_url and answers.api == "v2"),
    SetupQuestion("bucket", "influx", applies=_has_influx),
    SetupQuestion("inside", "pipe", choices=get_args(PipeInside), applies=_has_pipe_that_rusts),
    SetupQuestion("diameter_tolerance_mm", "pipe", "number", applies=_has_pipe, is_advanced=True),
    SetupQuestion("order", "meter", choices=_BYTE_ORDERS, is_advanced=True),
    SetupQuestion("is_swapped", "live", "switch", is_advanced=True),
    SetupQuestion("is_reversed", "live", "switch", is_advanced=True),
)
# Those that only the guide asks this way. `init` has a flag for each that a person would type.
CAMPAIGN_QUESTIONS = (
    *(SetupQuestion(field, "customer") for field in ("customer", "address", "place", "operator")),
    SetupQuestion("capacity", "customer", "number"),
    SetupQuestion("target_delta_t", "customer", "number"),
    SetupQuestion("meter", "billing"),
    SetupQuestion("meter_serial", "billing"),
    SetupQuestion("qp", "billing", "number"),
    SetupQuestion("accuracy_class", "billing", "whole"),
    SetupQuestion("in_service", "billing", "switch"),
)
WIRED_METER_QUESTIONS = (
    SetupQuestion("meter_url", "billing"),
    SetupQuestion("meter_profile", "billing", choices=_PROFILES),
    SetupQuestion("meter_address", "billing", "whole"),
    SetupQuestion("meter_secondary", "billing"),
    SetupQuestion("meter_framing", "billing", choices=_FRAMINGS),
    SetupQuestion("meter_order", "billing", choices=_BYTE_ORDERS),
    SetupQuestion("meter_wake", "billing", "switch"),
)
