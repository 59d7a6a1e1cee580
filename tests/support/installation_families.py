"""Families of installations, and how often U holds their true heat. The errors are built into a simulated plant."""

from typing import NamedTuple

import numpy as np

from heatclamp.models import Installation, Meter, Pipe
from heatclamp.models.materials.steel_tube import NOMINAL_SIZES
from heatclamp.simulators.as_built import draw_as_built
from heatclamp.simulators.loads import batch_dryer, constant_load, heat_pump, taps
from heatclamp.simulators.plant import Plant

PIPES = {
    "steel": Pipe(outer_diameter_mm=33.7, wall_mm=3.2, wall_tolerance_mm=0.05),
    "copper": Pipe(outer_diameter_mm=28, wall_mm=1.5, wall_tolerance_mm=0.05, material="copper"),
    "PEX": Pipe(outer_diameter_mm=32, wall_mm=2.9, wall_tolerance_mm=0.05, material="pex"),
}


def stated_installation(
    pipe="steel", damping_s=0, tolerance="calibrated", accuracy_percent=0, insulation_mm=18, mounting="foil", **more
):
    """Return an installation as a site file would state it."""
    sensor = {"tolerance": tolerance}
    return Installation(
        pipe=PIPES[pipe],
        surface={"ambient_c": 22, "mounting": mounting, "insulation_mm": insulation_mm},
        flow_meter={"accuracy_percent": accuracy_percent, "damping_s": damping_s},
        supply_sensor=sensor,
        return_sensor=sensor,
        straight_run_d=60,
        **more,
    )


def used_pipe(size, inside):
    """Return calibrated instruments on a standard tube of this DN, so that the inside of the pipe matters most."""
    outer_mm, wall_mm = NOMINAL_SIZES[size]
    return stated_installation().replace(pipe=Pipe(outer_diameter_mm=outer_mm, wall_mm=wall_mm, inside=inside))


class InstallationFamily(NamedTuple):
    """A stated installation under one kind of load, from which real installations are drawn at random."""

    site: Installation
    load: object  # a function from a seed to a load
    span_s: float = 600
    step_s: float = 1  # of the simulation
    poll_every: int = 1  # steps
    has_gaps: bool = False


def tap_load(seed):
    return taps(30, 200, 3, seed)


def warm_return_tap_load(seed):
    return taps(30, 200, 3, seed, idle_return_c=45)


def heat_pump_load(_):
    return heat_pump(2)


FAMILIES = {
    **{
        f"taps, {pipe}": InstallationFamily(stated_installation(pipe), tap_load, step_s=0.5, poll_every=2)
        for pipe in PIPES
    },
    **{f"heat pump, {pipe}": InstallationFamily(stated_installation(pipe), heat_pump_load) for pipe in PIPES},
    **{
        f"taps into a return at 45 °C, {pipe}": InstallationFamily(
            stated_installation(pipe), warm_return_tap_load, step_s=0.5, poll_every=2
        )
        for pipe in ("steel", "PEX")
    },
    "taps, 10 s of damping": InstallationFamily(stated_installation(damping_s=10), tap_load, step_s=0.5, poll_every=2),
    "taps, damping not stated": InstallationFamily(
        stated_installation(damping_s=None), tap_load, step_s=0.5, poll_every=2
    ),
    "heat pump on PEX, damping not stated": InstallationFamily(stated_installation("PEX", None), heat_pump_load),
    "class B at 5 K": InstallationFamily(
        stated_installation(tolerance="B", accuracy_percent=2), lambda _: constant_load(0.5, 90, 85), 60
    ),
    "calibrated at 5 K": InstallationFamily(stated_installation(), lambda _: constant_load(0.5, 90, 85), 60),
    "thin insulation on PEX": InstallationFamily(
        stated_installation("PEX", insulation_mm=4), lambda _: constant_load(0.4, 70, 40), 60
    ),
    "dryer with gaps": InstallationFamily(stated_installation(), lambda _: batch_dryer, 1800, 3, has_gaps=True),
    "taps, polled every 60 s": InstallationFamily(
        stated_installation(max_gap_s=200), lambda seed: taps(90, 300, 12, seed), 3600, 4, 15
    ),
    **{
        f"{mounting}, {name}": InstallationFamily(stated_installation(mounting=mounting), *load)
        for mounting in ("paste", "dry", "bare")
        for name, load in (
            ("80/45 °C", (lambda _: constant_load(0.5, 80, 45), 60)),
            ("35/30 °C", (lambda _: constant_load(0.5, 35, 30), 60)),
            ("dryer", (lambda _: batch_dryer, 1800, 3)),
        )
    },
    **{
        f"DN {size}, {inside}": InstallationFamily(used_pipe(size, inside), lambda _: constant_load(0.4, 80, 45), 60)
        for size in (25, 50, 100)
        for inside in ("clean", "treated", "corroded")
    },
    "paste, taps": InstallationFamily(stated_installation(mounting="paste"), tap_load, step_s=0.5, poll_every=2),
}


def errors_percent(family, runs, site=None):
    """Return a row for each run: the error of the heat, and its U.

    `site` is the installation that the meter is given, if not the family's.
    """
    meter, rows = Meter(site or family.site), []
    for seed in range(runs):
        built, instrument_errors = draw_as_built(family.site, seed)
        trace = Plant(built, family.load(seed), instrument_errors, seed).advance(
            np.arange(0, family.span_s + 0.1, family.step_s)
        )
        polled = np.arange(0, len(trace.time_s), family.poll_every)
        if family.has_gaps:
            start_s = np.random.default_rng(seed).uniform(0, 0.8 * family.span_s)
            polled = polled[np.abs(trace.time_s[polled] - start_s - 100) > 90]
        totals = meter.compute(trace.samples()[polled]).state.totals
        # The heat in a gap is in neither: it shows as missing time.
        true_kwh = np.diff(trace.heat_kwh[polled])[np.diff(trace.time_s[polled]) <= meter.installation.max_gap_s].sum()
        rows.append((100 * (totals.heat_kwh / true_kwh - 1), 100 * totals.heat_u95_kwh / true_kwh))
    return np.array(rows)


def summarize_coverage(rows):
    """Return, in percent, the share of runs that U covers, the rms error, and the median U."""
    error, u95 = rows.T
    return 100 * np.mean(np.abs(error) <= u95), np.sqrt(np.mean(error**2)), np.median(u95)
