"""A whole site in simulation: its buses, their devices, and a plant behind each point."""

from typing import Self

from ..devices.link import BusSettings
from ..devices.profile import Profile
from ..devices.toml_files import InputError
from .device import SimulatedDevice
from .live import READING_OF_COLUMN, LivePlant
from .playback import Playback
from .wire import SimulatedBus


class Rig:
    """Serves while it is entered with `async with`."""

    def __init__(self, buses: dict[str, BusSettings], devices: dict[str, tuple[str, int, Profile]]) -> None:
        """`devices` gives each one's bus, unit and profile."""
        self.devices = {name: SimulatedDevice(profile, unit) for name, (_, unit, profile) in devices.items()}
        on_bus: dict[str, list[SimulatedDevice]] = {}
        for name, (bus, _, _) in devices.items():
            on_bus.setdefault(bus, []).append(self.devices[name])
        self.buses = {name: SimulatedBus(buses[name], own) for name, own in on_bus.items()}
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
        """As `connect`, for a recording."""
        for name in {device for device, _ in sources.values()}:
            columns = {channel: column for column, (device, channel) in sources.items() if device == name}
            self.devices[name].feeds.append(playback.feed(self.devices[name].profile, columns))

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
