"""What the screen for aligning the transducers shows of one reading."""

import math
from typing import Any

from ...config import PointSetup
from ...models import FLAGS
from ...models.meter import SampleValues
from ...models.rounding import format_with_u95
from ...ui import Translator, describe_flag
from ..checkup import LiveReading

# Of several flags, these are shown first and in this order, since they cause others.
_ROOT_CAUSES = (
    "link_down",
    "no_reply",
    "bad_reply",
    "refused",
    "empty_pipe",
    "no_signal",
    "poor_signal",
    "weak_signal",
)
_ROOT_CAUSES += ("sensor_fault", "swapped", "reverse_flow")


def live_values(
    setup: PointSetup, live: LiveReading, sample: SampleValues | None, translator: Translator
) -> dict[str, Any]:
    """Return the texts and the signal of a reading. `sample` is None unless it is valid."""

    def text(form: str, *values: float) -> str:
        return translator.localize_numbers(form.format(*values)) if all(map(math.isfinite, values)) else "–"

    level, sentence = _level_and_sentence(setup, live, sample, translator)
    sound_speed = text("{:.0f} m/s", live.sound_speed_m_s)
    if math.isfinite(live.sound_speed_off_percent):
        sound_speed += f", {translator('off water', percent=f'{live.sound_speed_off_percent:+z.1f}')}"
    return {
        "level": level,
        "sentence": sentence,
        "flags": live.flags,
        "signal": live.signal_quality if math.isfinite(live.signal_quality) else None,
        "weak_below": setup.signal_rule and setup.signal_rule.below,
        "sound": sound_speed,
        "flow": text("{:z.3f} m³/h", live.flow_m3h),
        "supply": text("{:.1f} °C", live.t_supply_c),
        "return": text("{:.1f} °C", live.t_return_c),
        "power": translator.localize_numbers(format_with_u95(sample["power_kw"], sample["power_u95_kw"], "kW"))
        if sample
        else "–",
    }


def _level_and_sentence(
    setup: PointSetup, live: LiveReading, sample: SampleValues | None, translator: Translator
) -> tuple[str, str]:
    """Return good, warn or bad, and one sentence on the most important thing that a reading shows."""

    def rank(flag: str) -> tuple[bool, int]:
        return not FLAGS[flag].voids, _ROOT_CAUSES.index(flag) if flag in _ROOT_CAUSES else len(_ROOT_CAUSES)

    worst = min(live.flags, key=rank, default=None)
    bore = setup.bore
    if bore and bore.is_mismatch and worst not in _ROOT_CAUSES and sample:
        return "warn", translator("other bore", meter=f"{bore.set_mm:.1f}", survey=f"{bore.surveyed_mm:.1f}")
    if worst:
        return "bad" if FLAGS[worst].voids else "warn", describe_flag(worst, translator)
    return ("good", translator("all well")) if sample and sample["flow_m3h"] else ("warn", translator("no flow"))
