"""The box as the guide sees it: its site file, its daemon, its ports, and the work that runs in the background."""

import asyncio
import shutil
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, TypeVar

from ...common.files import atomic_write_text
from ...config import Site, is_daemon_running, load_site
from ...config.daemon_requests import ANSWER_WAIT_S, end_standby, is_standing_by, request_reload
from .bus_session import BusSession
from .visit import Visit, VisitFile

INFLUX_TOKEN_FILE = "influx.token"  # beside the site file
_SERVICE_USER = "heatclamp"
_Result = TypeVar("_Result")


class Box:
    """What outlasts a request. Of that, only the visit outlasts the process."""

    def __init__(
        self,
        site_path: Path,
        point: str | None = None,
        state_dir: str | None = None,
        start_service: Callable[[], None] | None = None,
    ) -> None:
        """`point` and `state_dir` are as in the flags of `setup`. `start_service` starts the installed daemon."""
        self.site_path = site_path
        self.point = point
        self.state_dir = state_dir
        self.bus = BusSession()
        self.has_written = False  # a site file or an archive
        self._start_service = start_service
        self._visit_file = VisitFile(site_path)
        self.visit = self._visit_file.load()
        self.job_done = asyncio.Event()
        self._jobs: dict[Hashable, asyncio.Task[Any]] = {}

    def load_site(self) -> Site | None:
        """Return the site as its file is now, or None if there is no file. Raises InputError."""
        return load_site(self.site_path) if self.site_path.exists() else None

    def save_visit(self, visit: Visit | None) -> None:
        """Make this the present visit, and store it."""
        self._visit_file.save(visit)
        self.visit = visit

    def start_job(self, key: Hashable, work: Callable[[], _Result]) -> asyncio.Task[_Result]:
        """Return the job with this key, and if there is none, start `work` in a thread."""
        if key not in self._jobs:
            self._jobs = {other: job for other, job in self._jobs.items() if not job.done()}
            self._jobs[key] = asyncio.create_task(asyncio.to_thread(work))
            self._jobs[key].add_done_callback(lambda _: self.job_done.set())
        return self._jobs[key]

    def find_job(self, key: Hashable) -> asyncio.Task[Any] | None:
        """Return the job with this key, if one was started and no later one has replaced it."""
        return self._jobs.get(key)

    def forget_job(self, key: Hashable) -> None:
        """Drop a job that is done, so that it can be started again."""
        del self._jobs[key]

    def write_influx_token(self, token: str) -> None:
        """Put a token where only the daemon and root can read it."""
        path = self.site_path.with_name(INFLUX_TOKEN_FILE)
        path.touch(0o600)
        if self._start_service:  # this process is then root's
            with suppress(LookupError, PermissionError):
                shutil.chown(path, _SERVICE_USER)
        atomic_write_text(path, token, permissions_of=path)

    def put_in_force(self, site: Site, had_daemon: bool) -> Literal["none", "measuring", "not reloaded"]:
        """Have the daemon measure by the site file as it is now, and return what became of that.

        `had_daemon` says that one was standing by before the file was written.
        """
        state_dir = site.state_dir
        will_start = had_daemon or is_standing_by(state_dir)
        was_running = is_daemon_running(state_dir) and not will_start
        end_standby(state_dir)
        if self._start_service:
            self._start_service()
        if was_running:
            return "measuring" if request_reload(state_dir) else "not reloaded"
        deadline_s = time.monotonic() + ANSWER_WAIT_S
        while will_start and not is_daemon_running(state_dir) and time.monotonic() < deadline_s:
            time.sleep(0.05)
        return "measuring" if will_start or self._start_service else "none"
