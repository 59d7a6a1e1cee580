"""What a consumer draws, as functions of the time in seconds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..models.spec import Floats

DAY_S = 86_400.0


class Demand(NamedTuple):
    """A load's flow and temperatures at each of the times asked for."""

    flow_share: Floats  # of the plant's nominal flow
    t_supply_c: Floats
    t_return_c: Floats


Load = Callable[[Floats], Demand]


def constant_load(flow_share: float, t_supply_c: float, t_return_c: float) -> Load:
    """Return a load that never changes."""
    return lambda time_s: Demand(*(np.full(len(time_s), value) for value in (flow_share, t_supply_c, t_return_c)))


def district_day(time_s: Floats) -> Demand:
    """Return the demand of a winter day: low at night, peaks in the morning and the evening, and a hunting valve.

    Time 0 is midnight.
    """
    hour = time_s % DAY_S / 3600
    peaks = 0.5 * np.exp(-(((hour - 7) / 1.6) ** 2)) + 0.35 * np.exp(-(((hour - 18.5) / 2.0) ** 2))
    base = 0.36 - 0.1 * np.cos(2 * np.pi * (hour - 2) / 24)
    hunting = np.sin(2 * np.pi * time_s / 420)
    weather = np.cos(2 * np.pi * (hour - 5) / 24)  # coldest before dawn
    return Demand((base + peaks) * (1 + 0.04 * hunting), 88 + 5 * weather, 52 + 10 * peaks + 0.5 * hunting)


def outdoor_c(time_s: Floats) -> Floats:
    """Return a winter's outdoor temperature, with spells of some days, and coldest before dawn."""
    day = time_s / DAY_S
    return (
        2 + 6 * np.sin(2 * np.pi * day / 19) + 2.5 * np.sin(2 * np.pi * day / 5.3) - 3 * np.cos(2 * np.pi * (day - 0.2))
    )


def station_load(size: float, t_return_c: float, shift_h: float = 0.0) -> Load:
    """Return the load of buildings that need no heating above 15 °C.

    With a hotter return, the same heat takes more water.
    """

    def load(time_s: Floats) -> Demand:
        hour, cold_k = (time_s / 3600 - shift_h) % 24, np.maximum(15 - outdoor_c(time_s), 0)
        use = 0.09 * np.exp(-(((hour - 7) / 1.3) ** 2)) + 0.06 * np.exp(-(((hour - 19) / 1.8) ** 2))
        habit = 1 + 0.05 * np.sin(2 * np.pi * (time_s / DAY_S / 7 + shift_h))
        supply_c, return_c = 76 + 0.7 * cold_k, t_return_c + 0.25 * (cold_k - 13) - 30 * use
        return Demand(size * (0.05 + 0.02 * cold_k + use) * habit * 40 / (supply_c - return_c), supply_c, return_c)

    return load


def batch_dryer(time_s: Floats) -> Demand:
    """Return the demand of a dryer that takes a batch every half hour.

    The valve opens on cold goods, closes as they dry, and idles for reloading.
    """
    cycle_s = time_s % 1800
    flow_share = np.interp(cycle_s, [0, 40, 500, 1400, 1440, 1800], [0.15, 1.0, 0.95, 0.45, 0.15, 0.15])
    t_return_c = np.interp(cycle_s, [0, 90, 600, 1400, 1800], [70, 48, 60, 76, 70])
    return Demand(flow_share, 90 + 0.8 * np.sin(2 * np.pi * time_s / 600), t_return_c)


def pump_stops(time_s: Floats) -> Demand:
    """Return a steady demand, but the pump stands for the last five of every twenty minutes and the pipes cool."""
    cycle_s = time_s % 1200
    flow_share = np.interp(cycle_s, [0, 890, 900, 1190, 1200], [0.8, 0.8, 0, 0, 0.8])
    cooled = np.interp(cycle_s, [0, 900, 1190, 1200], [0, 0, 1, 0])
    return Demand(flow_share, 85 - 4 * cooled, 58 - 2 * cooled)


def weekend(time_s: Floats) -> Demand:
    """Return the demand of two winter days, and then of three on which the pump rests and the pipes cool
    to the room.
    """
    cycle_s, (flow_share, supply_c, return_c) = time_s % (5 * DAY_S), district_day(time_s)
    rest_s = cycle_s - 2 * DAY_S
    warmth_left = np.where(rest_s > 0, np.exp(-np.maximum(rest_s, 0) / 36_000), 1 - np.exp(-cycle_s / 120))
    _, stop_supply_c, stop_return_c = district_day(np.zeros(1))
    supply_c, return_c = np.where(rest_s > 0, [stop_supply_c, stop_return_c], [supply_c, return_c])
    return Demand(
        np.where(rest_s > 0, 0, flow_share), 22 + warmth_left * (supply_c - 22), 22 + warmth_left * (return_c - 22)
    )


def on_off_load(starts_s: Floats, lengths_s: Floats, on: Demand, idle_c: tuple[float, float], settle_s: float) -> Load:
    """Return a load of separate runs, for each of which `on` has a value.

    The valve takes a second, and the temperatures take `settle_s`.
    """
    flow_knots_s = np.column_stack([starts_s, starts_s + 1, starts_s + lengths_s, starts_s + lengths_s + 1]).ravel()
    cooled_s = np.append(starts_s[1:], starts_s[-1] + 3600) - 1  # standing water drifts back until the next run
    temperature_knots_s = np.column_stack(
        [starts_s, starts_s + np.minimum(settle_s, lengths_s / 2), flow_knots_s[3::4], cooled_s]
    ).ravel()

    def interpolate(time_s: Floats, at_s: Floats, idle: float, values: Floats) -> Floats:
        idles = np.full(len(values), idle)
        return np.interp(time_s, at_s, np.column_stack([idles, values, values, idles]).ravel())

    return lambda time_s: Demand(
        interpolate(time_s, flow_knots_s, 0, on.flow_share),
        interpolate(time_s, temperature_knots_s, idle_c[0], on.t_supply_c),
        interpolate(time_s, temperature_knots_s, idle_c[1], on.t_return_c),
    )


def taps(
    length_s: float = 30, every_s: float = 600, count: int = 144, seed: int | None = None, idle_return_c: float = 32
) -> Load:
    """Return draws of hot water at 60/20 °C and 0.45 m/s, from an exchanger that is kept warm.

    With a seed, their times and lengths vary.
    """
    random, ones = np.random.default_rng(seed or 0), np.ones(count)
    spread = np.zeros((2, count)) if seed is None else random.uniform(-1, 1, (2, count))
    starts_s, lengths_s = every_s * (np.arange(count) + 0.3 + 0.25 * spread[0]), length_s * (1 + 0.5 * spread[1])
    return on_off_load(starts_s, lengths_s, Demand(0.18 * ones, 60 * ones, 20 * ones), (59, idle_return_c), 3)


def heat_pump(count: int = 144) -> Load:
    """Return a load that is on for five minutes at 40/33 °C, and off for five."""
    ones = np.ones(count)
    return on_off_load(
        600 * np.arange(count) + 60.0, 300 * ones, Demand(0.25 * ones, 40 * ones, 33 * ones), (31, 30), 40
    )


def _daily(load: Load) -> Load:
    return lambda time_s: load(time_s % DAY_S)


LOADS: dict[str, Load] = {
    "steady": constant_load(1.0, 90.0, 60.0),
    "day": district_day,
    "dryer": batch_dryer,
    "pump-stops": pump_stops,
    "weekend": weekend,
    "taps": _daily(taps()),
    "heat-pump": _daily(heat_pump()),
}
