"""U on real recordings and other people's tables: wall sensors, cold days and glycol."""

import csv
from collections import defaultdict

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from heatclamp.models import Installation, Meter, Samples
from heatclamp.models.operation.figures import Figures
from heatclamp.models.operation.signature import heat_signature

from cases import compute_one, terms_percent
from prerequisites import reference_data

RUNS = ["liege/151204_1.csv", "liege/160104_2.csv", "liege/160118_1.csv", "recordings/pipe_step_response.txt"]


def wall_error_and_u(run, column, **surface):
    """One wall sensor is the supply, and the return is exactly 14 °C. The truth is the water beside that sensor."""
    lines = (line.replace(",", " ").split() for line in reference_data(run).read_text().splitlines())
    table = np.array([cells for cells in lines if len(cells) == 6 and cells[0][0].isdigit()], float)
    time_s, kg_s, wall_c, water_c = table.T[[0, 1, column, column + 1]]
    site = Installation(
        pipe={"outer_diameter_mm": 60.3, "wall_mm": 3.91},
        supply_surface={"ambient_c": 18, "insulation_mm": 13, **surface},
        max_gap_s=600,
    )
    samples = Samples(time_s, mass_flow_kg_s=kg_s, t_supply_c=wall_c, t_return_c=np.full(len(time_s), 14.0))
    totals = Meter(site).compute(samples).state.totals
    kj_kg = PropsSI("H", "T", np.append(water_c, 14) + 273.15, "P", 16e5, "IF97::Water") / 1000
    true_kwh = np.trapezoid(np.maximum(kg_s * (kj_kg[:-1] - kj_kg[-1]), 0), time_s) / 3600
    return 100 * (totals.heat_kwh / true_kwh - 1), 100 * totals.heat_u95_kwh / true_kwh


@pytest.mark.parametrize("column", [2, 4], ids=["outlet", "inlet"])
@pytest.mark.parametrize("run", RUNS)
def test_as_bare_sensors_the_real_ones_are_within_u(run, column):
    error, u95 = wall_error_and_u(run, column, mounting="bare")
    print(f"{run}: {error:+.1f} % with U = {u95:.1f} %")
    assert abs(error) <= u95 < 14


def test_as_foil_sensors_most_are_not():
    results = [wall_error_and_u(run, column, mounting="foil") for run in RUNS for column in (2, 4)]
    print(f"U holds in {sum(abs(error) <= u95 for error, u95 in results)} of {len(results)}")
    assert sum(abs(error) <= u95 for error, u95 in results) <= 3


@pytest.mark.long
def test_the_design_powers_interval_holds_the_coldest_days():
    """Fitted to each stretch of 2, 4 or 8 weeks, and asked for each of the season's five coldest days."""
    seasons, rows = defaultdict(list), []
    with reference_data("recordings/substation_days.csv").open() as file:
        for row in csv.DictReader(file):
            seasons[row["substation"], row["season"]].append((float(row["t_outdoor_c"]), float(row["power_kw"])))
    for days in seasons.values():
        figures = [
            Figures(measured_s=86400, heat_kwh=24 * kw, outdoor_c_s=86400 * t_c, outdoor_s=86400) for t_c, kw in days
        ]
        for part in (figures[at : at + n] for n in (14, 28, 56) for at in range(0, len(days) - n + 1, 7)):
            for t_c, kw in sorted(days)[:5]:
                if (signature := heat_signature(part, t_c, 0.03)).design_kw:
                    rows.append(
                        (
                            kw,
                            signature.design_low_kw,
                            signature.design_kw,
                            signature.design_high_kw,
                            signature.design_u95_kw,
                        )
                    )
    kw, low_kw, design_kw, high_kw, u95_kw = np.transpose(rows)
    held, width = np.mean((low_kw <= kw) & (kw <= high_kw)), np.median((high_kw - low_kw) / design_kw)
    print(f"{held:.1%} of {len(kw)}; median width {width:.0%}")
    assert len(kw) > 1000
    assert held >= 0.9
    assert width < 0.6
    assert u95_kw == pytest.approx(np.maximum(high_kw - design_kw, design_kw - low_kw))


@pytest.mark.parametrize(
    ("kind", "tables", "u_percent"),
    [("ethylene_glycol", ["AEG", "AN", "GKN", "ZM"], 2.5), ("propylene_glycol", ["APG", "AL", "PKL", "ZLC"], 1.7)],
)
def test_glycols_term_covers_the_makers_tables(kind, tables, u_percent):
    errors = []
    for share in (30, 40, 50):
        site = Installation(fluid={"kind": kind, "volume_percent": share})
        assert terms_percent(site)["fluid_data"] == pytest.approx(u_percent)
        for t_c in (10, 35, 60):
            kw = compute_one(site, flow_m3h=3.6, t_supply_c=t_c + 1, t_return_c=t_c)["power_kw"]
            for name in tables:
                rho, c = (PropsSI(of, "T", t_c + 273.15, "P", 3e5, f"INCOMP::{name}[{share / 100}]") for of in "DC")
                errors.append(100 * (kw / (rho * c / 1e6) - 1))
    assert np.mean(np.abs(errors) <= 2 * u_percent) >= 0.93
