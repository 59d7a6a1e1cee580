"""The published standard case, and short ways to put numbers through the models."""

import numpy as np

from heatclamp.models import Installation, Meter, Pipe, Samples, Surface, flag_names

PIPE = Pipe(outer_diameter_mm=51.0, wall_mm=2.3, wall_conductivity_w_mk=50)
SURFACE = Surface(paste_conductivity_w_mk=350)
STANDARD = Installation(pipe=PIPE, surface=SURFACE)


def make_samples(time_s=None, **columns):
    """Return samples of 15 m³/h at 90/60 °C, one a second, except as given. None leaves a default column out."""
    columns = {"flow_m3h": 15, "t_supply_c": 90, "t_return_c": 60} | columns
    columns = {name: np.atleast_1d(values) for name, values in columns.items() if values is not None}
    count = max(map(len, columns.values())) if time_s is None else len(time_s)
    time_s = np.arange(count) if time_s is None else np.array(time_s)
    dtypes = dict.fromkeys(columns, float) | {"flags": np.int64}
    filled = {name: np.broadcast_to(values, count).astype(dtypes[name]) for name, values in columns.items()}
    return Samples(time_s.astype(float), **filled)


def compute(installation=None, time_s=None, **columns):
    """Return the meter's results for the samples that `make_samples` gives."""
    return Meter(installation or Installation()).compute(make_samples(time_s, **columns))


def compute_one(installation=None, **columns):
    """Return the results for a single sample."""
    return compute(installation, **columns).sample(0)


def flags_of(results):
    """Return the set of flag names of each sample."""
    return [set(flag_names(bits)) for bits in results.flags.tolist()]


def u95_percent(installation=None, **columns):
    """Return the expanded uncertainty of one sample's power, in percent."""
    sample = compute_one(installation, **columns)
    return 100 * sample["power_u95_kw"] / abs(sample["power_kw"])


def terms_percent(installation=None, **columns):
    """Return each term's standard uncertainty for one sample, in percent of the power."""
    results = compute(installation, **columns)
    u_percent = 100 * results.contributions_kw[:, 0] / abs(results.point.power_kw[0])
    return dict(zip(results.terms, u_percent.tolist(), strict=True))
