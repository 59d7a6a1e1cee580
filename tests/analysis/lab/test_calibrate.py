import asyncio
import subprocess

import numpy as np
import pytest

from heatclamp.analysis.importers.tables import Worksheet
from heatclamp.analysis.lab import Transmitter, read_transmitter_points
from heatclamp.commissioning.checkup import check_site
from heatclamp.config import load_site
from heatclamp.daemon.outputs.web.views import SlowFigures, live_status
from heatclamp.models import Sensor
from heatclamp.models.instruments.pt100 import resistance_ohm, temperature_c
from heatclamp.models.lab.pair_calibration import PairCalibration, fit_sensor
from heatclamp.simulators.loads import constant_load
from heatclamp.simulators.plant import InstrumentErrors, Plant
from heatclamp.ui import Translator

from browser import open_page
from prerequisites import ROOT, find_program
from sites import fill_store, heatclamp, heatclamp_json, make_site, metering, stored_samples, wait_for_samples

EXAMPLES = ROOT / "examples/calibration"
ANEMOMETER = ["transmitter", EXAMPLES / "anemometer.csv", "--range", 0, 30, "--unit", "m/s"]


def ohm(t_c, r0_ohm=100.0):
    return r0_ohm * (1 + 3.9083e-3 * t_c - 5.775e-7 * t_c**2)


def bath(path, supply_k=0.0, temperatures_c=(40, 60, 80, 100), noise_k=0.0):
    noise = np.random.default_rng(0).normal
    rows = [
        f"{t_c};{ohm(t_c + supply_k + noise(0, noise_k)):.5f};{ohm(t_c + noise(0, noise_k)):.5f}"
        for t_c in temperatures_c * 3
    ]
    path.write_text("\n".join(["Referenz [°C];Vorlauf [Ω];Rücklauf [Ω]", *rows, ""]).replace(".", ","))
    return path


def with_lines(site, lines):
    site.path.write_text(f"{site.path.read_text()}\n{lines}\n")
    return load_site(site.path)


def test_the_fit_finds_a_sensors_coefficients_also_below_zero():
    true, t_c = Sensor(r0_ohm=1000.3, a=3.91e-3, b=-6e-7), np.array([-40.0, 0, 50, 120])
    fitted = fit_sensor(t_c, resistance_ohm(t_c, true))
    assert fitted.r0_ohm == pytest.approx(1000.3, rel=1e-8)
    assert fitted.a == pytest.approx(3.91e-3, rel=1e-8)
    assert fitted.b == pytest.approx(-6e-7, rel=1e-8)


def test_the_stated_uncertainty_of_delta_t_is_its_scatter_over_many_calibrations():
    random, errors_k, stated_k = np.random.default_rng(1), [], []
    t_c = np.repeat([20.0, 45, 70, 95], 5)
    for _ in range(600):
        actual_c = t_c + np.repeat(random.normal(0, 0.01, 4), 5) + random.normal(0, 0.01, 20)  # the reference; the bath
        r_ohm = ohm(actual_c + random.normal(0, 0.008, (2, 20)) + [[random.normal(0, 0.005)], [0]])
        pair = PairCalibration(t_c, r_ohm, (fit_sensor(t_c, r_ohm[0]), fit_sensor(t_c, r_ohm[1])), 0.01, 0.005, 0)
        errors_k.append(temperature_c([ohm(90)], pair.sensors[0]) - temperature_c([ohm(60)], pair.sensors[1]) - 30)
        stated_k.append(pair.u_delta_t_k(np.array([90.0]), np.array([60.0])))
    assert np.mean(stated_k) == pytest.approx(np.std(errors_k), rel=0.1)


