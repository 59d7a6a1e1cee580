"""`heatclamp demo`: the real daemon on a simulated pipe or a simulated town."""

import asyncio
import os
import socket
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.live import Live

from ..common.errors import Failure, InputError
from ..config import Site, load_site, lock_state_dir
from ..daemon.service import Daemon
from ..models import Totals
from ..models.rounding import decimal_places, format_energy, format_fixed, format_with_u95
from ..simulators.plant import InstrumentErrors
from ..storage.accounting import read_status
from ..storage.ledger import read_summaries
from ..storage.store import STORE_FILE, read_store
from ..ui import summaries_as_dict
from .common import JsonOption, SeedOption, echo, make_console, on_stop_signal, print_json, progress_bar, start_logging
from .demo_town import LOSS_KW, PLANT, fill_town_store, town_tables, write_town_billing
from .parsers import number_option
from .simulate import LoadOption, simulated_rig
from .status import point_table, status

_SITE_NAME = "heatclamp-demo"
_POINT = "dryer"
_DEFAULT_DURATION_S = 20
_SITE_FILE = """\
# Written by `heatclamp demo`. `heatclamp simulate` serves its meter, and `heatclamp run` polls it.

[site]
name = "{site}"
state_dir = "."
commit_interval_s = 0.5
trust_clock = true

[web]
listen = "127.0.0.1:0"

[buses.field]
url = "tcp://127.0.0.1:{port}"
"""
_ONE_POINT = """
[devices.clamp]
bus = "field"
profile = "tuf2000"

[points.dryer]
interval_s = 0.25
flow = "clamp.flow"
supply = "clamp.r_supply"
return = "clamp.r_return"
"""
_INSTRUMENTS = """\
straight_run_d = 60
pipe = { outer_diameter_mm = 51.0, wall_mm = 2.3, wall_tolerance_mm = 0.05, material = "steel", inside = "clean" }
surface = { ambient_c = 25, insulation_mm = 18, mounting = "foil" }
flow_meter = { accuracy_percent = 0, damping_s = 0, zero_stability_m_s = 0 }
supply_sensor.tolerance = "calibrated"
return_sensor.tolerance = "calibrated"
"""


def demo(
    duration: Annotated[
        float | None, number_option("--duration", "S", "Stop after this time, such as 90 or 1h. Default: 20.", 1, 1e9)
    ] = None,
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the data here, not in a new temporary folder.")
    ] = None,
    keep_running: Annotated[bool, typer.Option("--keep-running", help="Go on until Ctrl-C.")] = False,
    load: LoadOption = "day",
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    days: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=400, help="Fill this many days for five stations first.")
    ] = None,
) -> None:
    """Meter a simulated pipe with the real daemon, and compare the result with the truth.

    With --days, it shows a small town instead. On a terminal, its page then stays up until Ctrl-C.

    Example: heatclamp demo --days 30 --state-dir demo-data
    """
    start_logging("ERROR")
    duration_s = None if keep_running else duration or _DEFAULT_DURATION_S
    if days:
        is_watched = duration is None and make_console().is_terminal and not as_json
        _run_town(state_dir, days, seed, None if is_watched else duration_s, as_json)
        return
    site = _write_site_file(state_dir, _ONE_POINT + _INSTRUMENTS)
    if not as_json:
        echo("A simulated TUF-2000 with two surface Pt100s on a DN 50 pipe, polled over Modbus TCP.")
        echo("Unknown to the daemon, its flow reads 0.6 % high and its supply sensor 0.02 K low.\n")
    result = asyncio.run(_meter_pipe(site, load, seed, duration_s, shows_values=not as_json))
    if as_json:
        print_json(result)
        return
    echo(f"\nMeasured  {format_with_u95(result['heat_kwh'], result['heat_u95_kwh'], 'kWh')} (k = 2)")
    if (true_kwh := result["true_heat_kwh"]) is not None:
        error_percent = 100 * (result["heat_kwh"] / true_kwh - 1)
        verdict = "within" if result["within_u95"] else "OUTSIDE"
        echo(f"True      {format_fixed(true_kwh, decimal_places(result['heat_u95_kwh']))} kWh")
        echo(f"Error     {error_percent:+.2f} %, {verdict} the stated uncertainty")
    echo(f"\nThe data is in {site.state_dir}\nLook again with: heatclamp status -c {site.path}")


