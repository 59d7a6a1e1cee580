import math
import re
import tomllib

import pytest

from heatclamp.daemon.pages import LABELS
from heatclamp.models import FLAGS
from heatclamp.models.uncertainty.budget import TITLES

from browser import opened
from logs import power_kw, table
from outside import ROOT, reference_data
from servers import wait_for
from sites import PREDIST, background, fill, heatclamp, invoke, invoke_json, latest, make_site, simulator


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
    result = invoke_json("verify", source, *PREDIST, "--reference", "p_net_meter_energy", "--reference-unit", "kWh")
    assert (round(result["error_percent"], 2), result["reference_kwh"], result["verdict"]) == (0.20, 1287, "conforms")


@pytest.mark.parametrize(
    ("error", "verdict"), [(-1.3, "conforms"), (1.5, "inconclusive"), (-5.4, "inconclusive"), (5.6, "does not conform")]
)
def test_the_three_verdicts(tmp_path, error, verdict):
    result = invoke_json("verify", log(tmp_path, error), "--reference", "meter", "--qp", 15)
    # Flow sensor 2 + 0.02, pair 0.5 + 3·3/30, calculator 0.5 + 3/30.
    assert (result["limit_percent"], result["error_u95_percent"]) == pytest.approx((3.42, 2.031), abs=1e-3)
    assert (result["error_percent"], result["verdict"]) == (pytest.approx(error, abs=0.02), verdict)
    assert (result["en"], result["too_short"]) == (pytest.approx(error / math.hypot(3.42, 2.031), abs=0.01), False)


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
    assert (result["resolution_kwh"], result["too_short"], result["verdict"]) == (100, True, "inconclusive")
    assert result["error_u95_percent"] == pytest.approx(math.hypot(2.031, 200 * 100 / math.sqrt(6) / 515.18), rel=1e-3)


def test_our_gaps_are_not_held_against_the_meter(tmp_path):
    source = log(tmp_path, skip=range(20, 31))
    by_column = invoke_json("verify", source, "--reference", "meter")
    assert (by_column["heat_kwh"], by_column["error_percent"]) == pytest.approx((8 * 515.180, 0), abs=0.05)

    readings = ["--reading", "2026-01-15 00:00=5.000", "--reading", "2026-01-15 10:00=10.152"]
    typed = invoke_json("verify", source, *readings, "--reference-unit", "MWh")
    assert (typed["error_percent"], typed["resolution_kwh"]) == pytest.approx((0, 1), abs=0.01)
    assert typed["error_u95_percent"] > 20
    assert typed["verdict"] == "inconclusive"


def test_typed_readings_against_the_sites_store(tmp_path):
    site = make_site(tmp_path, site='timezone = "Europe/Vienna"')
    fill(site, 12 * 3600, step_s=20, load="steady")
    readings = ["--reading", "2026-01-15 02:10=100", "--reading", "2026-01-15 12:10=118,73"]  # 5151.8 kWh is 18.546 GJ
    result = invoke_json("verify", "-c", site.path, *readings, "--reference-unit", "GJ")
    assert (result["error_percent"], result["start"]) == (pytest.approx(0.99, abs=0.03), "2026-01-15T01:10:00.000Z")
    readings[-1] = "2026-01-16 12:10=130"
    assert "fewer than two" in heatclamp("verify", "-c", site.path, *readings, "--reference-unit", "GJ", code=2).stderr


def test_a_reference_channel_of_the_site(tmp_path):
    (tmp_path / "inline.toml").write_text(
        'name = "inline"\n[channels]\nheat = { address = 0, type = "u32", unit = "Wh" }'
    )
    more = '[devices.inline]\nbus = "field"\nprofile = "inline.toml"\nunit = 7'
    site = make_site(tmp_path, point='reference = "inline.heat"\nreference_interval_s = 0.5', more=more)
    with simulator(site), background("run", "-c", site.path):
        wait_for(lambda: (block := latest(site)) and block.count > 80)
    result = invoke_json("verify", "-c", site.path)
    assert (result["resolution_kwh"], result["error_percent"]) == (0.001, pytest.approx(0, abs=10))


