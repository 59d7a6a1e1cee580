"""The published standard case, and short ways to put numbers through the models."""

import numpy as np

from heatclamp.models import Installation, Meter, Pipe, Samples, Surface, flag_names

PIPE = Pipe(outer_diameter_mm=51.0, wall_mm=2.3, wall_conductivity_w_mk=50)
SURFACE = Surface(paste_conductivity_w_mk=350)
STANDARD = Installation(pipe=PIPE, surface=SURFACE)


def samples(time_s=None, **columns):
    """15 m³/h at 90/60 °C, a sample a second, except as given. None leaves a default column out."""
    columns = {"flow_m3h": 15, "t_supply_c": 90, "t_return_c": 60} | columns
    columns = {name: np.atleast_1d(values) for name, values in columns.items() if values is not None}
    count = max(map(len, columns.values())) if time_s is None else len(time_s)
    time_s = np.arange(count) if time_s is None else np.array(time_s)
    kinds = dict.fromkeys(columns, float) | {"flags": np.int64}
    filled = {name: np.broadcast_to(values, count).astype(kinds[name]) for name, values in columns.items()}
    return Samples(time_s.astype(float), **filled)


def compute(installation=None, time_s=None, **columns):
    return Meter(installation or Installation()).compute(samples(time_s, **columns))


def one(installation=None, **columns):
    return compute(installation, **columns).sample(0)


def flags_of(results):
    return [set(flag_names(bits)) for bits in results.flags.tolist()]


def u95_percent(installation=None, **columns):
    sample = one(installation, **columns)
    return 100 * sample["power_u95_kw"] / abs(sample["power_kw"])


def terms_percent(installation=None, **columns):
    results = compute(installation, **columns)
    u_percent = 100 * results.contributions_kw[:, 0] / abs(results.point.power_kw[0])
    return dict(zip(results.terms, u_percent.tolist(), strict=True))
