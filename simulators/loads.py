"""What a consumer draws, as functions of the time in seconds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..models.spec import Floats

DAY_S = 86_400.0


class Demand(NamedTuple):
    flow_share: Floats  # of the plant's nominal flow
    t_supply_c: Floats
    t_return_c: Floats


Load = Callable[[Floats], Demand]


def constant(flow_share: float, t_supply_c: float, t_return_c: float) -> Load:
    return lambda time_s: Demand(*(np.full(len(time_s), value) for value in (flow_share, t_supply_c, t_return_c)))


def district_day(time_s: Floats) -> Demand:
    """A winter day from midnight: low at night, peaks in the morning and the evening, and a hunting valve."""
    hour = time_s % DAY_S / 3600
    peaks = 0.5 * np.exp(-(((hour - 7) / 1.6) ** 2)) + 0.35 * np.exp(-(((hour - 18.5) / 2.0) ** 2))
    base = 0.36 - 0.1 * np.cos(2 * np.pi * (hour - 2) / 24)
    hunting = np.sin(2 * np.pi * time_s / 420)
    weather = np.cos(2 * np.pi * (hour - 5) / 24)  # coldest before dawn
    return Demand((base + peaks) * (1 + 0.04 * hunting), 88 + 5 * weather, 52 + 10 * peaks + 0.5 * hunting)


def batch_dryer(time_s: Floats) -> Demand:
    """A batch every half hour: the valve opens on cold goods, closes as they dry, and idles for reloading."""
    cycle_s = time_s % 1800
    flow_share = np.interp(cycle_s, [0, 40, 500, 1400, 1440, 1800], [0.15, 1.0, 0.95, 0.45, 0.15, 0.15])
    t_return_c = np.interp(cycle_s, [0, 90, 600, 1400, 1800], [70, 48, 60, 76, 70])
    return Demand(flow_share, 90 + 0.8 * np.sin(2 * np.pi * time_s / 600), t_return_c)


def pump_stops(time_s: Floats) -> Demand:
    """Steady, but the pump stands for the last five of every twenty minutes and the pipes cool."""
    cycle_s = time_s % 1200
    flow_share = np.interp(cycle_s, [0, 890, 900, 1190, 1200], [0.8, 0.8, 0, 0, 0.8])
    cooled = np.interp(cycle_s, [0, 900, 1190, 1200], [0, 0, 1, 0])
    return Demand(flow_share, 85 - 4 * cooled, 58 - 2 * cooled)


LOADS: dict[str, Load] = {
    "steady": constant(1.0, 90.0, 60.0),
    "day": district_day,
    "dryer": batch_dryer,
    "pump-stops": pump_stops,
}
