"""Ending a campaign: archive the store, then delete it.

Each step can be repeated after an interruption, and the store goes only once its archive has been read back.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import tomlkit

from ...common.alarms import Alarms
from ...common.disk import find_disk_problem, watch_disk
from ...common.errors import Failure, InputError
from ...common.files import sync_to_disk
from ...config import Site, format_iso, is_daemon_running, lock_state_dir, read_site_without_secrets
from ..accounting import close_all_periods
from ..influx import InfluxClient, InfluxUnavailable, Resender, health_line
from ..recovery import StoreConnections, write_backup
from ..store import STORE_FILE, TOTALS_SNAPSHOT_FILE, NoStoreError, SendStatus, Store, file_swap, read_store
from .archive import Manifest, check_archive, check_archive_path, existing_file_error, is_archive, write_archive
from .leftovers import campaign_mountings, remember_finished

_ShowMessage = Callable[[str], None]
_ShowProgress = Callable[[float], None]
_DAEMON_IS_RUNNING = (
    "the daemon is running; stop it first, and keep it from starting at the next site under this name. "
    "On an installed box: sudo systemctl disable --now heatclamp"
)


@dataclass
class FinishResult:
    """What finishing a campaign has done, and what it has left undone."""

    manifest: Manifest
    sent_count: int = 0  # lines sent to InfluxDB
    unsent_count: int = 0  # samples, hours and days that InfluxDB still lacks
    warnings: list[str] = field(default_factory=list)


def finish_campaign(
    site: Site, target: Path, now_ms: int, should_send: bool, show_message: _ShowMessage, show_progress: _ShowProgress
) -> FinishResult:
    """Close all of a site's periods, write its archive to `target`, and delete its store.

    With `should_send`, the backlog goes to InfluxDB first. The daemon must be stopped. Raises InputError or Failure.
    """
    check_archive_path(target)
    if is_daemon_running(site.state_dir):
        raise Failure(f"{site.state_dir}: {_DAEMON_IS_RUNNING}")
    if not site.state_dir.exists():
        raise _nothing_recorded_error(site)
    with lock_state_dir(site.state_dir), watch_disk(site.state_dir):
        file_swap.finish_swap(site.state_dir)
        _remove(_temporary_files(target))
        if target.exists():
            result = _reuse_archive(site, target)
        else:
            result = _close_and_archive(site, target, now_ms, should_send, show_message, show_progress)
        mountings = campaign_mountings(site, result.manifest.site)
        _delete_store(site.state_dir)
        remember_finished(site.state_dir, mountings)
    if old_copies := sorted(path.name for path in site.state_dir.glob("*.sqlite")):
        result.warnings.append(f"older copies of the store stay in {site.state_dir}: {', '.join(old_copies)}")
    return result


def _nothing_recorded_error(site: Site) -> InputError:
    return InputError(f"{site.state_dir}: holds no samples, so there is nothing to finish; the box is at 0")


def _reuse_archive(site: Site, target: Path) -> FinishResult:
    """Accept an existing `target` if it is this campaign's archive, as an interrupted run leaves it. Else refuse it."""
    refusal = existing_file_error(target)
    if not is_archive(target):
        raise refusal
    manifest = check_archive(target)
    try:
        with read_store(site.state_dir) as store:
            if not manifest.describes(store):
                raise refusal
            return FinishResult(manifest, unsent_count=_count_unsent(site, store))
    except NoStoreError:
        # A totals snapshot without a store is from a store that was lost, since `_delete_store` removes it first.
        if (site.state_dir / TOTALS_SNAPSHOT_FILE).exists() or manifest.site != site.general.name:
            raise refusal from None
        return FinishResult(
            manifest, warnings=["this campaign was finished before, and nothing has been recorded since"]
        )


