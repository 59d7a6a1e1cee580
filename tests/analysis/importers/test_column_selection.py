"""A column or a unit is taken where it is sure, and otherwise asked about."""

import math
import random
import zipfile

import pytest

from logs import (
    HEAT_KWH,
    MINUTES,
    PLAIN_COLUMNS,
    csv_text,
    flow_m3h,
    format_minute,
    heat_kwh,
    power_kw,
    return_c,
    run_json,
    supply_c,
)

EXPECTED_HEAT = pytest.approx(HEAT_KWH, rel=2e-5)


def times(of, factor, plus=0):
    return lambda minute: of(minute) * factor + plus


def outdoor_c(minute):
    return 6 + minute / 50


def true_kw(minute):
    return float(power_kw(flow_m3h(minute), supply_c(minute), return_c(minute)))


def register_kwh(minute):
    return round(48_000 + heat_kwh(range(0, minute + 1, 5)), 1) if minute else 48_000.0


def named_columns(flow, supply, return_, **more):
    return {flow: flow_m3h, supply: supply_c, return_: return_c}


ORDINARY = {"Outdoor temp [°C]": outdoor_c, "T3": times(supply_c, 0.8), "Pressure [bar]": 4.2, "Supply setpoint": 80.0}
ORDINARY |= {"Signal": times(flow_m3h, 30), "Status": lambda minute: "OK" if minute % 15 else "Check", "Site": "North"}


@pytest.mark.parametrize(
    "columns",
    [
        PLAIN_COLUMNS | ORDINARY,
        named_columns("Volumenstrom in m³/h", "Vorlauftemperatur in °C", "Rücklauftemperatur in °C") | ORDINARY,
        named_columns("FT101 Flow (m3/h)", "TT101 Supply Temp", "TT102 Return Temp") | ORDINARY,
        named_columns("hm1_flow_m3h", "hm1_t_supply", "hm1_t_return") | ORDINARY,
        named_columns("Flow rate [m3/h]", "Flow temperature", "Return temperature") | ORDINARY,
        named_columns("Q [m3/h]", "T_in", "T_out"),
        named_columns("Q [m3/h]", "TV", "TR") | {"TA": outdoor_c},
        named_columns("Flow [m3/h]", "Hot", "Cold") | {"Room": 21.0},
        named_columns("Flow [m3/h]", "Inlet temp", "Outlet temp") | {"T9": 31.0},
        named_columns("Flow [m3/h]", "Boiler supply", "Return"),
        named_columns("Flow [m3/h]", "Plant room supply", "Plant room return"),
        named_columns("Flow [m3/h]", "Supply (avg)", "Return (avg)"),
        named_columns("Flow [m3/h]", "Supply 1", "Return 2"),
        named_columns("Clamp [m3/h]", "Vorlauf", "Rücklauf") | {"Sound speed [m/s]": 1540.0},
        named_columns("Debiet [m3/h]", "Aanvoer", "Retour") | {"Nachspeisung [l/h]": 30.0},
        named_columns("Primary flow [m3/h]", "Primary supply", "Primary return")
        | {"Secondary supply": 55.0, "Secondary return": 40.0},
        {"flow [m3/h]": flow_m3h, "T1": supply_c, "T2": return_c, "T3": outdoor_c, "Power [kW]": true_kw},
        {"flow [m3/h]": flow_m3h, "T_supply": supply_c, "T_out": outdoor_c, "X": return_c, "E [kWh]": register_kwh},
        PLAIN_COLUMNS
        | {"Electric power [kW]": 2.0, "Pump power [W]": 60.0, "Supply voltage": 24.0, "Return dT [°C]": 30.0},
        named_columns("HW flow [m3/h]", "HW supply", "HW return") | {"CHW supply": 6.0, "CHW return": 12.0},
        named_columns("Flow [m3/h]", "Temp (SEN S/N: 12; LBL: Supply) °C", "Temp (SEN S/N: 34; LBL: Return) °C"),
    ],
    ids=lambda columns: ",".join(columns)[:60],
)
def test_sure_without_a_flag(replay, columns):
    result = replay(csv_text(columns))
    assert result["heat_kwh"] == EXPECTED_HEAT
    assert result["warnings"] == []


