"""The screens that ask about the customer, the pipe, the sensors, the names and InfluxDB."""

import secrets
from contextlib import closing, suppress
from typing import NamedTuple

from pydantic import SecretStr

from ...config import InfluxSettings, Site
from ...config.state_directory import is_daemon_running
from ...daemon.clock import Clock
from ...daemon.outputs.influx.bucket_check import check_bucket
from ...models.assessment.premises import unstated_premises
from ...models.materials.pipe import CORRODING_MATERIALS
from ...models.materials.steel_tube import NOMINAL_SIZES, tube_diameter_tolerance_mm
from ...storage.influx import InfluxClient, InfluxUnavailable, probe_line
from ...ui import phrase
from ..campaign_handover import file_stem, has_campaign
from ..meter_readings import valid_readings
from .form import FormErrors
from .live_values import live_values
from .screen import POLL_S, FormScreen, Values
from .visit import now_ms

MAX_CLOCK_ERROR_S = 30.0
_INFLUX_TIMEOUT_S = 8.0
_INFLUX_CAUSES = {0: "address", 401: "token", 403: "token", 404: "bucket"}  # by the status of HTTP


class CustomerScreen(FormScreen):
    """The screen that asks for whom the box measures."""

    name = "customer"

    @property
    def _kit_points(self) -> list[str]:
        """The points of a kit that has several, at the start of a campaign."""
        site = self.box.load_site()
        return list(site.points) if site and self.visit.task == "start" and len(site.points) > 1 else []

    def fields(self) -> list[str]:
        return [*super().fields(), *(f"{field} {point}" for point in self._kit_points for field in ("uses", "name"))]

    def view(self) -> Values:
        if not (points := self._kit_points):
            return super().view() | {"kit_points": []}
        # The form cannot be built while the points are wrong, and a new campaign's other fields begin empty anyway.
        texts = dict.fromkeys(self.fields(), "") | {f"uses {point}": "true" for point in points}
        return {
            "texts": texts | {f"name {point}": point for point in points} | self.visit.answers,
            "kit_points": points,
        }

    async def on_next(self) -> None:
        for field in super().fields():
            if self.form.is_changed(field):
                self.form.parse(field)
        visit = self.visit
        if visit.task == "start" and "name" not in visit.typed_ms:
            # Once chosen, the default must stay the same from request to request.
            stem = file_stem(self.form.texts["customer"])
            visit.answers["name"] = f"{stem}-{secrets.token_hex(2)}"
        self.advance()


class _PremiseScreen(FormScreen):
    """A screen with fields that the file may leave out, which then say what is in force in their place."""

    def view(self) -> Values:
        site, point = (self.form.old_site, self.visit.point) if self.visit.task == "change" else (None, None)
        with suppress(FormErrors):
            _, site, point = self.form.build("pipe" if self.visit.task == "change" else "meter")
        in_force = {}
        if site and point:
            premises = unstated_premises(site.points[point].installation)
            # A new mounting gets cautious values for all that is not said of it.
            kept = (premise for premise in premises if self.visit.task == "change" or not premise.is_about_mounting)
            in_force = {premise.key.rpartition(".")[2]: premise.published for premise in kept}
            if self.visit.task == "change" and (pipe := site.points[point].settings.flow_pipe):
                in_force["diameter_tolerance_mm"] = f"{pipe.diameter_tolerance_mm:g}"
        settings = site.points[point].settings if site and point and self.visit.task == "change" else None
        if settings and settings.ambient_channel:
            in_force["ambient_c"] = settings.ambient_channel
        return super().view() | {"in_force": in_force, "settings": settings}


class PipeScreen(_PremiseScreen):
    """The pipe, and where the transducers are on it."""

    name = "pipe"

    def view(self) -> Values:
        sizes = {dn: (*size_mm, tube_diameter_tolerance_mm(size_mm[0])) for dn, size_mm in NOMINAL_SIZES.items()}
        return super().view() | {"sizes": sizes, "corroding": " ".join(CORRODING_MATERIALS)}


class SensorsScreen(_PremiseScreen):
    """How the temperature sensors sit."""

    name = "sensors"


