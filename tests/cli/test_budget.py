import pytest

from sites import fill_store, heatclamp, heatclamp_json, latest_block, make_site


@pytest.mark.parametrize(
    ("flags", "u95_percent"),
    [
        ([], 2.351),
        (["--delta-t", 2], 4.282),
        (["--delta-t", 30, "--straight-run", 20], 2.851),
        (["--delta-t", -5], 2.351),
    ],
)
def test_the_flags_move_the_reference_case(flags, u95_percent):
    result = heatclamp_json("budget", *flags)
    assert result["u95_percent"] == pytest.approx(u95_percent, abs=1e-3)
    assert result["u95"] == pytest.approx(abs(result["value"]) * u95_percent / 100, rel=1e-3)
    assert sum(term["u_percent"] ** 2 for term in result["terms"]) == pytest.approx((u95_percent / 2) ** 2, rel=1e-3)


def test_the_printed_budget():
    output = heatclamp("budget", "--monte-carlo", "--trials", 20_000).stdout
    (row,) = [line.split() for line in output.splitlines() if line.startswith("hydraulic")]
    assert row[:6] == ["hydraulic", "rectangular", "0.577", "0.4896", "24.1%", "published"]
    assert "P = 84.8 ± 2.0 kW, U = 2.35 % (k = 2)" in output
    assert "Monte Carlo, 20000 trials" in output
    assert "to 2.06 % (by 0.29)  Calibrate the sensor pair" in output  # 2·√(1.3818 − 0.6² + 0.2²)


def test_a_points_budget_is_that_of_its_latest_sample(tmp_path):
    site = make_site(tmp_path, points=2, point="straight_run_d = 20")
    assert heatclamp_json("budget", "-c", site.path, "--point", "p1")["u95_percent"] == pytest.approx(3.087, abs=0.03)
    fill_store(site, 5)
    result, last = (
        heatclamp_json("budget", "-c", site.path, "--point", "p1"),
        latest_block(site).latest_values["sample"],
    )
    # less its lag
    assert result["value"] == pytest.approx(last["power_kw"], rel=0.01)
    assert result["u95"] == pytest.approx(last["power_u95_kw"], rel=0.01)
    assert "give --point" in heatclamp("budget", "-c", site.path, code=2).stderr


@pytest.mark.parametrize("flag", ["--flow", "--delta-t"])
def test_no_power_has_no_relative_uncertainty(flag):
    result = heatclamp_json("budget", flag, 0)
    assert result["value"] == pytest.approx(0, abs=1e-9)
    assert result["u95_percent"] is None
    assert "P = " in heatclamp("budget", flag, 0).stdout


@pytest.mark.parametrize(
    ("flags", "word"),
    [(["--delta-t", 95], "ice or steam"), (["--flow", 1e12], "more than the pipe"), (["--delta-t", "nan"], "finite")],
)
def test_impossible_operating_points(flags, word):
    assert word in heatclamp("budget", *flags, code=2).stderr