@pytest.mark.parametrize(
    ("columns", "flag"),
    [
        (named_columns("flow [m3/h]", "supply", "x") | {"t_out": outdoor_c}, "--return"),
        ({"flow [m3/h]": flow_m3h, "supply": supply_c, "t_out": outdoor_c}, "--return"),
        (named_columns("flow [m3/h]", "T1", "T2") | {"T_in": 21.0, "T_out": outdoor_c}, "--supply"),
        (named_columns("flow [m3/h]", "T1", "return") | {"Hot water": 55.0}, "--supply"),
        (named_columns("flow [m3/h]", "T1", "return") | {"Vorlauf Zielwert": times(supply_c, 1.05)}, "--supply"),
        ({"flow [m3/h]": flow_m3h, "Vorlauf Zielwert": 80.0, "return": return_c}, "--supply"),
        (named_columns("flow [m3/h]", "T1", "T2") | {"HK1 Vorlauf": 55.0, "HK1 Rücklauf": 40.0}, "--supply"),
        ({"flow [m3/h]": flow_m3h, "supply": supply_c, "Return room temp": 21.0}, "--return"),
        ({"flow [l/s]": 2.0, "CHW supply": 43.0, "CHW return": 54.0}, "--temperature-unit"),
        (named_columns("flow [m3/h]", "return", "supply"), "--supply"),
        (named_columns("flow [m3/h]", "outlet", "inlet"), "--supply"),
        (named_columns("x", "supply", "return") | {"Zusatz [l/h]": 300.0}, "--flow "),
        ({"Zusatz [l/h]": 30.0, "supply": supply_c, "return": return_c}, "--flow "),
        (named_columns("Gas flow [m3/h]", "supply", "return"), "--flow "),
        (PLAIN_COLUMNS | {"supply": times(supply_c, 1.2), "T7": supply_c, "Power [kW]": true_kw}, "--supply"),
        (named_columns("flow [m3/h]", "T1", "T2") | {"T3": times(supply_c, 1.02), "Power [kW]": true_kw}, "--supply"),
        (named_columns("flow x10 [m3/h]", "supply", "return"), "--flow-unit"),
        (named_columns("flow [m3/h x 10]", "supply", "return"), "--flow-unit"),
        (named_columns("flow (m3/h/10)", "supply", "return"), "--flow-unit"),
        (named_columns("flow_100_l/h", "supply", "return"), "--flow-unit"),
        (named_columns("flow [m3/h]", "supply [°C*10]", "return [°C*10]"), "--temperature-unit"),
        (PLAIN_COLUMNS | {"supply": times(supply_c, 10), "return": times(return_c, 10)}, "--temperature-unit"),
        (PLAIN_COLUMNS | {"outdoor [°F]": 40.0}, "--temperature-unit"),
        (PLAIN_COLUMNS | {"Power [kW]": times(true_kw, 1 / 1.8)}, "--temperature-unit"),
        (
            {"flow [gpm]": times(flow_m3h, 3.666), "supply [C]": supply_c, "return [C]": return_c, "P [kW]": true_kw},
            "--flow-unit",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else ",".join(value)[:60],
)
def test_asked(replay, columns, flag):
    assert f"give {flag}" in replay(csv_text(columns))


@pytest.mark.parametrize(
    "columns",
    [
        named_columns("flow [m3/h]", "supply", "DHW return"),
        named_columns("CHW flow [m3/h]", "HW supply", "HW return"),
        named_columns("Cold water flow [m3/h]", "supply", "return"),
        named_columns("DHW flow [m3/h]", "supply", "return"),
        named_columns("flow 1 [m3/h]", "supply 2", "return 2"),
        named_columns("flow [m3/h]", "HK1 Vorlauf", "HK2 Rücklauf"),
    ],
    ids=",".join,
)
def test_names_of_different_circuits_are_a_warning_if_there_are_no_others(replay, columns):
    result = replay(csv_text(columns))
    assert result["heat_kwh"] == EXPECTED_HEAT
    assert ["different circuits" in warning for warning in result["warnings"]] == [True]
    assert "different circuits" in replay(csv_text(columns | {"T7 [°C]": times(supply_c, 0.8)}))


@pytest.mark.parametrize("step", [0.25, 500, 1000, 300_000])
def test_elapsed_time_without_a_unit(replay, step):
    assert "give --time-format" in replay(csv_text(PLAIN_COLUMNS, time=lambda minute: minute // 5 * step))


@pytest.mark.parametrize(
    ("title", "remedy"),
    [
        ("Fluid: glycol 40 %", "--fluid"),
        ("Flow in units of 0.1", "with the factor"),
        ("Zone: Europe/Oslo", "--timezone"),
    ],
)
def test_what_the_title_says_is_not_overlooked(replay, title, remedy):
    (warning,) = replay(f"{title}\n{csv_text(PLAIN_COLUMNS)}")["warnings"]
    assert remedy in warning
    assert "give --flow-unit" in replay(
        "Imperial gallons\n" + csv_text(named_columns("flow [gpm]", "supply [C]", "return [C]"))
    )


def test_values_marked_as_bad_and_a_date_written_once(replay):
    columns = {
        "date": lambda at: format_minute(at, "%d.%m.%Y") * (at == 0),
        "clock": lambda at: format_minute(at, "%H:%M"),
    }
    columns |= {"flow [m3/h]": lambda at: flow_m3h(at) * (at != 50), "flow status": lambda at: "Bad" * (at == 50)}
    result = replay(csv_text(columns | {"supply": supply_c, "return": return_c}, time=None))
    assert result["heat_kwh"] == pytest.approx(HEAT_KWH, rel=3e-4)
    assert result["samples"] == 24


def test_a_flag_is_obeyed_and_the_files_own_heat_warns(replay):
    result = replay(csv_text(PLAIN_COLUMNS | {"T7": times(supply_c, 1.2), "Power [kW]": true_kw}), "--supply T7")
    assert result["heat_kwh"] > 1.4 * HEAT_KWH
    assert "column Power [kW] is 0.66" in result["warnings"][0]


@pytest.mark.parametrize(
    ("name", "per_m3h"),
    [
        ("flow [0,01 m³/h]", 100),
        ("flow [10 l/h]", 100),
        ("flow 0.1 l/min", 1000 / 6),
        ("flow (1/100 l/s)", 1000 / 36),
        ("flow [m3 h-1]", 1),
        ("flow (litres per minute)", 1000 / 60),
        ("flow [imp gpm]", 3.666154),
        ("flow UK gal/min", 3.666154),
        ("Imperial flow [gpm]", 3.666154),
        ("flow [US gal/h]", 264.17205),
        ("flow [ft³/h]", 35.314667),
    ],
)
def test_units_of_flow(replay, name, per_m3h):
    columns = {
        name: times(flow_m3h, per_m3h),
        "supply [0.1 °C]": times(supply_c, 10),
        "return [K]": times(return_c, 1, 273.15),
    }
    assert replay(csv_text(columns, separator="\t"))["heat_kwh"] == EXPECTED_HEAT


def test_fahrenheit_that_shows_only_after_the_first_rows(replay, monkeypatch):
    monkeypatch.setattr("heatclamp.analysis.importers.series.catalogue._MAX_PREVIEW_ROWS", 100)
    values = {"flow [m3/h]": (0.0, 2.0), "supply": (68.0, 167.0), "return": (68.0, 113.0)}
    columns = {name: lambda minute, pair=pair: pair[minute > 150] for name, pair in values.items()}
    assert "may be °F; give --temperature-unit" in replay(csv_text(columns, range(200)))


SUPPLIES = ["supply", "Vorlauf [°C]", "T_in", "Hot", "T1", "Primary supply", "tv", "Sensor A"]
RETURNS = ["return", "Rücklauf [°C]", "T_out", "Cold", "T2", "Primary return", "tr", "Sensor B"]
FLOWS = {
    "flow [m3/h]": 1,
    "Q [l/h]": 1000,
    "flow [0.1 l/min]": 1000 / 6,
    "MEASURE [l/s]": 1 / 3.6,
    "flow x10 [m3/h]": 10,
}
FLOWS |= {"Primary flow (imp gpm)": 3.666154, "V": 1}
DECOYS = {
    **dict.fromkeys(["t_out", "Out [°C]", "Outdoor", "Cold water", "TA"], outdoor_c),
    **dict.fromkeys(["T_in", "Room", "tr"], 21.5),
    **dict.fromkeys(["Vorlauf (Soll)", "Supply SP", "Supply goal", "Supply max"], times(supply_c, 1.08)),
    **dict.fromkeys(["Secondary supply", "Hot water", "DHW supply", "HK2 Vorlauf", "T3"], times(supply_c, 0.75)),
    **dict.fromkeys(["Secondary return", "HK2 Rücklauf", "Return limit", "T4"], times(return_c, 0.85)),
    **dict.fromkeys(["Make-up [l/h]", "Zusatz [l/h]", "Gas flow [m3/h]", "DHW flow [l/min]"], times(flow_m3h, 9)),
    "Power [kW]": true_kw,
    "Pump power [W]": 85.0,
}


@pytest.mark.long
def test_decoys_factors_and_splits_never_give_a_wrong_heat(tmp_path):
    outcomes = []
    for seed in range(120):
        rng, folder = random.Random(seed), tmp_path / str(seed)
        flow, at = rng.choice(list(FLOWS)), rng.randrange(len(SUPPLIES))
        pair = [SUPPLIES[at], RETURNS[at if rng.random() < 0.7 else rng.randrange(len(RETURNS))]]
        factor, plus, unit = rng.choice(
            [(1, 0, "")] * 5 + [(10, 0, ""), (1.8, 32, ""), (1.8, 32, " [°F]"), (10, 0, " [0.1 C]")]
        )
        pair = [name.replace(" [°C]", "") + unit if factor != 1 else name for name in pair]
        columns = {name: DECOYS[name] for name in rng.sample(list(DECOYS), rng.randrange(5))}
        if seed % 4 == 0:  # the one true name that says nothing, beside a decoy that seems to
            pair[0] = f"T1{unit}"
            columns[rng.choice(["Hot water", "Supply goal"])] = times(supply_c, 1.08 * factor, plus)
        columns |= {
            flow: times(flow_m3h, FLOWS[flow]),
            pair[0]: times(supply_c, factor, plus),
            pair[1]: times(return_c, factor, plus),
        }
        names = rng.sample(list(columns), len(columns))
        cut, edge = rng.choice([0, 0, len(names) // 2]), rng.choice([0, 0, 9])
        folder.mkdir()
        for number, (file_columns, minutes) in enumerate(
            (a, b) for a in (names[:cut], names[cut:]) for b in (MINUTES[:edge], MINUTES[edge:]) if a and b
        ):
            separator, spelling = rng.choice(
                [(",", "%Y-%m-%d %H:%M"), (";", "%d.%m.%Y %H:%M"), ("\t", "%Y-%m-%dT%H:%M:%S")]
            )
            text = csv_text(
                {name: columns[name] for name in file_columns},
                minutes,
                lambda at, spelling=spelling: format_minute(at, spelling),
                separator,
            )
            (folder / f"{number}.csv").write_text(
                rng.choice(["", "Export\n\n"]) + text, rng.choice(["utf-8", "utf-16", "cp1252"])
            )
        if seed % 5 == 0:
            with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
                for path in folder.iterdir():
                    archive.write(path, f"logs/{path.name}")
        result = run_json(f"replay {tmp_path / 'all.zip' if seed % 5 == 0 else folder}")
        outcomes.append(isinstance(result, dict))
        assert math.isclose(result["heat_kwh"], HEAT_KWH, rel_tol=1e-4) if outcomes[-1] else "; give --" in result, (
            seed,
            names,
        )
    assert 15 < sum(outcomes) < 100
