"""Checks of simulated billing meters on simulated pipes, and how often each verdict is right."""

import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import tomlkit

from heatclamp.config import load_site
from heatclamp.simulators.as_built import draw_as_built
from heatclamp.simulators.loads import constant_load
from heatclamp.simulators.plant import Plant, nominal_m3h

from sites import invoke, invoke_json

LOG_FLAGS = "--supply", "supply", "--return", "return", "--flow", "flow_m3h"
REGISTER_FLAGS = "--reference", "meter_kwh", "--reference-volume", "meter_m3"
DN_50 = "--outer-diameter", 60.3, "--wall", 2.9
# What `init` is told after the procedure of docs/meter-check.md, before the two zeros.
PROCEDURE = (
    *("--wall-tolerance", 0.1, "--diameter-tolerance", 0.1, "--inside", "treated", "--straight-run", 30),
    *("--mounting", "paste"),
)


def write_log(path, trace, volume=1.0, delta_t=1.0):
    """Write a trace as a log, beside a billing meter whose volume and Δt are these multiples of the true ones."""
    read = trace.readings
    columns = {"s": trace.time_s, "flow_m3h": read["flow"], "supply": read["t_supply"], "return": read["t_return"]}
    columns |= {"meter_kwh": volume * delta_t * trace.heat_kwh, "meter_m3": volume * read["true_volume"]}
    np.savetxt(path, np.column_stack(list(columns.values())), "%.5f", ",", header=",".join(columns), comments="")
    return path


def merge_lines(site_path, lines):
    """Put a calibration's lines into a site file, in place of any such keys there."""

    def merge(table, new):
        for key, value in new.items():
            table[key] = merge(table.get(key, {}), value) if isinstance(value, dict) else value
        return table

    document = merge(tomlkit.parse(site_path.read_text()).unwrap(), tomlkit.parse(lines).unwrap())
    site_path.write_text(tomlkit.dumps(document))


class MountedKit:
    """A kit from `init` on a treated DN 50 pipe, with errors drawn from what its site file states."""

    def __init__(self, folder, seed, flags):
        self.site, self.log = folder / "site.toml", folder / "log.csv"
        invoke("init", "-o", self.site, "--force", "--name", "box", *DN_50, *flags)
        merge_lines(self.site, "points.main.max_gap_s = 900")
        stated = load_site(self.site).point(None).settings
        self.built, self.errors = draw_as_built(stated.replace(pipe=stated.pipe.replace(inside="treated")), seed)
        self._seed = seed

    def trace(self, load, span_s, step_s, built=None):
        plant = Plant(built or self.built, load, self.errors, self._seed)
        return plant.advance(np.arange(0, span_s + 1, step_s, dtype=float))

    def take_zeros(self, flask_c):
        """Take the pair's zero in a flask and the flow's at standstill, and put both into the site file."""
        in_flask = self.built.replace(surface=None, supply_surface=None, return_surface=None)
        write_log(self.log, self.trace(constant_load(0, flask_c, flask_c), 300, 10, in_flask))
        for of in ("pair", "flow"):
            result = invoke_json("calibrate", "zero", self.log, "-c", self.site, *LOG_FLAGS, "--of", of)
            merge_lines(self.site, result["site_lines"])

    def verify(self, trace, **meter):
        write_log(self.log, trace, **meter)
        qp = nominal_m3h(self.built.pipe)
        return invoke_json("verify", self.log, "-c", self.site, *LOG_FLAGS, *REGISTER_FLAGS, "--qp", qp, "--in-service")


def verdict_rates(runs, supply_c, return_c, follows_procedure, accuracy_percent=2):
    """Return in percent how often a sound meter is confirmed and condemned, and how often a faulty one is caught.

    A sound meter's flow sensor, pair and calculator each lie anywhere within the limits of a new class 2 meter.
    A faulty one has a volume or a Δt that is 15 % low or high. Condemned and caught mean the advice to have it tested.
    """
    counts = Counter()
    delta_t_k = supply_c - return_c
    flags = "--accuracy", accuracy_percent, *(PROCEDURE if follows_procedure else ())
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(runs):
            kit = MountedKit(Path(folder), seed, flags)
            if follows_procedure:
                kit.take_zeros((supply_c + return_c) / 2)
            trace = kit.trace(constant_load(0.4, supply_c, return_c), 6 * 3600, 600)
            flow, pair, calculator = np.random.default_rng([seed, 1]).uniform(-0.01, 0.01, 3)
            delta_t = 1 + pair * (0.5 + 9 / delta_t_k) + calculator * (0.5 + 3 / delta_t_k)
            sound = kit.verify(trace, volume=1 + 2.05 * flow, delta_t=delta_t)
            counts["confirmed"] += sound["verdict"] == "conforms"
            counts["condemned"] += sound["next_step"] == "test meter"
            for part in ("volume", "delta_t"):
                faulty = kit.verify(trace, **{part: 1.15 if seed % 2 else 0.85})
                counts[f"{part} caught"] += faulty["next_step"] == "test meter"
    return {name: 100 * count / runs for name, count in counts.items()}
