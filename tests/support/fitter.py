"""A fitter with a phone, in a real browser: his two visits to a customer, with every tap counted."""

import os
import re
import zipfile
from pathlib import Path

from playwright.sync_api import Error

from heatclamp.ui import Translator

PHONE = {"width": 390, "height": 760, "has_touch": True, "is_mobile": True, "timezone_id": "Europe/Vienna"}


class Fitter:
    """Counts what a person does. With SCREENS set to a folder, it keeps a picture of each screen."""

    def __init__(self, page, name, language="en"):
        self.page, self.name, self.t = page, name, Translator(language)
        self.taps = self.typed = self.shots = 0
        page.on("dialog", lambda dialog: dialog.accept())

    def counts(self):
        """Return the taps and the typed fields since the last call."""
        counts, self.taps, self.typed = (self.taps, self.typed), 0, 0
        return counts

    def tap(self, selector):
        self.page.locator(selector).filter(visible=True).first.tap()
        self.taps += 1

    def tap_text(self, key):
        self.tap(f"text='{self.t(key)}'")

    def type(self, field, text):
        self.page.fill(f"[name='{field}']", self.t.localize_numbers(text) if isinstance(text, float) else text)
        self.typed += 1

    def choose(self, field, value):
        self.page.select_option(f"[name='{field}']", value)
        self.taps += 2

    def expect_text(self, text):
        self.page.get_by_text(text).filter(visible=True).first.wait_for()
        assert self.page.evaluate("document.documentElement.scrollWidth") == 390
        if self.t.language == "de":
            assert re.findall(r"\b(the|and|with|is)\b", self.page.inner_text("form")) == []
        if folder := os.environ.get("SCREENS"):
            self.shots += 1
            self.page.wait_for_timeout(500)
            self.page.screenshot(path=Path(folder, f"{self.name}-{self.shots:02}.png"))

    def expect(self, key):
        """Wait for the text with this key, up to its first placeholder."""
        self.expect_text(self.t.raw_text(key).partition("{")[0].strip())

    def next(self, screen):
        self.tap("#next")
        heading = self.page.locator("h1", has_text=self.t(f"screen {screen}"))
        try:
            heading.wait_for()
        except Error:
            raise AssertionError(f"it did not come to {screen}: {self.page.inner_text('body')}") from None
        self.expect(f"screen {screen}")

    def describe_point(self, customer, url=None):
        """Go from the customer's screen to the billing meter's. The address is needed only for a new kit."""
        self.expect("screen customer")
        self.type("customer", customer)
        self.next("meter")
        if url:
            self.type("url", url.removeprefix("tcp://"))
            self.tap("#next")
            self.expect("is flow meter")
        self.next("pipe")
        self.type("outer_diameter_mm", 51.0)
        self.type("wall_mm", 2.3)
        self.next("sensors")
        self.tap_text("choice foil")
        self.next("live")
        self.expect("all well")
        self.next("billing")

    def calibrate(self, kind, **temperatures_c):
        """Do one of the steps that narrow the ±, and return U before and after."""
        self.tap(f"[data-argument={kind}]")
        self.expect(f"how {kind}")
        self.tap("#next")
        self.expect("trial running")
        for field, t_c in temperatures_c.items():
            self.type(field, t_c)
        if temperatures_c:
            self.tap_text("thermometer probe")
        if kind == "pair_zero":
            self.next("remount")
        self.next("narrow")
        return [
            float(text.replace(",", "."))
            for text in re.findall(r"±\s(\S+)\s%", self.page.inner_text(f"#{kind} .sentence"))
        ]

    def write(self, read_meter_kwh=None):
        """Go from the screen of the ± to the end."""
        self.next("names")
        if self.page.locator("#zone").count():
            self.tap("#zone")
        self.next("influx")
        self.next("review")
        if read_meter_kwh:
            self.next("first_reading")
            self.type("energy main", round(read_meter_kwh(), 3))
            self.choose("unit main", "kWh")
        self.next("done")

    def finish(self, folder, read_meter_kwh=None):
        """Go from the last reading to the downloads. Return the verdict's text, and the files by kind."""
        if read_meter_kwh:
            self.type("energy main", round(read_meter_kwh(), 3))
        self.next("verdict")
        self.expect("measured on")
        verdict = self.page.inner_text("#status")
        self.next("finished")
        return verdict, self.download_all(folder)

    def download_all(self, folder):
        files = {}
        for link in self.page.locator("a.download").filter(visible=True).all():
            with self.page.expect_download() as started:
                link.tap()
            self.taps += 1
            path = Path(folder, started.value.suggested_filename)
            started.value.save_as(path)
            files["archive" if zipfile.is_zipfile(path) else path.suffixes[-2][1:]] = path
        return files
