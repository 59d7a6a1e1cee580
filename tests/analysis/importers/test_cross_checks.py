"""A log is cross-checked against its own power and registers. The files in faults/ hold invented values."""

import re
from pathlib import Path

import numpy as np
import pytest

from heatclamp.common.errors import InputError
from heatclamp.config import load_site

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
from prerequisites import ROOT

EXPECTED_HEAT = pytest.approx(HEAT_KWH, rel=2e-3)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("rate_labelled_m3.csv --flow-unit m3/h", {"heat_kwh": 368}),
        ("summary_rows_on_top.csv", {"heat_kwh": 368, "missing_s": 0, "samples": 49}),
        ("compat_sensor_numbers.csv", {"heat_kwh": 156.2}),
        ("compat_warm_cooling.csv", {"cooling_kwh": 41.1}),
        ("flow_in_two_units.csv", {"heat_kwh": 156.2}),
        ("unit_m3_uur.csv", {"heat_kwh": 368}),
        ("pulses_3785.csv --flow Counts --flow-unit '3.785 l'", {"heat_kwh": 367.7}),
    ],
)
def test_read_rightly(faults, line, expected):
    result = run_json(f"replay {line}")
    assert {key: result[key] for key in expected} == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("replay rate_labelled_m3.csv", "as if Durchfluss (m³) were in m3/h; give --flow-unit"),
        ("replay rate_labelled_m3.csv --flow 2", "give --flow-unit"),
        ("replay flow_only.csv", "has no temperatures, so it gives no heat; if they are in a second file"),
        ("replay pulses_3785.csv --flow Counts --flow-unit '1.000 l'", "1.000 can be read in two ways"),
    ],
)
def test_the_message_names_the_cause(faults, line, cause):
    assert cause in run_json(line)


def test_a_site_file_in_gbk_gets_a_warning(faults, caplog):
    run_json("budget -c site_gbk.toml")
    assert "site_gbk.toml: is not UTF-8, and was read as Windows-1252" in caplog.text


def test_a_peak_flows_uncertainty_does_not_grow_as_delta_t_shrinks(faults):
    result = run_json("replay peak_flow_small_dt.csv")
    assert result["peak_flow_60min_m3h"] == pytest.approx(40)
    assert result["peak_flow_60min_is_coarse"] is True
    assert 0.5 < result["peak_flow_60min_u95_m3h"] < 2


def test_only_an_outdoor_temperature_without_a_unit_is_doubted(faults, tmp_path):
    result = run_json("replay hot_climate_signature.csv --design-outdoor 2")
    assert result["signature"]["slope_kw_k"] == pytest.approx(7, abs=0.05)
    text = Path("hot_climate_signature.csv").read_text("utf-8").replace("Outdoor [°C]", "Outdoor temp")
    (tmp_path / "log.csv").write_text(text, "utf-8")
    assert run_json(f"replay {tmp_path}/log.csv")["signature"]["refusal"] == "too warm"


def true_kw(minute):
    return float(power_kw(flow_m3h(minute), supply_c(minute), return_c(minute)))


def volume_m3(minute):
    return float(np.trapezoid([flow_m3h(at) for at in range(minute + 1)])) / 60


def ohm(of):
    return lambda minute: 100 * (1 + 3.9083e-3 * of(minute) - 5.775e-7 * of(minute) ** 2)


PAIR = {"supply": supply_c, "return": return_c}
CROSS_CHECKS = {
    "Power [kW]": true_kw,
    "Energy [MWh]": lambda minute: round(48 + heat_kwh(range(0, minute + 1, 5)) / 1000, 4) if minute else 48.0,
}
MISLABELLED = {
    "a rate as a volume": ({"Volume [m3]": lambda at: flow_m3h(at) + 0.02 * (at % 10 - 2.5)} | PAIR, "m3/h"),
    "another rate": ({"flow [l/min]": flow_m3h} | PAIR, "m3/h"),
    "tenths": ({"flow [m3/h]": lambda at: 10 * flow_m3h(at)} | PAIR, "'0.1 m3/h'"),
    "a register in litres": ({"Volume [m3]": lambda at: 5000 + 1000 * volume_m3(at)} | PAIR, "l"),
    "with resistances": (
        {"flow [l/s]": flow_m3h, "supply [ohm]": ohm(supply_c), "return [ohm]": ohm(return_c)},
        "m3/h",
    ),
}


