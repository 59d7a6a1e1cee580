"""A whole site in simulation: its buses, their devices, and a plant behind each point."""

import copy
from collections.abc import Mapping
from typing import Self

from ..common.errors import InputError
from ..devices.link import BusSettings, DeviceAccess
from ..devices.profile import Profile
from .bus import SimulatedBus
from .device import SimulatedDevice, idle_without_unused
from .faults import FAULT_PRESETS
from .live_plant import READING_OF_COLUMN, LivePlant
from .playback import Playback


class Rig:
    """The simulated buses, devices and plants of a site. It serves while it is entered with `async with`."""

    def __init__(
        self, buses: dict[str, BusSettings], devices: Mapping[str, tuple[str, int, Profile, DeviceAccess]]
    ) -> None:
        """`devices` gives each one's bus, unit, profile and access."""
        self.devices = {
            name: SimulatedDevice(profile, unit, access) for name, (_, unit, profile, access) in devices.items()
        }
        devices_by_bus: dict[str, list[SimulatedDevice]] = {}
        for name, (bus, *_) in devices.items():
            devices_by_bus.setdefault(bus, []).append(self.devices[name])
        self.buses = {name: SimulatedBus(buses[name], bus_devices) for name, bus_devices in devices_by_bus.items()}
        self._in_use: dict[str, set[str]] = {}
        self.plants: dict[str, LivePlant] = {}

    def connect(self, point: str, plant: LivePlant, sources: dict[str, tuple[str, str]]) -> None:
        """Put the plant's readings on the device and channel given for each column of `Samples`."""
        self.plants[point] = plant
        readings_by_device: dict[str, dict[str, str]] = {}
        for column, (device, channel) in sources.items():
            readings_by_device.setdefault(device, {})[channel] = READING_OF_COLUMN[column]
        for name, readings in readings_by_device.items():
            device = self.devices[name]
            if not device.feeds:  # a meter also shows what nobody asks for, where the names make it plain
                readings = {
                    reading: reading for reading in plant.reading_names if reading in device.profile.channels
                } | readings
            device.feeds.append(plant.make_feed(device.profile, readings))

    def play(self, playback: Playback, sources: dict[str, tuple[str, str]]) -> None:
        """Do as `connect` does, for a recording. What a device would measure beyond the recording has no value."""
        for name in {source for source, _ in sources.values()}:
            device = self.devices[name]
            columns = {channel: column for column, (source, channel) in sources.items() if source == name}
            device.feeds.append(playback.make_feed(device.profile, columns))
            used = self._in_use.setdefault(name, set())
            used |= {needed for channel in columns for needed in device.profile.required_channels(channel)}
            device.idle_values = idle_without_unused(device.profile, used)

    def apply_fault_preset(self, name: str) -> None:
        """Give every bus and device the faults of this entry of `FAULT_PRESETS`."""
        _, bus_faults, device_faults = FAULT_PRESETS[name]
        for bus in self.buses.values():
            vars(bus.faults).update(bus_faults)
        for device in self.devices.values():
            vars(device.faults).update(copy.deepcopy(device_faults))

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
