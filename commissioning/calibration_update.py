"""Putting a calibration's lines into the site file, and having the daemon take them over."""

import contextlib
import shlex
import tomllib
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ..common.disk import watch_disk
from ..common.errors import InputError
from ..common.toml_files import read_toml_text
from ..config import FOREVER_MS, Site, Window, to_datetime
from ..config.daemon_requests import request_reload
from ..config.key_paths import KeyChanges, flatten_keys, with_keys
from ..config.site_text import save_site_text
from ..config.state_directory import is_daemon_running
from ..storage.accounting import apply_correction, plan_correction
from ..storage.archives import Mounting
from ..storage.ledger import Ledger, PointSelection
from ..storage.store import NoStoreError, edit_store, read_store, setups_between

DaemonState = Literal["not running", "reloaded", "not reloaded"]


class SiteUpdate(NamedTuple):
    """What became of a calibration's lines."""

    file: Path
    old_file: Path | None  # None if the file had these values already
    daemon: DaemonState
    correct_command: str | None = None

    def as_dict(self) -> dict[str, Any]:
        """Return the update as `--json` prints it."""
        return self._asdict() | {"file": str(self.file), "old_file": self.old_file and str(self.old_file)}


def apply_site_lines(site: Site, lines: str, more_keys: KeyChanges | None = None) -> SiteUpdate:
    """Write these lines of TOML and any `more_keys` into the site file, and reload a running daemon.

    Raises InputError if the file would not load afterwards. It then stays as it is.
    """
    old_text, _ = read_toml_text(site.path)
    changes = dict(flatten_keys(tomllib.loads(lines))) | (more_keys or {})
    try:
        old_file = save_site_text(site.path, with_keys(old_text, changes), old_text)
    except InputError as error:
        raise InputError(f"{site.path} stays as it is, since {error}") from None
    daemon: DaemonState = "not running"
    if is_daemon_running(site.state_dir):
        daemon = "reloaded" if request_reload(site.state_dir) else "not reloaded"
    return SiteUpdate(site.path, old_file, daemon)


def correct_since_mounting(site: Site, point: str, reason: str) -> str | None:
    """Return the command that applies the site file to all that was recorded at this site and on this pipe.

    Return None if nothing was.
    """
    present, since_ms = Mounting.of(site.points[point]), None
    with contextlib.suppress(NoStoreError), read_store(site.state_dir) as store:
        pruned = store.latest_pruned(point)
        from_ms = pruned.reached_ms + 1 if pruned else 0
        is_present: dict[object, bool] = {}
        for start_ms, _, setup in setups_between(store, point, from_ms, FOREVER_MS):
            if setup not in is_present:
                mounting = Mounting.of(setup)
                is_present[setup] = mounting.site == present.site and mounting.has_same_pipe(present)
            since_ms = (since_ms or max(start_ms, from_ms)) if is_present[setup] else None
    if since_ms is None:
        return None
    since = to_datetime(since_ms, site.general.zone).isoformat(timespec="milliseconds").replace(".000", "")
    scope = "-c", str(site.path), "--point", point, "--from", since
    return shlex.join(["heatclamp", "correct", *scope, "--reason", reason, "--apply"])


def correct_campaign(site: Site, point: str, reason: str, now_ms: int) -> None:
    """Apply the site file to all that a point has recorded at this site, if that rests on other settings."""
    with Ledger([site.state_dir], site) as ledger:
        selection = PointSelection(point, (site.general.name,))
        recorded = ledger.recorded(selection, Window())
        if not (recorded and ledger.settings_changes(selection, Window())):
            return
    with watch_disk(site.state_dir), edit_store(site.state_dir) as store:
        correction = plan_correction(store, site.points[point], recorded.start_ms, FOREVER_MS, lambda _: None)
        apply_correction(store, correction, reason, now_ms)