@pytest.mark.parametrize("cross_check", CROSS_CHECKS)
@pytest.mark.parametrize("case", MISLABELLED)
def test_a_wrong_unit_is_a_question_after_a_guess_and_a_warning_after_a_flag(replay, case, cross_check):
    columns, unit = MISLABELLED[case]
    text = csv_text(columns | {cross_check: CROSS_CHECKS[cross_check]})
    assert f"were in {unit.strip(chr(39))}; give --flow-unit" in replay(text)
    result = replay(text, f"--flow-unit {unit}")
    assert result["heat_kwh"] == EXPECTED_HEAT
    assert "times what" not in str(result["warnings"])
    stated = re.search(r"\[(.*?)]", next(iter(columns)))[1]
    assert "times what" in str(replay(text, f"--flow-unit {stated}")["warnings"])


def test_a_mismatch_that_no_unit_explains(replay):
    mismatched_power = {"Power [kW]": lambda at: true_kw(at) / 2.9}
    result = replay(csv_text(PLAIN_COLUMNS | mismatched_power))
    assert result["heat_kwh"] == EXPECTED_HEAT
    assert "times what" in result["warnings"][0]
    other_circuit = csv_text({"DHW flow [m3/h]": flow_m3h} | PAIR | mismatched_power)
    assert "times what the flow and the temperatures would give; give --flow COLUMN" in replay(other_circuit)
    assert "times what" in str(replay(other_circuit, "--flow 2")["warnings"])


def test_a_flow_with_the_unit_of_a_volume_is_asked_about_unless_the_file_settles_it(replay):
    per_row = {"Flow [m3]": lambda at: (flow_m3h(at - 2.5) + 0.02 * (at % 10 - 2.5)) / 12} | PAIR
    assert "is named as a flow, but has the unit of a volume" in replay(csv_text(per_row))
    assert replay(csv_text(per_row | {"Power [kW]": true_kw}))["heat_kwh"] == pytest.approx(HEAT_KWH, rel=0.01)


SUMMARIES = [("Minimum", 0, 2.1), ("Maximum", 120, 2.7), ("Summe:", 60, 61.0), ("Mittelwert", 60, 2.4)]


@pytest.mark.parametrize("labels", ["first", "numbered", "last", "in the time"])
@pytest.mark.parametrize("place", ["top", "bottom"])
def test_rows_that_are_no_samples_are_left_out_and_counted(replay, pieces, labels, place):
    header, *rows = csv_text(PLAIN_COLUMNS).splitlines()
    shape = {"last": "{cells},{label}", "in the time": "{cells}"}.get(labels, "{label},{cells}")
    rows = [shape.format(label=at if labels == "numbered" else "", cells=row) for at, row in enumerate(rows)]
    more = [
        shape.format(
            label=label, cells=f"{label if labels == 'in the time' else format_minute(minute)},{value},77.0,44.0"
        )
        for label, minute, value in SUMMARIES
    ]
    lines = [shape.format(label="", cells=header), *(more + rows if place == "top" else rows + more), ""]
    result = replay("\n".join(lines))
    assert result["heat_kwh"] == pytest.approx(HEAT_KWH, rel=2e-5)
    assert result["samples"] == len(MINUTES)
    assert "4 rows" in str(result["assumed"] + result["warnings"])


def test_of_a_mean_a_minimum_and_a_maximum_for_each_time_the_mean_counts(replay):
    kinds = {"min": 0.9, "avg": 1, "max": 1.1}
    rows = (
        f"{format_minute(at)},{kind},{flow_m3h(at) * by},{supply_c(at)},{return_c(at)}\n"
        for at in MINUTES
        for kind, by in kinds.items()
    )
    assert replay("time,stat,flow [m3/h],supply,return\n" + "".join(rows))["heat_kwh"] == pytest.approx(
        HEAT_KWH, rel=2e-5
    )


def test_a_remark_does_not_make_a_sample_a_summary(replay):
    assert replay(csv_text(PLAIN_COLUMNS | {"Pump": lambda at: "MAX" * (at == 50)}))["samples"] == len(MINUTES)


def test_a_question_on_a_wide_export_shows_number_circuit_and_range(replay):
    columns = {}
    for number, circuit in enumerate(("HK1", "HK2", "Sekundär"), 1):
        columns |= {f"Haus Nord {circuit} Durchfluss [m3/h]": float(number), f"Haus Nord {circuit} Vorlauf": supply_c}
        columns |= {f"Haus Nord {circuit} Rücklauf": return_c}
    message = replay(csv_text(columns))
    assert re.search(r"HK2 Durchfluss \[m3/h] +column 5 +circuit heating circuit 2 +m3/h +2 to 2\n", message)
    assert re.search(r"column 8 +circuit secondary +m3/h +3 to 3\n", message)


