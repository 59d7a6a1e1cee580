"""The screens that find a device on a port: the flow meter, and a billing meter that is wired."""

from typing import ClassVar, NamedTuple

from ...config.answers import Answers
from ...devices.link import parse_url, port_of
from ...devices.probe import FoundDevice
from ...devices.profile import load_profile
from ...ui import phrase
from ..interview import energy_register, temperature_inputs
from .addresses import serial_ports
from .bus_session import Search
from .form import FormErrors, field_text
from .screen import POLL_S, FormScreen, Values


class Candidate(NamedTuple):
    """A device that a search has found, and the roles that it could have."""

    device: FoundDevice
    profile: str = ""
    title: str | None = None  # None if no profile fits
    is_clamp_on: bool = False
    has_temperatures: bool = False
    has_register: bool = False
    used_by: str | None = None  # the other point that has it already

    @property
    def order(self) -> str:
        """The order of its bytes, if that is not the profile's."""
        best = self.device.guesses[0]
        return "" if best.is_own_order else best.order


class SearchScreen(FormScreen):
    """A screen with an address, and a search at it. A result counts only as long as that address stays."""

    url_field: ClassVar[str]

    @property
    def search(self) -> Search | None:
        """The search at the address that is typed now, if there was one."""
        search = self.box.bus.search
        try:
            return search if search and search.url == self.form.parse(self.url_field) else None
        except FormErrors:
            return None

    def candidates(self) -> list[Candidate]:
        """Return what the search has found."""
        return list(map(self._describe, self.search.devices)) if self.search else []

    def _describe(self, device: FoundDevice) -> Candidate:
        if not device.guesses:
            return Candidate(device)
        name = device.guesses[0].profile
        profile = load_profile(name)
        has_flow = any(channel.quantity in ("flow", "mass flow") for channel in profile.channels.values())
        used_by, is_reference = self._present_use(device)
        # An inline heat meter reports a flow too, but only such meters speak anything but Modbus here.
        is_clamp_on = has_flow and device.protocol == "modbus" and not is_reference
        has_register = energy_register(profile) is not None
        return Candidate(
            device, name, profile.name, is_clamp_on, bool(temperature_inputs(profile)), has_register, used_by
        )

    def _present_use(self, device: FoundDevice) -> tuple[str | None, bool]:
        """Return any other point that reads this device, and whether it is a billing meter in the site file."""
        site = self.form.old_site
        if not site or self.visit.task == "start":
            return None, False
        for name, settings in site.devices.items():
            is_same_port = port_of(site.buses[settings.bus].url) == port_of(device.url)
            if is_same_port and (settings.unit, site.profiles[name].protocol) == (device.unit, device.protocol):
                users = site.points_of_device(name)
                others = None if self.visit.point in users else next(iter(users), None)
                return others, bool(users) and all(name not in site.points[point].fields for point in users)
        return None, False

    def candidate(self) -> Candidate | None:
        """Return the device whose button was tapped."""
        return {str(index): candidate for index, candidate in enumerate(self.candidates())}.get(self.request.argument)

    def view(self) -> Values:
        search = self.search
        is_running = search and not search.is_evaluated
        values = {"search": search, "candidates": self.candidates(), "ports": serial_ports()}
        return super().view() | values | ({"poll_s": POLL_S} if is_running else {})

    async def on_search(self) -> None:
        """Start a search, unless one is running at this address."""
        url = self.form.parse(self.url_field)
        if not (self.search and not self.search.is_done):
            await self.box.bus.start_search(url, self.daemon_state_dir)

    async def on_stop(self) -> None:
        """End the search."""
        await self.box.bus.release()

    async def on_poll(self) -> None:
        if (search := self.search) and search.is_done and not search.is_evaluated:
            search.is_evaluated = True
            self.choose_if_plain(self.candidates())
            self.visit.go_to(self.name)

    def choose_if_plain(self, candidates: list[Candidate]) -> None:
        """Take a device of the search if there can be no doubt that it is the one meant."""

    def _found_url(self, field: str, device: FoundDevice) -> str:
        """Return a device's URL, spelled as in the file if that says the same. The search stays valid under it."""
        initial = self.form.initial[field]
        url = initial if initial and parse_url(initial) == parse_url(device.url) else device.url
        if field == self.url_field and self.box.bus.search:
            self.box.bus.search.url = url
        return url

    def use_as_billing_meter(self, candidate: Candidate) -> None:
        """Fill in the fields of a wired billing meter."""
        device = candidate.device
        needs_secondary = sum(other.device.unit == device.unit for other in self.candidates()) > 1 or device.unit > 250
        self.visit.billing_meter_url = url = self._found_url("meter_url", device)
        self.visit.answers |= {
            "billing": "wired",
            "meter_url": url,
            "meter_profile": candidate.profile,
            "meter_address": str(device.unit),
            "meter_secondary": field_text(needs_secondary and device.secondary),
            "meter_framing": device.framing or "",
            "meter_order": candidate.order,
            "meter_wake": field_text(device.wake),
        }
        if device.secondary and not self.form.texts["meter_serial"]:
            self.visit.answers["meter_serial"] = device.secondary[:8]


