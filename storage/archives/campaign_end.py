"""Ending a campaign. Each step can be repeated, and the store goes only once its archive has been read back."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import tomlkit

from ...common.alarms import Alarms
from ...common.errors import Failure, InputError
from ...common.files import check_target, sync
from ...config import Site, exclusive, is_running, without_secrets
from ..accounting import close_for_good
from ..influx import Influx, Resending, Unavailable
from ..recovery import Connections, write_backup
from ..store import SPARE_FILE, STORE_FILE, NoStore, Sending, Store, file_swap, read_store
from .archive import Manifest, check_archive, is_archive, write_archive

Show = Callable[[float], None]
_STOP_IT = (
    "the daemon is running; stop it first, and keep it from starting at the next site under this name. "
    "On an installed box: sudo systemctl disable --now heatclamp"
)


@dataclass
class Finished:
    manifest: Manifest
    sent: int = 0  # lines
    unsent: int = 0  # samples, hours and days that InfluxDB still lacks
    warnings: list[str] = field(default_factory=list)


def finish(site: Site, target: Path, now_ms: int, sends: bool, tell: Callable[[str], None], show: Show) -> Finished:
    if target.suffix.lower() != ".zip":
        raise InputError(f"{target}: the archive is a zip file; name it {target.stem}.zip")
    check_target(target)
    if is_running(site.state_dir):
        raise Failure(f"{site.state_dir}: {_STOP_IT}")
    if not site.state_dir.exists():
        raise _nothing_recorded(site)
    with exclusive(site.state_dir):
        file_swap.finish_swap(site.state_dir)
        _remove(_drafts_of(target))
        done = _archived_before(site, target) or _archive(site, target, now_ms, sends, tell, show)
        _clear(site.state_dir)
    if kept := sorted(path.name for path in site.state_dir.glob("*.sqlite")):
        done.warnings.append(f"older copies of the store stay in {site.state_dir}: {', '.join(kept)}")
    return done


def _nothing_recorded(site: Site) -> InputError:
    return InputError(f"{site.state_dir}: holds no samples, so there is nothing to finish; the box is at 0")


def _archived_before(site: Site, target: Path) -> Finished | None:
    """A run that was cut short may have got this far."""
    if not target.exists():
        return None
    refusal = InputError(f"{target} exists; an archive never replaces a file, so name another")
    if not is_archive(target):
        raise refusal
    manifest = check_archive(target)
    try:
        with read_store(site.state_dir) as store:
            if not manifest.is_of(store):
                raise refusal
            return Finished(manifest, unsent=_unsent(site, store))
    except NoStore:
        if (site.state_dir / SPARE_FILE).exists() or manifest.site != site.general.name:
            raise refusal from None
        return Finished(manifest, warnings=["this campaign was finished before, and nothing has been recorded since"])


def _archive(site: Site, target: Path, now_ms: int, sends: bool, tell: Callable[[str], None], show: Show) -> Finished:
    if not any((site.state_dir / name).exists() for name in (STORE_FILE, SPARE_FILE)):
        raise _nothing_recorded(site)
    # As the daemon opens it, so that an old format is upgraded and a lost end is noticed.
    with closing(Connections(site.state_dir, Alarms())) as connections:
        store = connections.store(site, now_ms)
        if not store.points():
            raise _nothing_recorded(site)
        close_for_good(store)
        sent, warnings = _send(site, store, tell, show) if sends else (0, [])
        with store.transaction():  # no other command may change it meanwhile
            manifest = _write_and_read_back(site, target, now_ms, show)
        return Finished(manifest, sent, _unsent(site, store), warnings)


def _send(site: Site, store: Store, tell: Callable[[str], None], show: Show) -> tuple[int, list[str]]:
    if site.influx is None:
        return 0, []
    with closing(Influx(site.influx)) as influx:
        work = Resending(influx, tell, is_patient=False)
        try:
            work.backlog(store, show)
        except Unavailable as error:
            return work.sent, [*work.warnings, str(error)]
    return work.sent, [*work.warnings, work.refusal] if work.refusal else work.warnings


def _unsent(site: Site, store: Store) -> int:
    if site.influx is None:
        return 0
    counts = store.uplink_counts()
    return counts["backlog"] + counts["rejected"] + len(store.periods.that_are(Sending.WAITING, Sending.HELD))


def _drafts_of(target: Path) -> list[Path]:
    """The names are always the same, so that the next try clears away what a kill has left."""
    parts = ("part", "store", "store-journal", "store-wal", "store-shm")
    return [target.with_name(f".{target.name}.{part}") for part in parts]


def _write_and_read_back(site: Site, target: Path, now_ms: int, show: Show) -> Manifest:
    draft, copy, *_ = leftovers = _drafts_of(target)
    try:
        write_backup(site.state_dir, copy, show)
        with read_store(copy) as store:
            write_archive(draft, store, tomlkit.dumps(without_secrets(site.path)), now_ms)
        manifest = check_archive(draft)
        draft.rename(target)
        sync(target.parent)
    except (OSError, InputError) as error:
        cause = getattr(error, "strerror", None) or "it does not read back as it was written"
        remedy = "make room or use another medium, and run it again. Nothing is lost"
        raise Failure(f"{target}: {cause}; {remedy}") from None
    finally:
        _remove(leftovers)
    return manifest


def _clear(state_dir: Path) -> None:
    """The spare file goes first: without the store, it would bring the old totals back."""
    _remove([state_dir / SPARE_FILE])
    sync(state_dir)
    _remove([state_dir / f"{STORE_FILE}{suffix}" for suffix in ("", "-wal", "-shm")])
    sync(state_dir)


def _remove(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
