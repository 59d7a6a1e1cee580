from typing import TYPE_CHECKING, Annotated

import typer

from .common import DurationOption, SeedOption, SiteOption, on_stop_signal, say

if TYPE_CHECKING:
    from ..daemon.site import Site
    from ..simulators.plant import Flaws
    from ..simulators.rig import Rig

LoadOption = Annotated[str, typer.Option("--load", metavar="NAME", help="steady, day, dryer or pump-stops.")]


def simulate(
    config: SiteOption, load: LoadOption = "steady", seed: SeedOption = 0, duration: DurationOption = None
) -> None:
    """Serve the devices that a site file names, on loopback ports or pseudo-terminals.

    Example: heatclamp simulate -c site.toml --load dryer
    """
    import asyncio

    from ..daemon.inputs import InputError
    from ..daemon.site import load_site

    site = load_site(config)
    rig = simulated(site, load, seed)

    async def serve() -> None:
        stopping = asyncio.Event()
        on_stop_signal(stopping.set)
        if duration is not None:
            asyncio.get_running_loop().call_later(duration, stopping.set)
        async with rig:
            for bus in rig.buses:
                devices = [f"{name} (unit {one.unit})" for name, one in site.devices.items() if one.bus == bus]
                say(f"Serving {', '.join(devices)} on {site.buses[bus].url}")
            await stopping.wait()

    try:
        asyncio.run(serve())
    except InputError as error:
        raise InputError(f"{config}: {error}") from None


def empty_rig(site: "Site") -> "Rig":
    from ..simulators.rig import Rig

    return Rig(site.buses, {name: (one.bus, one.unit, site.profiles[name]) for name, one in site.devices.items()})


def simulated(site: "Site", load: str, seed: int = 0, flaws: "Flaws | None" = None, keep_truth: bool = False) -> "Rig":
    """A plant behind each point, built just as the site file describes it."""
    import time

    from ..daemon.calendar import period
    from ..daemon.inputs import InputError, choices
    from ..simulators.live import LivePlant
    from ..simulators.loads import LOADS
    from ..simulators.plant import Plant

    if load not in LOADS:
        raise InputError(f"--load: there is no load {load}; {choices(load, LOADS)}")
    now_ms = int(time.time() * 1000)
    start_s = (now_ms - period(now_ms, "day", site.general.zone)[0]) / 1000 if load == "day" else 0.0
    rig = empty_rig(site)
    for index, (name, setup) in enumerate(site.points.items()):
        plant = Plant(setup.settings, LOADS[load], flaws, seed + index)
        rig.connect(name, LivePlant(plant, start_s, index, keep_truth), setup.sources)
    return rig
