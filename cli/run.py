"""`heatclamp run`: the daemon. It loads nothing of the analysis or the simulators."""

import asyncio
import gc
import signal

from ..config import load_site
from ..daemon.standby import Service
from .common import DurationOption, SiteOption, on_stop_signal, start_logging

_OBJECTS_PER_POINT = 200  # a commit keeps about half as many for each point


def run(config: SiteOption, duration: DurationOption = None) -> None:
    """Poll the devices, store the heat, and send it to InfluxDB. SIGHUP reloads the site file.

    Example: heatclamp run -c site.toml
    """
    start_logging()
    site = load_site(config, for_daemon=True)
    gc.freeze()  # a full pass of the collector stops all polls, and need not look at what is loaded for good
    # A commit's results live until the next, which frees them. Collecting in between would only look through them.
    youngest, *older = gc.get_threshold()
    gc.set_threshold(youngest + _OBJECTS_PER_POINT * len(site.points), *older)

    async def serve() -> None:
        service = Service(site)
        on_stop_signal(service.stop)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, service.reload)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # one that came during the start arrives now
        await service.run(duration)

    asyncio.run(serve())