class MeterScreen(SearchScreen):
    """Where the flow meter is, and of which kind."""

    name = "meter"
    url_field = "url"
    more_fields = ("by_hand", "is_other_flow_meter")

    def choose_if_plain(self, candidates: list[Candidate]) -> None:
        """Take the only free flow meter, unless that would replace the one that the point has."""
        meters = [candidate for candidate in candidates if candidate.is_clamp_on and not candidate.used_by]
        if self.form.has_meter:
            meters = [candidate for candidate in meters if self._is_in_file(candidate)]
        if len(meters) == 1:
            self._use_as_flow_meter(meters[0])

    def _is_in_file(self, candidate: Candidate) -> bool:
        initial = self.form.initial
        is_same_port = port_of(initial["url"]) == port_of(candidate.device.url)
        is_same_unit = initial["unit"] == str(candidate.device.unit)
        return is_same_port and is_same_unit and initial["profile"] == candidate.profile

    def _use_as_flow_meter(self, candidate: Candidate) -> None:
        device, initial = candidate.device, self.form.initial
        modules = [
            other
            for other in self.candidates()
            if other.has_temperatures and not (other.is_clamp_on or other.has_register)
        ]
        url = self._found_url("url", device)
        keeps_framing = (
            self.form.has_meter
            and device.framing == Answers(url=url, framing=initial["framing"] or None).effective_framing
        )
        self.visit.flow_meter_url = url
        self.visit.answers |= {
            "url": url,
            "profile": candidate.profile,
            "unit": str(device.unit),
            "order": candidate.order,
        }
        self.visit.answers["framing"] = initial["framing"] if keeps_framing else device.framing or ""
        if modules and not candidate.has_temperatures and not initial["temperature_profile"]:
            self.visit.answers |= {
                "temperature_profile": modules[0].profile,
                "temperature_unit": str(modules[0].device.unit),
            }

    @property
    def _known_url(self) -> str:
        """The address at which a flow meter is known to be."""
        return self.visit.flow_meter_url or self.form.initial["url"]

    def view(self) -> Values:
        texts = self.form.texts
        return super().view() | {"has_choice": texts["url"] == self._known_url, "had_meter": self.form.has_meter}

    async def on_flow_meter(self) -> None:
        """Take a device that was found as the flow meter."""
        if (candidate := self.candidate()) and candidate.is_clamp_on:
            self._use_as_flow_meter(candidate)
            self.visit.go_to(self.name)

    async def on_billing_meter(self) -> None:
        """Take a device that was found as the billing meter, and put the flow meter's address back."""
        if (candidate := self.candidate()) and candidate.has_register:
            self.use_as_billing_meter(candidate)
            if not any(other.is_clamp_on and other != candidate for other in self.candidates()):
                self.visit.answers["url"] = self._known_url
            self.visit.go_to(self.name)

    async def on_next(self) -> None:
        """Move on, but first search a new address, unless the meter was entered by hand."""
        texts = self.form.texts
        if texts.get("by_hand") or (texts["url"] and texts["url"] == self._known_url):
            await super().on_next()
            self.visit.flow_meter_url = texts["url"]
        elif any(candidate.is_clamp_on for candidate in self.candidates()):
            raise FormErrors({"url": phrase("wrong none chosen")})
        else:
            await self.on_search()


class BillingScreen(SearchScreen):
    """The billing meter: its plate, and whether it is wired or read by eye."""

    name = "billing"
    url_field = "meter_url"
    more_fields = ("billing",)

    def choose_if_plain(self, candidates: list[Candidate]) -> None:
        meters = [
            candidate
            for candidate in candidates
            if candidate.has_register and not (candidate.is_clamp_on or candidate.used_by)
        ]
        if len(meters) == 1:
            self.use_as_billing_meter(meters[0])

    async def on_billing_meter(self) -> None:
        """Take a device that was found as the billing meter."""
        if (candidate := self.candidate()) and candidate.has_register:
            self.use_as_billing_meter(candidate)
            self.visit.go_to(self.name)

    async def on_next(self) -> None:
        texts = self.form.texts
        is_known = texts["meter_url"] in (self.visit.billing_meter_url, self.form.initial["meter_url"])
        is_entered_by_hand = "meter_profile" in self.visit.typed_ms
        if texts["billing"] == "wired" and not (texts["meter_profile"] and (is_known or is_entered_by_hand)):
            await self.on_search()
        else:
            await super().on_next()
