"""A whole site in simulation: its buses, their devices, and a plant behind each point."""

import copy
from typing import Self

from ..common.errors import InputError
from ..devices.link import Access, BusSettings
from ..devices.profile import Profile
from .bus import SimulatedBus
from .device import SimulatedDevice, without_values
from .faults import REHEARSALS
from .live_plant import READING_OF_COLUMN, LivePlant
from .playback import Playback


class Rig:
    """Serves while it is entered with `async with`."""

    def __init__(self, buses: dict[str, BusSettings], devices: dict[str, tuple[str, int, Profile, Access]]) -> None:
        """`devices` gives each one's bus, unit, profile and access."""
        self.devices = {
            name: SimulatedDevice(profile, unit, access) for name, (_, unit, profile, access) in devices.items()
        }
        on_bus: dict[str, list[SimulatedDevice]] = {}
        for name, (bus, *_) in devices.items():
            on_bus.setdefault(bus, []).append(self.devices[name])
        self.buses = {name: SimulatedBus(buses[name], own) for name, own in on_bus.items()}
        self._in_use: dict[str, set[str]] = {}
        self.plants: dict[str, LivePlant] = {}

    def connect(self, point: str, plant: LivePlant, sources: dict[str, tuple[str, str]]) -> None:
        """Put the plant's readings on the device and channel given for each column of `Samples`."""
        self.plants[point] = plant
        shown: dict[str, dict[str, str]] = {}
        for column, (device, channel) in sources.items():
            shown.setdefault(device, {})[channel] = READING_OF_COLUMN[column]
        for name, readings in shown.items():
            device = self.devices[name]
            if not device.feeds:  # a meter also shows what nobody asks for, where the names make it plain
                readings = {own: own for own in plant.readings if own in device.profile.channels} | readings
            device.feeds.append(plant.feed(device.profile, readings))

    def play(self, playback: Playback, sources: dict[str, tuple[str, str]]) -> None:
        """As `connect`, for a recording. What a device would measure beyond that has no value."""
        for name in {device for device, _ in sources.values()}:
            own, columns = (
                self.devices[name],
                {channel: column for column, (device, channel) in sources.items() if device == name},
            )
            own.feeds.append(playback.feed(own.profile, columns))
            used = self._in_use.setdefault(name, set())
            used |= {need for channel in columns for need in own.profile.needs(channel)}
            own.resting = without_values(own.profile, used)

    def rehearse(self, name: str) -> None:
        """One of `REHEARSALS`."""
        _, of_buses, of_devices = REHEARSALS[name]
        for bus in self.buses.values():
            vars(bus.faults).update(of_buses)
        for device in self.devices.values():
            vars(device.faults).update(copy.deepcopy(of_devices))

    async def __aenter__(self) -> Self:
        for name, bus in self.buses.items():
            try:
                await bus.open()
            except InputError as error:
                await self.__aexit__()
                raise InputError(f"buses.{name}.url: {error}") from None
        return self

    async def __aexit__(self, *_: object) -> None:
        for bus in self.buses.values():
            bus.close()