def test_a_register_that_goes_back_is_refused(tmp_path):
    source = log(tmp_path)
    source.write_text(source.read_text().replace(",5515\n", ",15\n"))
    assert "goes back from 5429 to 15 kWh" in heatclamp("verify", source, "--reference", "meter", code=2).stderr


def test_a_register_that_is_fetched_only_hourly_is_not_condemned(tmp_path):
    lines = [f"2026-01-15 0{row // 4}:{row % 4 * 15:02},15,90,60,{1003 + row // 4 * 515}" for row in range(8)]
    (tmp_path / "log.csv").write_text("\n".join(["time,flow_m3h,supply,return,meter [kWh]", *lines, ""]))
    result = invoke_json("verify", tmp_path / "log.csv", "--reference", "meter")
    assert (result["verdict"], result["too_short"]) == ("inconclusive", True)


def test_a_meter_in_service_has_twice_the_limit(tmp_path):
    arguments = "verify", log(tmp_path, 4.5), "--reference", "meter", "--qp", 15
    new, used = invoke_json(*arguments), invoke_json(*arguments, "--in-service")
    assert (used["limit_percent"], used["other_limit_percent"]) == pytest.approx((6.84, 3.42), abs=2e-3)
    assert (
        (new["verdict"], new["other_verdict"])
        == (used["other_verdict"], used["verdict"])
        == ("inconclusive", "conforms")
    )
    shown = invoke(*arguments).stdout
    assert "judged by the limit for a new meter, ± 3.4 %" in shown
    assert "for a meter in service, ± 6.8 %, the verdict would be: conforms" in shown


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
    (tmp_path / "log.csv").write_text(table(columns, range(1441)))
    return "verify", tmp_path / "log.csv", "--reference", "E", "--reference-volume", "V", "--qp", 15


@pytest.mark.parametrize(("supply_c", "return_c", "kind"), [(90.0, 60.0, "heat"), (6.0, 12.0, "cooling")])
def test_the_error_by_load_and_of_flow_and_delta_t_apart(tmp_path, supply_c, return_c, kind):
    result = invoke_json(*meter_log(tmp_path, supply_c, return_c))
    assert (result["kind"], result["first_reading_kwh"]) == (kind, 900)
    errors = result["error_percent"], result["flow"]["error_percent"], result["delta_t"]["error_percent"]
    assert errors == pytest.approx((2, 0, 2), abs=0.02)  # 0.2 · 0.96 + 0.8 · 1.01 is 1
    limits = result["flow"]["limit_percent"], result["delta_t"]["limit_percent"]
    assert limits == pytest.approx((2.04, 1 + 12 / abs(supply_c - return_c)), abs=2e-3)
    by_load = {round(part["flow_m3h"]): part["error_percent"] for part in result["parts"][::23]}
    assert (len(result["parts"]), by_load[3], by_load[12]) == pytest.approx((24, -2.08, 3.02), abs=0.05)


def test_the_example():
    arguments = ROOT / "examples/recording.csv", "-c", ROOT / "examples/site.toml", "--reference", "Zähler"
    assert "counted 1.2 % more than we measured, with an uncertainty of ± 2.1 %" in invoke("verify", *arguments).stdout


def test_both_languages_have_the_same_phrases():
    english, german = (
        {key: set(re.findall(r"{\w+}", text)) for key, text in tomllib.loads(path.read_text()).items()}
        for path in (ROOT / f"analysis/reports/templates/{language}.toml" for language in ("en", "de"))
    )
    # The English of these stands in the code.
    assert english | {
        key: set() for key in (*LABELS, *(f"flag {name}" for name in FLAGS), *(f"term {name}" for name in TITLES))
    } == {key: names for key, names in german.items() if not key.startswith("value ")}


def test_the_protocol(tmp_path):
    (tmp_path / "details.toml").write_text('place = "<b>Keller</b> 1.2"\nserial = 4711')
    flags = "--details", tmp_path / "details.toml", "--lang", "de", "--in-service", "--report", tmp_path / "p.html"
    invoke(*meter_log(tmp_path, 90.0, 60.0), *flags)
    with opened((tmp_path / "p.html").as_uri(), width=380) as page:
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