def test_the_full_circle(tmp_path):
    site = make_site(tmp_path)
    trace = fill_store(
        site, 1800, plant=Plant(site.points["p1"].settings, constant_load(1, 90, 85), InstrumentErrors(supply_k=0.15))
    )
    printed = heatclamp("calibrate", "pair", bath(tmp_path / "bath.csv", 0.15, noise_k=0.003), "--point", "p1").stdout
    site = with_lines(site, printed[printed.index("# For the site file") :])
    result = heatclamp_json("replay", site.state_dir, "-c", site.path)
    assert result["stored"]["heat_kwh"] / trace.heat_kwh[-1] == pytest.approx(1.03, abs=0.001)
    assert result["heat_kwh"] == pytest.approx(trace.heat_kwh[-1], rel=0.002)
    assert result["heat_u95_kwh"] / result["heat_kwh"] < 0.022  # from 2.36 %


@pytest.mark.parametrize(("change_k", "is_within"), [(0.009, True), (-0.011, False)])
def test_drift_against_the_band(tmp_path, change_k, is_within):
    drift = heatclamp_json("calibrate", "pair", bath(tmp_path / "1", 0.15), bath(tmp_path / "2", 0.15 + change_k))[
        "drift"
    ]
    assert drift["change_percent"] == pytest.approx(100 * change_k / 5, abs=0.002)
    assert drift["within_band"] == is_within


def test_bad_bath_tables(tmp_path):
    assert "has 2 bath points" in heatclamp("calibrate", "pair", bath(tmp_path / "b", 0, (40, 40.5, 80)), code=2).stderr
    text = bath(tmp_path / "b").read_text()
    (tmp_path / "b").write_text(text.replace("60;123,", "60;12,", 1))
    assert "line 3: r_supply fits no platinum sensor" in heatclamp("calibrate", "pair", tmp_path / "b", code=2).stderr


@pytest.mark.parametrize(
    ("of", "load", "offset", "built"),
    [
        ("flow", constant_load(0, 70, 50), 0.12, {"flow_meter": {"zero_offset_m3h": 0.12}}),
        ("pair", constant_load(1, 70, 70), 0.15, {"supply_sensor": {"offset_k": 0.15}}),
    ],
)
def test_zero_replaces_the_offset_in_force(tmp_path, of, load, offset, built):
    site = make_site(
        tmp_path, point="flow_meter = { zero_offset_m3h = 0.05, cutoff_m3h = 0.3 }\nsupply_sensor.offset_k = 0.05"
    )
    fill_store(site, 600, plant=Plant(site.points["p1"].settings.replace(**built), load))
    result = heatclamp_json("calibrate", "zero", site.state_dir, "--of", of)
    assert result["offset"] == pytest.approx(offset, abs=0.001)
    assert result["warnings"] == []
    (table,) = built
    assert getattr(with_lines(make_site(tmp_path), result["site_lines"]).points["p1"].settings, table).model_dump(
        exclude_unset=True, exclude={"zeroed_at_c", "zeroed_u_k", "zero_stability_m_s"}
    ) == pytest.approx(built[table], abs=0.001)
    other = {"flow": "pair", "pair": "flow"}[of]
    assert "too much for an offset" in heatclamp("calibrate", "zero", site.state_dir, "--of", other, code=2).stderr


def test_zero_passes_on_the_warnings_about_a_log(tmp_path):
    rows = [f"2026-01-15 08:{minute:02}:00,{0.12 + minute % 2 / 1000:.3f},70.0,50.0" for minute in range(40)]
    (tmp_path / "log.csv").write_text("\n".join(["time,flow (m3/h),supply (°C),return (°C)", *rows, ""]))
    result = heatclamp_json("calibrate", "zero", tmp_path / "log.csv", "--of", "flow", "--flow-unit", "l/min")
    assert "says m3/h, but --flow-unit says l/min" in " ".join(result["warnings"])


@pytest.mark.parametrize("marks", [";.", ";,", "\t."])
def test_three_decimals_everywhere_are_no_thousands(tmp_path, marks):
    (tmp_path / "t").write_text((EXAMPLES / "anemometer.csv").read_text().translate(str.maketrans(",.", marks)))
    sheet, item = Worksheet(tmp_path / "t"), Transmitter("4-20ma", (0, 30), "m/s", None, "a.b", "in1")
    assert read_transmitter_points(sheet, item, (0.09, 0), None)[0].error == pytest.approx(5.4324 / 16 * 30 - 10.005)