def _run_town(state_dir: Path | None, days: int, seed: int, duration_s: float | None, as_json: bool) -> None:
    """Fill the town's past days, meter it for `duration_s` or until it is stopped, and print its status."""

    def now_ms() -> int:
        return int(time.time() * 1000)

    site = _write_site_file(state_dir, town_tables(_INSTRUMENTS))
    if not as_json:
        echo(f"Five simulated stations over today and the {days} days before. One of them cools its water badly.")
        echo(f"A plant feeds them through a network that loses {LOSS_KW:g} kW.")
    with lock_state_dir(site.state_dir), progress_bar("Filling the store") as show_progress:
        rig = fill_town_store(site, days, seed, now_ms, show_progress)
        billing = write_town_billing(site, seed)

    async def meter() -> None:
        async with rig:
            daemon = Daemon(site)
            on_stop_signal(daemon.stop)
            running = asyncio.create_task(daemon.run(duration_s))
            while not (running.done() or (daemon.web and daemon.web.url)):
                await asyncio.sleep(0.05)
            if daemon.web and not as_json:
                until = f"for {duration_s:g} s; --keep-running leaves it up" if duration_s else "until Ctrl-C"
                echo(f"The status page is at {daemon.web.url} {until}.\n")
            await running

    asyncio.run(meter())
    if as_json:
        points = {name: summaries_as_dict(of_point) for name, of_point in read_summaries(site, now_ms()).items()}
        print_json({"points": points, "state_dir": str(site.state_dir)})
        return
    status(site.path)
    echo(f"\nThe data is in {site.state_dir}\nFor the figures and heat signatures: heatclamp report -c {site.path}")
    echo(f"For the ranking and the network's loss: heatclamp fleet -c {site.path}")
    if billing:
        echo(f"For the loss by the billing meters: heatclamp balance -c {site.path} --add {PLANT} --billing {billing}")


def _write_site_file(state_dir: Path | None, toml_tables: str) -> Site:
    """Write and load the demo's site file, with a free port. Refuse a folder that holds another site's files."""
    folder = (state_dir or Path(tempfile.mkdtemp(prefix="heatclamp-demo-"))).absolute()
    path = folder / "site.toml"
    is_ours = path.exists() and path.read_bytes().startswith(_SITE_FILE[:30].encode())
    if not is_ours and (path.exists() or (folder / STORE_FILE).exists()):
        raise InputError(f"--state-dir: {folder} holds another site's files; name an empty folder")
    with socket.create_server(("127.0.0.1", 0)) as free_port, lock_state_dir(folder):
        path.write_text(_SITE_FILE.format(site=_SITE_NAME, port=free_port.getsockname()[1]) + toml_tables)
    for name in [name for name in os.environ if name.upper().startswith("HEATCLAMP_")]:
        del os.environ[name]  # an override must not steer made-up heat into a real store or database
    return load_site(path)


async def _meter_pipe(site: Site, load: str, seed: int, duration_s: float | None, shows_values: bool) -> dict[str, Any]:
    """Run the daemon against the simulated pipe, and return the totals of this run beside the true heat."""
    async with simulated_rig(
        site, load, seed, InstrumentErrors(flow_percent=0.6, supply_k=-0.02), keep_truth=True
    ) as rig:
        daemon = Daemon(site)
        on_stop_signal(daemon.stop)
        view = asyncio.create_task(_show_live_values(site, daemon)) if shows_values else None
        await daemon.run(duration_s)
        if view:
            view.cancel()
            await asyncio.wait([view])

    with read_store(site.state_dir) as store:
        first, last = store.latest_restart(_POINT), store.latest_block(_POINT)
        earlier = first and store.previous_block(first)
    totals_before = earlier.totals if earlier else Totals()  # of earlier runs in the same folder
    totals = last.totals - totals_before if last else Totals()
    if not (first and last and totals.heat_kwh):
        raise Failure("the demo ended before it had measured anything; give it a longer --duration")
    true_kwh = rig.plants[_POINT].true_heat_kwh(first.start_ms, last.end_ms)
    return {
        **totals.as_dict(),
        "true_heat_kwh": true_kwh,
        "within_u95": true_kwh and abs(totals.heat_kwh - true_kwh) <= totals.heat_u95_kwh,
        "state_dir": str(site.state_dir),
    }


async def _show_live_values(site: Site, daemon: Daemon) -> None:
    """Show the latest values until cancelled: on a terminal as a live table, and else as a line every 2 s."""
    while not (daemon.web and daemon.web.url):
        await asyncio.sleep(0.05)
    echo(f"The status page is at {daemon.web.url}\n")
    screen = make_console()
    if screen.is_terminal:
        with Live(console=screen, auto_refresh=False) as live:
            try:
                while True:
                    await asyncio.sleep(0.25)
                    live.update(point_table(read_status(site)["points"][_POINT], site.general.timezone), refresh=True)
            finally:
                live.update(point_table(read_status(site)["points"][_POINT], site.general.timezone))
    await asyncio.sleep(0.8)
    while True:
        point = read_status(site)["points"][_POINT]
        if last := point["last"]:
            power = format_with_u95(last["power_kw"], last["power_u95_kw"], "kW")
            heat = format_energy(point["heat_kwh"], point["heat_u95_kwh"])
            echo(f"{last['time'][11:19]}  power {power:18}  heat {heat}")
        await asyncio.sleep(2)
