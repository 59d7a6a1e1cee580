import math
import re
import tomllib

import numpy as np
import pytest

from heatclamp.common.errors import InputError
from heatclamp.models import FLAGS
from heatclamp.models.uncertainty.budget import TERM_TITLES
from heatclamp.simulators.loads import constant_load
from heatclamp.simulators.plant import Plant
from heatclamp.ui import FIGURE_LABELS

from browser import document_text, open_page
from logs import csv_text, format_minute, power_kw
from prerequisites import ROOT, reference_data
from servers import wait_for
from sites import (
    JANUARY_MS,
    PREDIST_FLAGS,
    fill_store,
    heatclamp,
    invoke,
    invoke_json,
    latest_block,
    make_site,
    run_in_background,
    run_simulator,
)


def log(tmp_path, error_percent=0.0, hours=10, skip=(), step_kwh=1):
    """515.180 kW, a row every ten minutes."""
    lines = ["time,flow_m3h,supply,return,meter [kWh]"]
    for row in range(round(hours * 6) + 1):
        register = 5000 + step_kwh * math.floor(515.180 * row / 6 * (1 + error_percent / 100) / step_kwh)
        lines += [f"2026-01-15 {row // 6:02}:{row % 6}0,15,90,60,{register}"] * (row not in skip)
    (tmp_path / "log.csv").write_text("\n".join([*lines, ""]))
    return tmp_path / "log.csv"


def test_the_real_substations_meter():
    source = reference_data("recordings/predist_substation.csv")
    result = invoke_json(
        "verify", source, *PREDIST_FLAGS, "--reference", "p_net_meter_energy", "--reference-unit", "kWh"
    )
    assert round(result["error_percent"], 2) == 0.20
    assert result["reference_kwh"] == 1287
    assert result["verdict"] == "conforms"


@pytest.mark.parametrize(
    ("error", "verdict"), [(-1.3, "conforms"), (1.5, "inconclusive"), (-5.3, "inconclusive"), (5.6, "does not conform")]
)
def test_the_three_verdicts(tmp_path, error, verdict):
    result = invoke_json("verify", log(tmp_path, error), "--reference", "meter", "--qp", 15)
    u95 = 2.031 * (1 + error / 100)
    # Flow sensor 2 + 0.02, pair 0.5 + 3·3/30, calculator 0.5 + 3/30.
    assert result["limit_percent"] == pytest.approx(3.42, abs=1e-3)
    assert result["error_u95_percent"] == pytest.approx(u95, abs=1e-3)
    assert result["error_percent"] == pytest.approx(error, abs=0.02)
    assert result["verdict"] == verdict
    assert result["en"] == pytest.approx(error / math.hypot(3.42, u95), abs=0.01)
    assert result["too_short"] is False


@pytest.mark.parametrize(
    ("flags", "limit"),
    [
        (["--class", 3, "--qp", 150], 4.9),
        (["--qp", 15_000], 6.4),
        (["--class", 1, "--qp", 15], 2.41),
        (["--class", 1, "--qp", 15_000], 4.9),
    ],
)
def test_the_limit_follows_class_and_load(tmp_path, flags, limit):
    assert invoke_json("verify", log(tmp_path), "--reference", "meter", *flags)["limit_percent"] == pytest.approx(
        limit, abs=5e-3
    )


def test_a_coarse_register_over_a_short_time(tmp_path):
    result = invoke_json("verify", log(tmp_path, hours=1, step_kwh=100), "--reference", "meter", "--qp", 15)
    assert result["resolution_kwh"] == 100
    assert result["too_short"] is True
    assert result["verdict"] == "inconclusive"
    assert result["error_u95_percent"] == pytest.approx(math.hypot(2.031, 200 * 100 / math.sqrt(6) / 515.18), rel=1e-3)


def test_our_gaps_are_not_held_against_the_meter(tmp_path):
    source = log(tmp_path, skip=range(20, 31))
    by_column = invoke_json("verify", source, "--reference", "meter")
    assert by_column["heat_kwh"] == pytest.approx(8 * 515.180, abs=0.05)
    assert by_column["error_percent"] == pytest.approx(0, abs=0.05)

    readings = ["--reading", "2026-01-15 00:00=5.000", "--reading", "2026-01-15 10:00=10.152"]
    from_readings = invoke_json("verify", source, *readings, "--reference-unit", "MWh")
    assert from_readings["error_percent"] == pytest.approx(0, abs=0.01)
    assert from_readings["resolution_kwh"] == pytest.approx(1, abs=0.01)
    assert from_readings["error_u95_percent"] > 20
    assert from_readings["verdict"] == "inconclusive"


