"""The screens on which the billing meter's display is read: once the box measures, and before the campaign ends."""

from datetime import datetime

from ...config import FOREVER_MS, Site, Window, to_epoch_ms
from ...storage.accounting import ShownValue
from ...ui import phrase
from ..campaign_handover import campaign_start_ms
from ..meter_readings import record_reading, stored_readings, usual_unit, withdraw_reading
from .form import FormErrors
from .screen import Screen, Values
from .visit import Visit, now_ms

DISPLAY_UNITS = ("kWh", "MWh", "GJ", "Wh", "MJ", "Gcal")


class _ReadingScreen(Screen):
    """A reading for each of some points. Its time is that at which it was typed."""

    def points(self) -> list[str]:
        """Return the points whose meter is read by eye."""
        raise NotImplementedError

    def fields(self) -> list[str]:
        of_points = (f"{field} {point}" for point in self.points() for field in ("energy", "unit", "volume"))
        return [*of_points, *self.more_fields]

    def view(self) -> Values:
        units = {f"unit {point}": usual_unit(self.site, point) or "" for point in self.points()}
        readings = {point: stored_readings(self.site, point) for point in self.points()}
        return {"texts": units | self.visit.answers, "readings": readings, "units": DISPLAY_UNITS, "site": self.site}

    def _parse(self, field: str, unit: str) -> ShownValue | None:
        if not (text := self.visit.answers.get(field, "").strip()):
            return None
        try:
            # A German keypad has only the comma, and no display separates thousands.
            return ShownValue.parse(text.replace(",", ".") if self.t.language == "de" else text, unit)
        except ValueError:
            raise FormErrors({field: phrase("wrong reading")}) from None

    def _typed_reading(self, point: str) -> tuple[ShownValue, ShownValue | None] | None:
        unit = self.visit.answers.get(f"unit {point}") or usual_unit(self.site, point) or ""
        energy, volume = self._parse(f"energy {point}", unit), self._parse(f"volume {point}", "m3")
        if energy is None and volume:
            raise FormErrors({f"energy {point}": phrase("wrong needed")})
        if energy and unit not in DISPLAY_UNITS:
            raise FormErrors({f"unit {point}": phrase("wrong needed")})
        return energy and (energy, volume)

    def record_readings(self) -> None:
        """Put the typed readings on record, and empty their fields. After a kill, the same are not added twice."""
        visit, site = self.visit, self.site
        for point, typed in [(point, self._typed_reading(point)) for point in self.points()]:
            if typed:
                record_reading(site, point, visit.typed_ms[f"energy {point}"], *typed, now_ms())
                visit.answers |= {f"energy {point}": "", f"volume {point}": ""}

    async def on_next(self) -> None:
        self.record_readings()
        self.advance()


class FirstReadingScreen(_ReadingScreen):
    """The reading at the start."""

    name = "first_reading"
    can_go_back = False

    def points(self) -> list[str]:
        return self.visit.write.points_to_read if self.visit.write else []


class LastReadingScreen(_ReadingScreen):
    """The readings at the end, and those on record."""

    name = "last_reading"
    more_fields = ("taken_off",)

    def points(self) -> list[str]:
        return [name for name, setup in self.site.points.items() if not setup.reference]

    async def on_withdraw(self) -> None:
        """Take back a mistyped reading."""
        number, _, point = self.request.argument.partition(" ")
        if number.isdecimal() and point in self.points():
            withdraw_reading(self.site, point, int(number), now_ms())
            self.visit.go_to(self.name)

    async def on_next(self) -> None:
        end_ms = campaign_window(self.visit, self.site).end_ms
        if end_ms != FOREVER_MS and not (campaign_start_ms(self.site) or 0) < end_ms <= now_ms():
            raise FormErrors({"taken_off": phrase("wrong time")})
        await super().on_next()


def campaign_window(visit: Visit, site: Site) -> Window:
    """Return the time that a campaign's documents are of: all of it, or up to when the kit was taken off."""
    if not (text := visit.answers.get("taken_off")):
        return Window()
    try:
        return Window(end_ms=to_epoch_ms(datetime.fromisoformat(text).replace(tzinfo=site.general.zone)))
    except (ValueError, OverflowError):
        raise FormErrors({"taken_off": phrase("wrong time")}) from None
