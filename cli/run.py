from .common import DurationOption, SiteOption, on_stop_signal, start_logging


def run(config: SiteOption, duration: DurationOption = None) -> None:
    """Poll the devices, store the heat, and send it to InfluxDB.

    Example: heatclamp run -c site.toml
    """
    import asyncio

    from ..daemon.service import Daemon
    from ..daemon.site import load_site

    site = load_site(config)
    start_logging()

    async def serve() -> None:
        daemon = Daemon(site)
        on_stop_signal(daemon.stop)
        await daemon.run(duration)

    asyncio.run(serve())