def test_the_published_transmitter():
    result = heatclamp_json("calibrate", *ANEMOMETER, "--reference-budget", EXAMPLES / "pitot.toml", "--permitted", 0.5)
    (point,) = result["points"]
    assert round(point["u95"], 3) == 0.124
    assert round(100 * point["reference_u95"] / 2 / 10.005, 2) == 0.46
    assert result["warnings"][1:] == []
    assert point["error"] == pytest.approx(5.4324 / 16 * 30 - 10.005)
    coarse = heatclamp_json("calibrate", *ANEMOMETER, "--reference-u95", "0.92%", "--permitted", 0.25)
    assert "too coarse" in coarse["warnings"][0]
    assert "uncertainty once" in heatclamp("calibrate", *ANEMOMETER, code=2).stderr


async def test_a_transmitters_lines_correct_its_channel_and_show_when_overdue(tmp_path):
    (tmp_path / "t.csv").write_text("reference,U,output1,output2\n10,0.02,9.60,9.60\n20,0.04,15.20,15.20\n")  # 5 % high
    (tmp_path / "d.toml").write_text('number = "<K-7>"\ndate = 2024-02-29')
    flags = ["--range", 0, 30, "--unit", "m³/h", "--channel", "ai.q", "--point", "p1", "--details", tmp_path / "d.toml"]
    result = heatclamp_json("calibrate", "transmitter", tmp_path / "t.csv", *flags, "--resolution", 0.01)
    assert result["points"][0]["u95"] == pytest.approx(2 * np.hypot(0.01, 1.875 * 0.01 / 12**0.5))
    site = make_site(tmp_path, more='[devices.ai]\nbus = "field"\nprofile = "waveshare_8ch"\nunit = 2')
    site.path.write_text(site.path.read_text().replace("clamp1.flow", "ai.q"))
    async with metering(site := with_lines(site, result["site_lines"])) as (rig, daemon):
        rig.devices["ai"].faults.raw = {"in1": 12_400}  # 15.75 indicated
        await wait_for_samples(site, 3)
        shown, findings = (
            live_status(daemon.snapshot(), SlowFigures(), Translator("en"))["points"]["p1"]["calibrations"],
            (await check_site(site)).findings,
        )
    assert stored_samples(site)[-1]["flow_m3h"] == pytest.approx(15)
    overdue = "the ai.q's calibration <K-7> was due on 2025-02-28, and is overdue"
    assert [alarm["text"] for alarm in shown] == [overdue]
    assert ("warning", "point p1", f"{overdue}. Recalibrate it") in findings
    await asyncio.to_thread(heatclamp, "report", "-c", site.path, "-o", tmp_path / "r.html")
    assert "&lt;K-7&gt;</td><td>2025-02-28, overdue" in (tmp_path / "r.html").read_text()


def test_the_printed_certificate(tmp_path):
    flags = ["--details", EXAMPLES / "details.toml", "--certificate", tmp_path / "c.html"]
    assert (
        heatclamp_json("calibrate", "pair", bath(tmp_path / "b", 0.15, tuple(range(10, 150, 5))), *flags)["warnings"]
        == []
    )
    with open_page((tmp_path / "c.html").as_uri()) as page:
        page.pdf(path=tmp_path / "c.pdf", prefer_css_page_size=True)
    *pages, _ = subprocess.check_output(
        [find_program("pdftotext"), "-layout", tmp_path / "c.pdf", "-"], text=True
    ).split("\f")
    assert len(pages) > 1
    for number, text in enumerate(pages, 1):
        assert f"Page {number} of {len(pages)}" in text
        assert "EXAMPLE-001" in text
    for expected in (
        "of the laboratory",
        "of the customer",
        "serial numbers",
        "2026-01-08",
        "2027-01-08",
        "who issued",
        "22 °C",
        "0.150",
        "Name and function",
        "copied only whole",
    ):
        assert expected in " ".join(" ".join(pages).split())