def test_typed_readings_against_the_sites_store(tmp_path):
    site = make_site(tmp_path, site='timezone = "Europe/Vienna"')
    fill_store(site, 12 * 3600, step_s=20, load="steady")
    readings = ["--reading", "2026-01-15 02:10=100", "--reading", "2026-01-15 12:10=118,73"]  # 5151.8 kWh is 18.546 GJ
    result = invoke_json("verify", "-c", site.path, *readings, "--reference-unit", "GJ")
    assert result["error_percent"] == pytest.approx(0.99, abs=0.03)
    assert result["start"] == "2026-01-15T01:10:00.000Z"
    readings[-1] = "2026-01-16 12:10=130"
    assert "fewer than two" in heatclamp("verify", "-c", site.path, *readings, "--reference-unit", "GJ", code=2).stderr


def test_a_reference_channel_of_the_site(tmp_path):
    (tmp_path / "inline.toml").write_text(
        'name = "inline"\n[channels]\nheat = { address = 0, type = "u32", unit = "Wh" }'
    )
    more = '[devices.inline]\nbus = "field"\nprofile = "inline.toml"\nunit = 7'
    site = make_site(tmp_path, point='reference = "inline.heat"\nreference_interval_s = 0.5', more=more)
    with run_simulator(site), run_in_background("run", "-c", site.path):
        wait_for(lambda: (block := latest_block(site)) and block.cumulative_count > 80)
    result = invoke_json("verify", "-c", site.path)
    assert result["resolution_kwh"] == 0.001
    assert result["error_percent"] == pytest.approx(0, abs=10)


def test_a_register_that_goes_back_is_refused(tmp_path):
    source = log(tmp_path)
    source.write_text(source.read_text().replace(",5515\n", ",15\n"))
    assert "goes back from 5429 to 15 kWh" in heatclamp("verify", source, "--reference", "meter", code=2).stderr


def test_a_register_that_is_fetched_only_hourly_is_not_condemned(tmp_path):
    lines = [f"2026-01-15 0{row // 4}:{row % 4 * 15:02},15,90,60,{1003 + row // 4 * 515}" for row in range(8)]
    (tmp_path / "log.csv").write_text("\n".join(["time,flow_m3h,supply,return,meter [kWh]", *lines, ""]))
    result = invoke_json("verify", tmp_path / "log.csv", "--reference", "meter")
    assert result["verdict"] == "inconclusive"
    assert result["too_short"] is True


def test_a_meter_in_service_has_twice_the_limit(tmp_path):
    arguments = "verify", log(tmp_path, 4.5), "--reference", "meter", "--qp", 15
    new, used = invoke_json(*arguments), invoke_json(*arguments, "--in-service")
    assert used["limit_percent"] == pytest.approx(6.84, abs=2e-3)
    assert used["other_limit_percent"] == pytest.approx(3.42, abs=2e-3)
    assert new["verdict"] == used["other_verdict"] == "inconclusive"
    assert new["other_verdict"] == used["verdict"] == "conforms"
    output = invoke(*arguments).stdout
    assert "judged by the limit for a new meter, ± 3.4 %" in output
    assert "for a meter in service, ± 6.8 %, the verdict would be: conforms" in output


def meter_log(tmp_path, supply_c, return_c):
    """Half a day of 3 m³/h, which the meter reads 4 % low, then of 12, 1 % high. Its Δt is 2 % high."""

    def flow_m3h(minute):
        return 3.0 if minute < 720 else 12.0

    def volume_m3(minute):
        return 0.96 * 3 * min(minute, 719.5) / 60 + 1.01 * 12 * max(minute - 719.5, 0) / 60

    kwh_per_m3 = 1.02 * abs(float(power_kw(1, supply_c, return_c)))
    columns = {"flow [m3/h]": flow_m3h, "supply": supply_c, "return": return_c}
    columns |= {
        "E [kWh]": lambda at: round(900 + kwh_per_m3 * volume_m3(at), 2),
        "V [m3]": lambda at: round(50 + volume_m3(at), 3),
    }
    (tmp_path / "log.csv").write_text(csv_text(columns, range(1441)))
    return "verify", tmp_path / "log.csv", "--reference", "E", "--reference-volume", "V", "--qp", 15