def _close_and_archive(
    site: Site, target: Path, now_ms: int, should_send: bool, show_message: _ShowMessage, show_progress: _ShowProgress
) -> FinishResult:
    if not any((site.state_dir / name).exists() for name in (STORE_FILE, TOTALS_SNAPSHOT_FILE)):
        raise _nothing_recorded_error(site)
    # Open it as the daemon does, so that an old format is upgraded and a store that has lost its end is noticed.
    with closing(StoreConnections(site.state_dir, Alarms())) as connections:
        store = connections.store(site, now_ms)
        if not store.points():
            raise _nothing_recorded_error(site)
        close_all_periods(store)
        sent, warnings = _send_backlog(site, store, now_ms, show_message, show_progress) if should_send else (0, [])
        with store.transaction():  # no other command may change it meanwhile
            manifest = _write_and_read_back(site, target, now_ms, show_progress)
        return FinishResult(manifest, sent, _count_unsent(site, store), warnings)


def _send_backlog(
    site: Site, store: Store, now_ms: int, show_message: _ShowMessage, show_progress: _ShowProgress
) -> tuple[int, list[str]]:
    """Try to send what InfluxDB lacks, and a last health line, which tells `fleet` that the campaign is finished.

    Return the number of lines sent, and warnings; a failure is only one of them.
    """
    if site.influx is None:
        return 0, []
    with closing(InfluxClient(site.influx)) as influx:
        sender = Resender(influx, show_message, keeps_retrying=False)
        try:
            sender.send_backlog(store, show_progress)
            influx.write([health_line(site.general.name, now_ms, {"alarms": 0, "finished": 1})])
        except InfluxUnavailable as error:
            return sender.sent_count, [*sender.warnings, str(error)]
    if sender.rejection_message:
        return sender.sent_count, [*sender.warnings, sender.rejection_message]
    return sender.sent_count, sender.warnings


def _count_unsent(site: Site, store: Store) -> int:
    if site.influx is None:
        return 0
    counts = store.uplink_counts()
    return counts["backlog"] + counts["rejected"] + len(store.periods.with_status(SendStatus.WAITING, SendStatus.HELD))


def _temporary_files(target: Path) -> list[Path]:
    """Return the paths of the unfinished archive, of the store's copy, and of SQLite's files beside that.

    The names are always the same, so that the next try clears away what a kill has left.
    """
    suffixes = ("part", "store", "store-journal", "store-wal", "store-shm")
    return [target.with_name(f".{target.name}.{suffix}") for suffix in suffixes]


def _write_and_read_back(site: Site, target: Path, now_ms: int, show_progress: _ShowProgress) -> Manifest:
    """Write the archive under a temporary name, check it, and only then give it its own."""
    temporary_files = _temporary_files(target)
    unfinished_archive, store_copy = temporary_files[:2]
    try:
        with watch_disk(target.parent):
            write_backup(site.state_dir, store_copy, show_progress)
            site_text = tomlkit.dumps(read_site_without_secrets(site.path))
            with read_store(store_copy) as store:
                write_archive(unfinished_archive, store, site_text, format_iso(now_ms))
            manifest = check_archive(unfinished_archive)
            unfinished_archive.rename(target)
            sync_to_disk(target.parent)
    except (OSError, InputError) as error:
        if problem := find_disk_problem(error):
            raise Failure(f"{target}: {problem}. Nothing is lost") from None
        cause = getattr(error, "strerror", None) or "it does not read back as it was written"
        raise Failure(f"{target}: {cause}; use another medium, and run it again. Nothing is lost") from None
    finally:
        _remove(temporary_files)
    return manifest


def _delete_store(state_dir: Path) -> None:
    """Delete the store. The totals snapshot goes first: left without the store, it would bring the old totals back."""
    _remove([state_dir / TOTALS_SNAPSHOT_FILE])
    sync_to_disk(state_dir)
    _remove([state_dir / f"{STORE_FILE}{suffix}" for suffix in ("", "-wal", "-shm")])
    sync_to_disk(state_dir)


def _remove(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