class LiveScreen(FormScreen):
    """Live readings, by which to align the transducers. They interrupt the metering only on request."""

    name = "live"

    @property
    def _would_interrupt(self) -> bool:
        state_dir = self.daemon_state_dir
        return self.visit.task == "change" and bool(state_dir and is_daemon_running(state_dir))

    @property
    def _is_watching(self) -> bool:
        return bool(self.box.bus.live) or not self._would_interrupt

    def view(self) -> Values:
        live = self.box.bus.live
        values = {
            "live": live and live_values(live.setup, live.reading, live.sample, self.t),
            "details": live.errors if live else [],
            "would_interrupt": self._would_interrupt,
        }
        return super().view() | values | ({"poll_s": POLL_S} if self._is_watching else {})

    async def on_watch(self) -> None:
        """Read the point, and note its load for the U that later screens show."""
        _, site, point = self.form.build(self.name)
        sample = (await self.box.bus.read_live(site, point, self.daemon_state_dir)).sample
        if sample and sample["power_kw"]:
            self.visit.load = sample["flow_m3h"], sample["t_supply_c"], sample["t_return_c"]

    async def on_poll(self) -> None:
        if self._is_watching:
            await self.on_watch()


class NamesScreen(FormScreen):
    """The names of the site and the point, and the box's time."""

    name = "names"

    def view(self) -> Values:
        values = {"clock_error_s": clock_error_s(self.request.now_ms), "has_confirmed_clock": Clock().is_confirmed()}
        is_running = self.visit.task == "change" and has_campaign(self.site)
        return super().view() | values | {"phone_zone": self.request.zone, "has_campaign": is_running}

    async def on_next(self) -> None:
        """Move on, unless a new name would part the billing meter's first reading from its last."""
        renamed = [field for field in ("name", "point") if self.form.is_changed(field)]
        if renamed and self.visit.task == "change":
            points = self.site.points if "name" in renamed else [self.visit.point or ""]
            if any(valid_readings(self.site, point) for point in points):
                raise FormErrors({renamed[0]: phrase("wrong renamed")})
        await super().on_next()


def clock_error_s(phone_ms: int | None) -> float:
    """Return by how much the box's clock is ahead of the phone's, or 0 if that is too little to matter."""
    error_s = (now_ms() - phone_ms) / 1000 if phone_ms else 0.0
    return error_s if abs(error_s) > MAX_CLOCK_ERROR_S else 0.0


class InfluxTest(NamedTuple):
    """What a test of InfluxDB has found."""

    level: str  # good, warn or bad
    cause: str | None  # of a failure: address, token or bucket
    details: list[str]


class InfluxScreen(FormScreen):
    """Where the results are sent. A test's result counts only as long as the answers stay."""

    name = "influx"
    more_fields = ("token",)

    @property
    def _job_key(self) -> tuple[str, ...]:
        return self.name, self.visit.revision, *(self.form.texts.get(field, "") for field in self.fields())

    def view(self) -> Values:
        job, old_site = self.box.find_job(self._job_key), self.form.old_site
        has_stored_token = bool(old_site and old_site.influx and old_site.influx.token)
        values: Values = {
            "has_token": has_stored_token or bool(self.visit.answers.get("token")),
            "is_token_untested": has_stored_token
            and self.form.is_changed("influx_url")
            and not self.form.texts.get("token"),
            "test": job.result() if job and job.done() else None,
        }
        return super().view() | values | ({"poll_s": POLL_S} if job and not job.done() else {})

    async def on_test(self) -> None:
        """Start a test. A stored token is sent only to the address that it was stored for."""
        _, site, _ = self.form.build(self.name)
        if site.influx is None:
            raise FormErrors({"influx_url": phrase("wrong needed")})
        token = SecretStr(self.form.influx_token())
        stored = self.form.old_site and self.form.old_site.influx
        if not token and stored and stored.url == site.influx.url:
            token = stored.token
        settings = site.influx.model_copy(update={"token": token, "timeout_s": _INFLUX_TIMEOUT_S})
        self.visit.go_to(self.name)
        self.box.start_job(self._job_key, lambda: _test_influx(site, settings))


def _test_influx(site: Site, settings: InfluxSettings) -> InfluxTest:
    try:
        with closing(InfluxClient(settings)) as influx:
            influx.write([probe_line(site.general.name)])
    except InfluxUnavailable as error:
        return InfluxTest("bad", _INFLUX_CAUSES.get(error.status), [str(error)])
    findings = [(level, text) for level, text in check_bucket(site, settings) if level != "ok"]
    levels = {level for level, _ in findings}
    level = "bad" if "failure" in levels else "warn" if levels else "good"
    return InfluxTest(level, None, [text for _, text in findings])