@pytest.mark.parametrize(("supply_c", "return_c", "kind"), [(90.0, 60.0, "heat"), (6.0, 12.0, "cooling")])
def test_the_error_by_load_and_of_flow_and_delta_t_apart(tmp_path, supply_c, return_c, kind):
    result = invoke_json(*meter_log(tmp_path, supply_c, return_c))
    assert result["kind"] == kind
    assert result["first_reading_kwh"] == 900
    errors = result["error_percent"], result["flow"]["error_percent"], result["delta_t"]["error_percent"]
    assert errors == pytest.approx((2, 0, 2), abs=0.02)  # 0.2 · 0.96 + 0.8 · 1.01 is 1
    limits = result["flow"]["limit_percent"], result["delta_t"]["limit_percent"]
    assert limits == pytest.approx((2.04, 1 + 12 / abs(supply_c - return_c)), abs=2e-3)
    by_load = {round(part["flow_m3h"]): part["error_percent"] for part in result["parts"][::23]}
    assert len(result["parts"]) == pytest.approx(24, abs=0.05)
    assert by_load[3] == pytest.approx(-2.08, abs=0.05)
    assert by_load[12] == pytest.approx(3.02, abs=0.05)


def test_the_example():
    arguments = ROOT / "examples/recording.csv", "-c", ROOT / "examples/site.toml", "--reference", "Zähler"
    assert "counted 1.2 % more than we measured, with an uncertainty of ± 2.2 %" in invoke("verify", *arguments).stdout


OPEN_ENDED = ("value ", "change ", "state ", "total ")


def test_both_languages_have_the_same_phrases():
    english, german = (
        {key: set(re.findall(r"{\w+}", text)) for key, text in tomllib.loads(path.read_text()).items()}
        for path in (ROOT / f"ui/templates/{language}.toml" for language in ("en", "de"))
    )
    # The English of these stands in the code.
    assert english | {
        key: set()
        for key in (
            *FIGURE_LABELS,
            *(f"flag {name}" for name in FLAGS),
            *(f"remedy {name}" for name in FLAGS),
            *(f"term {name}" for name in TERM_TITLES),
        )
    } == {key: names for key, names in german.items() if key in english or not key.startswith(OPEN_ENDED)}


def test_the_protocol(tmp_path):
    (tmp_path / "details.toml").write_text('place = "<b>Keller</b> 1.2"\nserial = 4711')
    flags = "--details", tmp_path / "details.toml", "--lang", "de", "--in-service", "--report", tmp_path / "p.html"
    invoke(*meter_log(tmp_path, 90.0, 60.0), *flags)
    with open_page((tmp_path / "p.html").as_uri(), width=380) as page:
        page.wait_for_selector("#by-load .point", state="attached")
        text = page.inner_text("body")
        assert page.evaluate("document.documentElement.scrollWidth") == 380
        assert page.evaluate("document.getElementById('over-time').data[2].y.at(-1)") == pytest.approx(3.02, abs=0.05)
    for expected in (
        "<b>Keller</b> 1.2",
        "hält die Fehlergrenze ein",
        "2,0 % mehr gezählt",
        "15.01.2026 11:00",
        "Unterschrift",
    ):
        assert expected in text


def test_the_uncertainty_grows_with_the_ratio(tmp_path):
    """Ours is ± 2.03 %, so a register 8.79 % above it is known to ± 2.21 %. That reaches below the limit."""
    flags = "--reference", "meter", "--in-service", "--qp", 0.5, "--min-delta-t", 2.58
    result = invoke_json("verify", log(tmp_path, 8.79, hours=20), *flags)
    figures = result["error_percent"], result["error_u95_percent"], result["limit_percent"]
    assert figures == pytest.approx((8.79, 2.21, 6.69), abs=0.01)
    assert result["verdict"] == "inconclusive"


def reading_flags(first, last, unit):
    return "--reading", f"2026-01-15 00:00={first}", "--reading", f"2026-01-15 10:00={last}", "--reference-unit", unit


@pytest.mark.parametrize(
    ("readings", "undecided_by", "cause"),
    [
        (reading_flags("100.00", "118.55", "MWh"), "unit", "read as MWh, but would agree with us as GJ"),
        (reading_flags("100.000", "105.152", "GJ"), "unit", "read as GJ, but would agree with us as MWh"),
        (reading_flags("1000", "6152", "MWh"), "unit", "would agree with us as kWh"),
        (reading_flags("1000", "52518", "kWh"), "unit", "a factor of 10"),
        (reading_flags("1000", "33000", "kWh"), "unit", "more than a factor of two"),
        (reading_flags("1203.41", "1203.41", "MWh"), "standstill", "the register stood still"),
    ],
)
def test_a_misread_register_gets_no_verdict(tmp_path, readings, undecided_by, cause):
    result = invoke_json("verify", log(tmp_path), *readings, "--report", tmp_path / "p.html")
    assert result["verdict"] == "inconclusive"
    assert result["other_verdict"] == "inconclusive"
    assert result["undecided_by"] == undecided_by
    text = document_text(tmp_path / "p.html")
    assert cause in result["warnings"][0]
    assert cause in text
    assert "removed" not in text


