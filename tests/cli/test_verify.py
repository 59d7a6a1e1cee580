import math

import pytest

from outside import reference_data
from servers import wait_for
from sites import PREDIST, background, fill, heatclamp, heatclamp_json, latest, make_site, simulator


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
    result = heatclamp_json("verify", source, *PREDIST, "--reference", "p_net_meter_energy", "--reference-unit", "kWh")
    assert (round(result["error_percent"], 2), result["reference_kwh"], result["verdict"]) == (0.20, 1287, "conforms")


@pytest.mark.parametrize(
    ("error", "verdict"), [(-1.3, "conforms"), (1.5, "inconclusive"), (-5.4, "inconclusive"), (5.6, "does not conform")]
)
def test_the_three_verdicts(tmp_path, error, verdict):
    result = heatclamp_json("verify", log(tmp_path, error), "--reference", "meter", "--qp", 15)
    # Flow sensor 2 + 0.02, pair 0.5 + 3·3/30, calculator 0.5 + 3/30.
    assert (result["limit_percent"], result["error_u95_percent"]) == pytest.approx((3.42, 2.031), abs=1e-3)
    assert (result["error_percent"], result["verdict"]) == (pytest.approx(error, abs=0.02), verdict)
    assert (result["en"], result["too_short"]) == (pytest.approx(error / math.hypot(3.42, 2.031), abs=0.01), False)


@pytest.mark.parametrize(("flags", "limit"), [(["--class", 3, "--qp", 150], 4.9), (["--qp", 15_000], 6.4)])
def test_the_limit_follows_class_and_load(tmp_path, flags, limit):
    assert heatclamp_json("verify", log(tmp_path), "--reference", "meter", *flags)["limit_percent"] == pytest.approx(
        limit, abs=5e-3
    )


def test_a_coarse_register_over_a_short_time(tmp_path):
    result = heatclamp_json("verify", log(tmp_path, hours=1, step_kwh=100), "--reference", "meter", "--qp", 15)
    assert (result["resolution_kwh"], result["too_short"], result["verdict"]) == (100, True, "inconclusive")
    assert result["error_u95_percent"] == pytest.approx(math.hypot(2.031, 200 * 100 / math.sqrt(6) / 515.18), rel=1e-3)


def test_our_gaps_are_not_held_against_the_meter(tmp_path):
    source = log(tmp_path, skip=range(20, 31))
    by_column = heatclamp_json("verify", source, "--reference", "meter")
    assert (by_column["heat_kwh"], by_column["error_percent"]) == pytest.approx((8 * 515.180, 0), abs=0.05)

    readings = ["--reading", "2026-01-15 00:00=5.000", "--reading", "2026-01-15 10:00=10.152"]
    typed = heatclamp_json("verify", source, *readings, "--reference-unit", "MWh")
    assert (typed["error_percent"], typed["resolution_kwh"]) == pytest.approx((0, 1), abs=0.01)
    assert typed["error_u95_percent"] > 20
    assert typed["verdict"] == "inconclusive"


def test_typed_readings_against_the_sites_store(tmp_path):
    site = make_site(tmp_path, site='timezone = "Europe/Vienna"')
    fill(site, 12 * 3600, step_s=20, load="steady")
    readings = ["--reading", "2026-01-15 02:10=100", "--reading", "2026-01-15 12:10=118,73"]  # 5151.8 kWh is 18.546 GJ
    result = heatclamp_json("verify", "-c", site.path, *readings, "--reference-unit", "GJ")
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
    result = heatclamp_json("verify", "-c", site.path)
    assert (result["resolution_kwh"], result["error_percent"]) == (0.001, pytest.approx(0, abs=10))


def test_a_register_that_goes_back_is_refused(tmp_path):
    source = log(tmp_path)
    source.write_text(source.read_text().replace(",5515\n", ",15\n"))
    assert "goes back from 5429 to 15 kWh" in heatclamp("verify", source, "--reference", "meter", code=2).stderr


def test_a_register_that_is_fetched_only_hourly_is_not_condemned(tmp_path):
    lines = [f"2026-01-15 0{row // 4}:{row % 4 * 15:02},15,90,60,{1003 + row // 4 * 515}" for row in range(8)]
    (tmp_path / "log.csv").write_text("\n".join(["time,flow_m3h,supply,return,meter [kWh]", *lines, ""]))
    result = heatclamp_json("verify", tmp_path / "log.csv", "--reference", "meter")
    assert (result["verdict"], result["too_short"]) == ("inconclusive", True)
