"""Small files that were once misread or refused. Their heat is by IF97 at 16 bar, worked out elsewhere."""

from pathlib import Path

import pytest

from logs import run_json

NIBE = "nibe.log --flow BF1 --flow-unit l/min --supply BT2 --return BT3"


@pytest.fixture(autouse=True)
def _chdir_to_cases(monkeypatch):
    monkeypatch.chdir(Path(__file__).with_name("cases"))


@pytest.mark.parametrize(
    ("arguments", "heat_kwh"),
    [
        ("sup_ret_tout.csv --supply sup", 163.42),
        ("prisec.csv", 163.42),
        ("cold_water.csv", 163.42),
        ("toa5F.dat --flow-unit l/min", 53.08),
        ("x01.csv", 163.46),
        ("unit_changes.csv --flow-unit m3/h", 163.42),
        ("bms_pairs.csv", 136.49),
        ("dst_autumn_wintertime.csv --timezone UTC+1", 490.27),
        ("influx_pivot.csv", 163.42),
        ("da_time.csv --supply 4 --return 5", 163.42),
        ("ymd_cols.csv", 163.42),
        ("slow_temps.csv", 163.98),
        ("stepchange.csv", 63.78),
        ("grafana_si.csv", 65.36),
        ("flow_only.csv temps_only.csv", 164.00),
        ("days", 163.42),
        ("outer_join.csv", 89.62),
        ("flexim_short.txt --supply T1 --return T2", 67.97),
        ("ampm_dots.csv", 163.42),
        ("niagara.csv", 163.42),
    ],
)
def test_read_rightly_and_without_a_warning(arguments, heat_kwh):
    result = run_json(f"replay {arguments}")
    assert result["heat_kwh"] == pytest.approx(heat_kwh, abs=0.01)
    assert result["warnings"] == []


@pytest.mark.parametrize(
    ("arguments", "asked", "answer", "heat_kwh"),
    [
        ("t_out_outdoor2.csv", "give --return", "--return T_back", 163.42),
        ("setp_bracket.csv", "give --supply", "--supply T1", 163.42),
        ("makeup.csv", "give --flow ", "--flow Volumen", pytest.approx(163, abs=1)),
        ("F_one.csv", "is in °F, but there is no unit for Return Temp", "--temperature-unit F", 415.67),
        ("F_nounit.csv", "may be °F", "--temperature-unit F", 53.08),
        ("cumul.csv --flow-unit m3/h", "looks like a register", "--flow-unit m3", pytest.approx(163, abs=1)),
        ("two_meters2.csv", "column meter names 2 meters", "--meter 'House A'", 121.71),
        ("index_time.csv", "may count rows", "--time-format elapsed-5min", 163.42),
        ("ha.csv", "give --flow-unit", "--flow sensor.flow_rate --supply supply_temperature --flow-unit m3/h", 89.62),
        ("pulses.csv --flow Counts", "pulses of this volume", "--flow-unit '10 l'", 163.87),
        ("lang_pl_byname.csv --flow Przepływ --supply 3 --return 4", "give --encoding", "--encoding cp1250", 163.42),
        ("lang_zh.csv", "give --encoding", "--encoding gbk --supply 供水温度", 163.42),
    ],
)
def test_asked_and_then_read_rightly(arguments, asked, answer, heat_kwh):
    assert asked in run_json(f"replay {arguments}")
    expected = pytest.approx(heat_kwh, abs=0.01) if isinstance(heat_kwh, float) else heat_kwh
    assert run_json(f"replay {arguments} {answer}")["heat_kwh"] == expected


@pytest.mark.parametrize("more", ["", "--temperature-unit K", "--temperature-unit '0.1 C'"])
def test_a_row_of_divisors(more):
    assert run_json(f"replay {NIBE} {more}")["heat_kwh"] == pytest.approx(30.99, abs=0.01)


def test_the_register_under_test_is_no_evidence():
    line = "verify verify_pick.csv --reference Energy --qp 3.5"
    assert "give --return" in run_json(line)
    result = run_json(f"{line} --return T_back")
    assert result["heat_kwh"] == pytest.approx(163.42, abs=0.01)
    assert result["verdict"] == "conforms"
    assert run_json("replay verify_pick.csv")["heat_kwh"] == result["heat_kwh"]


def test_a_clock_that_keeps_winter_time():
    (warning,) = run_json("replay dst_autumn_wintertime.csv --timezone Europe/Berlin")["warnings"]
    assert "may keep winter time" in warning


def test_a_pump_that_starts_is_no_spike():
    result = run_json("replay pump_mostly_off.csv")
    assert result["heat_kwh"] == pytest.approx(234.88, abs=0.01)
    assert [warning for warning in result["warnings"] if "unchanging" not in warning] == []


def test_a_print_out():
    assert "print-out with several lines for each record, not a table" in run_json("replay tds100.log")


def test_comparisons():
    points = run_json("compare cmp_u.csv")["points"].values()
    assert [point["reference"] for point in points] == pytest.approx([25.11, 50.22, 75.33], abs=0.01)
    assert [point["excluded"] for point in points] == [[], [], []]
    assert run_json("compare cmp_units.csv")["verdict"] == "C disagrees at 1, 2, 3"