def test_a_logged_register_that_stops_halfway_gets_no_verdict(tmp_path):
    columns = {"flow [m3/h]": 15, "supply": 90, "return": 60, "E [kWh]": lambda at: 901 + round(min(at, 400) * 8.5863)}
    (tmp_path / "log.csv").write_text(csv_text(columns, range(601)))
    assert invoke_json("verify", tmp_path / "log.csv", "--reference", "E")["undecided_by"] == "standstill"


@pytest.mark.parametrize(("gain_kwh", "cause"), [(515, "agrees with our heat"), (1465, "heat and cooling together")])
def test_heat_is_not_judged_by_cooling(tmp_path, gain_kwh, cause):
    """An hour of 515 kW, then nine of cooling at 105 kW."""
    columns = {"flow [m3/h]": 15, "supply": lambda at: 90 if at < 60 else 6, "return": lambda at: 60 if at < 60 else 12}
    (tmp_path / "log.csv").write_text(
        csv_text(columns, [*range(60), *range(63, 601)], lambda at: format_minute(at - 660))
    )
    result = invoke_json("verify", tmp_path / "log.csv", *reading_flags(1001, 1001 + gain_kwh, "kWh"))
    assert result["verdict"] == "inconclusive"
    assert result["undecided_by"] == "kind"
    assert cause in result["warnings"][0]


def test_a_meter_that_is_only_far_off_is_still_condemned(tmp_path):
    for error_percent in (-40, 60):
        assert (
            invoke_json("verify", log(tmp_path, error_percent), "--reference", "meter")["verdict"] == "does not conform"
        )


@pytest.mark.parametrize("day", ["2026-01-15", "15.01.2026", "yesterday", "2026-01"])
def test_a_reading_needs_its_time_of_day(tmp_path, day):
    with pytest.raises(InputError, match="has no time of day"):
        invoke("verify", log(tmp_path), "--reading", f"{day}=5", *reading_flags(5, 9, "MWh")[2:])


@pytest.mark.parametrize(
    ("readings", "shown"),
    [
        (reading_flags("1203,41", "1208,60", "MWh"), ["1203,41 MWh", "1208,60 MWh", "5,19 MWh", "5,15 ± 0,10 MWh"]),
        (reading_flags("1203.4", "1222.0", "GJ"), ["1203,4 GJ", "1222,0 GJ", "18,6 GJ", "18,55 ± 0,38 GJ"]),
        (("--reference", "meter"), ["5000 kWh", "10151 kWh"]),
    ],
)
def test_readings_are_printed_as_on_the_display(tmp_path, readings, shown):
    invoke("verify", log(tmp_path), *readings, "--lang", "de", "--report", tmp_path / "p.html")
    text = document_text(tmp_path / "p.html")
    assert [expected for expected in shown if expected not in text] == []


def test_a_gap_between_two_readings_takes_the_counters_estimate(tmp_path):
    """In the gap of two hours, the load is half of that around it. The mean power would be 515 kWh too much."""
    site = make_site(tmp_path, point='counter = "clamp1.volume"', more='[customer]\nname = "Dairy"\nserial = 4711')

    def load(time_s):
        share, *temperatures = constant_load(1, 90, 60)(time_s)
        return share * np.where(np.abs(time_s - 5 * 3600) < 3590, 0.5, 1), *temperatures

    plant = Plant(site.points["p1"].settings, load)
    fill_store(site, 4 * 3600, 20, plant=plant)
    plant.advance(np.arange(4 * 3600 + 20.0, 6 * 3600, 20))
    fill_store(site, 5 * 3600, 20, JANUARY_MS + 6 * 3_600_000, plant=plant)
    result = invoke_json("verify", "-c", site.path, *reading_flags(1000, 5637, "kWh"), "--report", tmp_path / "p.html")
    assert result["heat_kwh"] == pytest.approx(9 * 515.18, rel=3e-3)
    text = document_text(tmp_path / "p.html")
    assert [len(re.findall("gaps|missing", output)) for output in (text, " ".join(result["warnings"]))] == [1, 1]
    for expected in ("own volume counter", "Dairy", "4711", "51.0 × 2.3 mm", "on the surface", "15.00 m³/h", "90.0 °C"):
        assert expected in text
