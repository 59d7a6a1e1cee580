"""One kit at two customers in a row, with nothing but the phone. A test runs it, and the soak does under systemd."""

import json
import time
import zipfile
from datetime import datetime

import pytest

from heatclamp.models.rounding import format_with_u95

from browser import document_text, open_page
from fitter import PHONE, Fitter
from sites import invoke_json


def register_kwh(rig):
    """Return what the billing meter of the plant room shows now."""
    trace, index = rig.plants["p1"].current_trace()
    return 1000 + float(trace.heat_kwh[index])


def check_documents(files, rig, customer):
    """Check the downloads against the simulator's truth, and return the manifest's figures."""
    with zipfile.ZipFile(files["archive"]) as archive:
        point = json.loads(archive.read("manifest.json"))["points"]["main"]
    start_ms, end_ms = (1000 * datetime.fromisoformat(point[key]).timestamp() for key in ("start", "end"))
    assert point["missing_s"] == 0
    assert point["heat_kwh"] == pytest.approx(rig.plants["p1"].true_heat_kwh(start_ms, end_ms), rel=0.01)
    statement, protocol = document_text(files["statement"]), document_text(files["protocol"])
    heat = format_with_u95(point["heat_kwh"], point["heat_u95_kwh"], "kWh")
    assert heat in statement.replace(",", ".").replace("\xa0", " ")
    assert customer in statement
    assert customer in protocol
    check = invoke_json("verify", files["archive"])
    assert abs(check["error_percent"]) < check["error_u95_percent"]
    return point


def visit_two_customers(link, room, folder, language="en", measures_contact=False):
    """Do both visits for each, and return the taps and typed fields of each visit. The contact takes 3 minutes."""
    url, billing_url, rig = room
    counts = {}
    with open_page(link, **PHONE, locale=language) as page:
        fitter = Fitter(page, f"two-{language}", language)
        fitter.expect("box idle")
        fitter.tap_text("task start")
        fitter.describe_point("Example Dairy", url)
        fitter.type("meter_serial", "4711")
        fitter.type("qp", "15")
        fitter.next("narrow")
        fitter.write(lambda: register_kwh(rig))
        counts["first arrival of the kit"] = fitter.counts()

        time.sleep(8)
        page.goto(link)
        fitter.expect_text("Example Dairy")
        fitter.tap_text("task end")
        fitter.expect("on record")
        verdict, files = fitter.finish(folder, lambda: register_kwh(rig))
        assert fitter.t("leave kit on") in verdict  # a few seconds between two readings by eye prove nothing
        counts["leaving, read by eye"] = fitter.counts()
        check_documents(files, rig, "Example Dairy")

        fitter.tap("#next")
        fitter.expect("box idle")
        fitter.counts()
        fitter.tap_text("task start")
        fitter.describe_point("Example Bakery")
        fitter.tap_text("billing wired")
        fitter.type("meter_url", billing_url)
        fitter.tap("#next")
        fitter.expect("is billing meter")
        fitter.next("narrow")
        rig.devices["clamp1"].faults.raw = {"flow": 0.02}
        before, after = fitter.calibrate("flow_zero")
        assert after < before
        rig.devices["clamp1"].faults.raw = {}
        if measures_contact:
            page.set_default_timeout(240_000)
            before, after = fitter.calibrate("contact", supply_water=90.0, return_water=60.0)
            assert after < before
        fitter.write()
        counts["arrival, wired, with steps that narrow the ±"] = fitter.counts()

        time.sleep(8)
        page.goto(link)
        fitter.tap("[data-argument='change main']")
        fitter.type("address", "Mill Lane 1")
        for screen in ("meter", "pipe", "sensors", "live", "billing", "narrow", "names", "influx", "review", "done"):
            fitter.next(screen)
        counts["changing one answer"] = fitter.counts()

        page.goto(link)
        fitter.expect_text("Example Bakery")
        assert "Dairy" not in page.inner_text("h1")
        fitter.tap_text("task end")
        fitter.expect("meters are wired")
        verdict, files = fitter.finish(folder)
        counts["leaving, wired"] = fitter.counts()
        assert "Dairy" not in document_text(files["statement"])
        assert "4711" not in document_text(files["protocol"])
        check_documents(files, rig, "Example Bakery")
    return counts
