"""`heatclamp simulate`: serve a site file's devices from a simulated plant or from a recording."""

import asyncio
import atexit
import time
from pathlib import Path
from typing import Annotated

import typer

from ..common.errors import InputError
from ..common.toml_files import suggest_choices
from ..config import Site, Window, load_site, period_bounds
from ..simulators.faults import FAULT_PRESETS
from ..simulators.live_plant import LivePlant
from ..simulators.loads import LOADS
from ..simulators.plant import InstrumentErrors, Plant
from ..simulators.playback import Playback
from ..simulators.rig import Rig
from .common import DurationOption, SeedOption, SiteOption, echo, on_stop_signal
from .log_flags import LogFlags, with_log_flags
from .parsers import number_option

LoadOption = Annotated[
    str, typer.Option("--load", metavar="NAME", help="steady, day, dryer, pump-stops, weekend, taps or heat-pump.")
]


@with_log_flags
def simulate(
    config: SiteOption,
    more: Annotated[list[Path] | None, typer.Argument(metavar="[SOURCE...]", help="Further files for --play.")] = None,
    load: LoadOption = "steady",
    seed: SeedOption = 0,
    duration: DurationOption = None,
    play: Annotated[
        list[Path] | None, typer.Option(metavar="SOURCE", help="Serve this recording in place of a plant, then stop.")
    ] = None,
    speed: Annotated[
        float, number_option("--speed", "TIMES", "Of --play. Energy comes out that much smaller.", 0.001, 1e6)
    ] = 1,
    faults: Annotated[
        list[str] | None,
        typer.Option(
            "--fault", metavar="NAME", help="A misbehaviour to rehearse, such as closes or gap; list shows all."
        ),
    ] = None,
    *,
    flags: LogFlags,
) -> None:
    """Serve the devices that a site file names, on loopback ports, pseudo-terminals or a folder.

    Example: heatclamp simulate -c site.toml --load dryer
    """
    if "list" in (faults or []):
        for name, (description, *_) in FAULT_PRESETS.items():
            echo(f"{name:15}{description}")
        return
    site = load_site(config)
    if not play and (more or flags != LogFlags()):
        raise InputError("files and the flags for reading them belong to --play; add it, or leave them out")
    if play:
        rig, playbacks = _playback_rig(site, play + (more or []), flags, speed)
    else:
        rig, playbacks = simulated_rig(site, load, seed), []
    for name in faults or []:
        if name not in FAULT_PRESETS:
            raise InputError(f"--fault: there is no fault {name}; {suggest_choices(name, FAULT_PRESETS)}")
        rig.apply_fault_preset(name)

    async def serve() -> None:
        stopping = asyncio.Event()
        on_stop_signal(stopping.set)
        if duration is not None:
            asyncio.get_running_loop().call_later(duration, stopping.set)
        async with rig:
            for playback in playbacks:
                playback.start()
            for bus in rig.buses:
                devices = [f"{name} (unit {device.unit})" for name, device in site.devices.items() if device.bus == bus]
                echo(f"Serving {', '.join(devices)} on {site.buses[bus].url}")
            while not (stopping.is_set() or (playbacks and all(playback.is_over for playback in playbacks))):
                await asyncio.sleep(0.05)

    try:
        asyncio.run(serve())
    except InputError as error:
        raise InputError(f"{config}: {error}") from None


def _playback_rig(site: Site, sources: list[Path], flags: LogFlags, speed: float) -> tuple[Rig, list[Playback]]:
    """Return a rig that plays a recording, and the playback of each point.

    Points are matched by name. A recording of one point plays on all.
    """
    rig = empty_rig(site)
    playbacks = []
    flags.default_zone = site.general.timezone
    flags.is_for_playback = True
    for name, setup in site.points.items():
        recording = flags.open(sources, point=name)
        atexit.register(recording.close)
        names = recording.point_names()
        if len(names) > 1 and name not in names:
            raise InputError(
                f"{recording.name}: has no point {name}; rename it in the site file: {suggest_choices(name, names)}"
            )
        recording.validate()
        track = next(recording.tracks(name if len(names) > 1 else None, Window()))
        batches = ((batch.samples, batch.installation.max_gap_s) for batch in track.batches)
        playbacks.append(Playback(batches, setup.settings, speed))
        rig.play(playbacks[-1], setup.sources)
    return rig, playbacks


def empty_rig(site: Site) -> Rig:
    """Return a rig with the site's buses and devices, and nothing behind them yet."""
    devices = {name: (device.bus, device.unit, site.profiles[name], device) for name, device in site.devices.items()}
    return Rig(site.buses, devices)


def simulated_rig(
    site: Site, load: str, seed: int = 0, errors: InstrumentErrors | None = None, keep_truth: bool = False
) -> Rig:
    """Return a rig with a simulated plant behind each point, built just as the site file describes it."""
    if load not in LOADS:
        raise InputError(f"--load: there is no load {load}; {suggest_choices(load, LOADS)}")
    now_ms = int(time.time() * 1000)
    # The load of a day follows the site's clock. The others begin at their start.
    start_s = (now_ms - period_bounds(now_ms, "day", site.general.zone)[0]) / 1000 if load == "day" else 0.0
    rig = empty_rig(site)
    for index, (name, setup) in enumerate(site.points.items()):
        plant = Plant(setup.settings, LOADS[load], errors, seed + index)
        reference_device = setup.reference[0] if setup.reference else ""
        roles = "reference", "reference_volume"
        reference_sources = {
            role: (reference_device, channel) for role, channel in zip(roles, setup.reference_channels, strict=False)
        }
        rig.connect(name, LivePlant(plant, start_s, index, keep_truth), setup.sources | reference_sources)
    return rig
