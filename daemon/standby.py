"""The process of `heatclamp run`, which measures, and stands by between two campaigns.

While it stands by, it has no store, port or output open. So the guide can end one campaign and begin the next without
the right to stop or start a service.
"""

import asyncio
import contextlib
import fcntl

from ..common.errors import InputError
from ..common.log import log
from ..common.systemd import feed_watchdog, notify
from ..config import Site, load_site
from ..config.daemon_requests import POLL_S, STANDBY_FILE, end_standby, standby_name
from ..config.state_directory import open_to_lock, try_lock
from .service import Daemon


class Service:
    """A `Daemon` for each campaign, with the waiting in between. `stop` and `reload` steer it as they do a daemon."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._daemon: Daemon | None = None
        self._stopping = asyncio.Event()
        self._file_changed_ns = 0

    def stop(self) -> None:
        """Make `run` return."""
        self._stopping.set()
        if self._daemon:
            self._daemon.stop()

    def reload(self) -> None:
        """Have the daemon read the site file again. In standby, the file is watched anyway."""
        if self._daemon:
            self._daemon.reload()

    async def run(self, duration_s: float | None = None) -> None:
        """Measure or stand by, until `stop` is called or the time is up."""
        while True:
            if standby_name(self._site.state_dir) is not None:
                if duration_s is not None:
                    asyncio.get_running_loop().call_later(duration_s, self.stop)
                await self._stand_by()
            if self._stopping.is_set():
                return
            self._daemon = daemon = Daemon(self._site)
            await daemon.run(duration_s)
            self._site, self._daemon = daemon.site, None
            if not daemon.is_to_stand_by or self._stopping.is_set():
                return

    async def _stand_by(self) -> None:
        """Wait until the standby is ended or the site has another name, and then load the site file."""
        state_dir = self._site.state_dir
        watchdog = asyncio.create_task(feed_watchdog())
        message = "standing by, since no campaign is running"
        remedy = f"Start one with the guide or under a new site.name, or delete {state_dir / STANDBY_FILE}"
        log.warning("%s. %s", message, remedy)
        notify(f"READY=1\nSTATUS={message}")
        with contextlib.suppress(FileNotFoundError), open_to_lock(state_dir / STANDBY_FILE) as descriptor:
            while standby_name(state_dir) == self._name_in_file():
                try_lock(descriptor, fcntl.LOCK_EX)  # it shows the guide that a daemon is waiting
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), POLL_S)
                    return
        watchdog.cancel()
        end_standby(state_dir)
        notify("STATUS=")
        self._site = load_site(self._site.path, for_daemon=True)

    def _name_in_file(self) -> str:
        """Return the site's name as the file has it now, or the last one known while the file does not load."""
        with contextlib.suppress(InputError, OSError):
            if (changed_ns := self._site.path.stat().st_mtime_ns) != self._file_changed_ns:
                self._file_changed_ns = changed_ns
                self._site = load_site(self._site.path)
        return self._site.general.name