@pytest.mark.parametrize("text", ["", "# nothing yet\n", 'flow = ""\n'])
def test_an_empty_mapping_is_refused(replay, tmp_path, text):
    (tmp_path / "m.toml").write_text(text)
    assert "m.toml: the mapping is empty" in replay(csv_text(PLAIN_COLUMNS), "--mapping m.toml")


def write_site_with_point(folder, name, encoding):
    text = re.sub(r"points\.\w+", f'points."{name}"', (ROOT / "examples/minimal.toml").read_text())
    (folder / "site.toml").write_text(text, encoding)
    return folder / "site.toml"


@pytest.mark.parametrize(
    ("name", "encoding", "as_read"),
    [("Plzeň", "cp1250", "Plzeò"), ("Сушилка", "cp1251", "Ñóøèëêà"), ("Süd", "mac_roman", "SŸd")],
)
def test_a_site_file_in_another_alphabet_shows_its_names_as_read(tmp_path, caplog, name, encoding, as_read):
    load_site(write_site_with_point(tmp_path, name, encoding))
    assert f"was read as Windows-1252, which gives the names '{as_read}'" in caplog.text


def test_a_site_file_that_fits_no_known_encoding_is_refused(tmp_path):
    with pytest.raises(InputError, match="its encoding is neither Unicode nor Windows-1252"):
        load_site(write_site_with_point(tmp_path, "Süd", "cp850"))  # its ü is a byte that Windows-1252 lacks


def test_a_site_file_in_utf_8_gets_no_warning(tmp_path, caplog):
    assert list(load_site(write_site_with_point(tmp_path, "Plzeň", "utf-8")).points) == ["Plzeň"]
    assert not caplog.text


@pytest.mark.parametrize("name", ["Trockner_Süd", "Pääöljy", "Écoles «Nord» Nº 3", "Größe 15 m³/h · 90 °C"])
def test_a_site_file_in_windows_1252_is_read(tmp_path, name):
    assert list(load_site(write_site_with_point(tmp_path, name, "cp1252")).points) == [name]


@pytest.mark.parametrize(
    "stage",
    [lambda at: "max" if at % 60 == 0 else "normal", lambda at: ("min", "mean", "max")[at // 45 % 3]],
    ids=["first", "always"],
)
def test_a_pumps_stage_is_no_label(replay, stage):
    assert replay(csv_text(PLAIN_COLUMNS | {"Pump": stage}))["samples"] == len(MINUTES)


@pytest.mark.parametrize("fault", ["reset", "drop-out"])
def test_a_register_with_a_break_still_serves_as_a_cross_check(replay, fault):
    def energy_mwh(at):
        whole = CROSS_CHECKS["Energy [MWh]"](at)
        if fault == "reset":
            return whole - 48 * (at >= 50)
        return 0.0 if at == 50 else whole

    register = {"Energy [MWh]": energy_mwh}
    assert "were in 0.1 m3/h" in replay(csv_text(MISLABELLED["tenths"][0] | register))
    assert "times what" not in str(replay(csv_text(PLAIN_COLUMNS | register))["warnings"])


def test_imperial_gallons_explain_only_a_flow_in_gallons(replay):
    result = replay(csv_text(PLAIN_COLUMNS | {"Power [kW]": lambda at: true_kw(at) * 0.27276}))  # 1 imp gpm in m³/h
    assert result["heat_kwh"] == EXPECTED_HEAT


def register_log(unit, separator, quote=""):
    """Return a log of whole numbers, beside a register in MWh with a decimal comma. Its header claims `unit`."""
    step_mwh = float(power_kw(2.4, 75, 45)) / 60_000

    def register(minute):
        return f"{quote}{482.113 + step_mwh * minute:.3f}{quote}".replace(".", ",")

    return csv_text({"flow [l/h]": 2400, "supply": 75, "return": 45, f"E [{unit}]": register}, separator=separator)


@pytest.mark.parametrize("text", [register_log("MWh", ";"), register_log("kWh", ";"), register_log("MWh", ",", '"')])
def test_a_register_that_reads_two_ways_does_not_blame_the_flow(replay, text):
    result = replay(text)
    assert result["heat_kwh"] == pytest.approx(2 * power_kw(2.4, 75, 45), rel=2e-5)
    assert not any("E [" in warning for warning in result["warnings"])


def test_a_register_with_thousands_among_decimal_commas_is_named_as_a_cause(replay):
    text = register_log("kWh", ";").replace(";75;", ";75,0;").replace(";2400;", ";2,4;").replace("l/h", "m3/h")
    assert "its 482,113 has a mark for thousands" in replay(text)
