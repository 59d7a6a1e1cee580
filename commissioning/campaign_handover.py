"""The end of a campaign on the box itself: its results so far, and then its archive and the customer's documents."""

import re
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from ..analysis.recordings import StoreRecording
from ..analysis.reports import DocumentContext, build_statement, write_statement
from ..analysis.verification import MeterCheck, MeterCheckRequest, check_meter
from ..common.errors import Failure, InputError
from ..config import Site, Window, is_daemon_running
from ..config.daemon_requests import end_standby, request_standby, standby_name
from ..daemon.clock import Clock
from ..storage.archives import FinishResult, finish_campaign, was_finished
from ..storage.ledger import Ledger, Summary
from ..storage.store import NoStoreError, read_store
from ..ui import Language
from .interview import is_placeholder
from .meter_readings import valid_readings

ARCHIVE_FOLDER = "archives"  # in the state directory
_DAEMON_STOP_WAIT_S = 90.0
_MAX_STEM_LENGTH = 40
_DOWNLOAD_SUFFIXES = (".zip", ".html")


class PointResult(NamedTuple):
    """What a point has measured in a campaign, and what that says of its billing meter."""

    point: str
    label: str  # tells it from the others, if there are any
    summary: Summary
    check: MeterCheck | InputError | None  # the reason if the meter cannot be judged, and None without a meter


def has_campaign(site: Site) -> bool:
    """Return whether the box holds samples that no `finish` has archived."""
    with suppress(NoStoreError), read_store(site.state_dir) as store:
        return bool(store.points())
    return False


def awaits_campaign(site: Site) -> bool:
    """Return whether the site file describes no present mounting: it is the installer's, or its campaign has ended."""
    if has_campaign(site):
        return False
    return is_placeholder(site) or was_finished(site) or standby_name(site.state_dir) is not None


def campaign_results(site: Site, window: Window) -> list[PointResult]:
    """Return each point's heat and verdict so far, as `statement` and `verify` would give them."""

    def open_with_new_settings() -> StoreRecording:
        return StoreRecording(Ledger([site.state_dir], site), site)

    results = []
    with closing(StoreRecording(Ledger([site.state_dir], site))) as recording:
        for label, request in _requests(recording, window):
            point, check = request.point or "", None
            is_present = request.sites == [site.general.name] and point in site.points
            if is_present and (site.points[point].reference or valid_readings(site, point)):
                try:
                    check = check_meter(recording, request, site, open_with_new_settings)
                except InputError as error:
                    check = error
            results.append(
                PointResult(point, label, recording.ledger.summary(recording.selection(point), window), check)
            )
    return results


def _requests(recording: StoreRecording, window: Window) -> Iterator[tuple[str, MeterCheckRequest]]:
    """Select each name under which the box has measured in turn, and yield each of its points with a label.

    The label is empty if there is only one.
    """
    names = sorted(recording.ledger.names(window))
    has_several_sites = len({name.site for name in names}) > 1
    for name in names:
        recording.select_site(window, [name.site])
        label = f"{name.site}/{name.point}" if has_several_sites else name.point
        yield label if len(names) > 1 else "", MeterCheckRequest(name.point, window, [name.site])


def campaign_start_ms(site: Site) -> int | None:
    """Return the time of the first sample that the box holds."""
    with Ledger([site.state_dir]) as ledger:
        return min((stay.recorded.start_ms for stay in ledger.stays(Window())), default=None)


def file_stem(name: str) -> str:
    """Return a name with only such characters as are safe in the name of a file."""
    return re.sub(r"\W+", "-", name).strip("-")[:_MAX_STEM_LENGTH] or "site"


def new_archive_name(site: Site) -> str:
    """Return a name for the archive of a campaign that ends now. The names sort by time."""
    return f"{datetime.now(site.general.zone):%Y-%m-%d-%H%M%S}-{file_stem(site.general.name)}.zip"


def archived_files(site: Site) -> dict[str, Path]:
    """Return the archives and documents on the box by name, the latest campaign's first. Links are left out."""
    paths = sorted((site.state_dir / ARCHIVE_FOLDER).glob("[!.]*"), reverse=True)
    return {path.name: path for path in paths if path.suffix in _DOWNLOAD_SUFFIXES and _is_plain_file(path)}


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def end_campaign(site: Site, archive_name: str, window: Window, language: Language) -> int:
    """Have the daemon stand by, archive the store, and write each point's documents for a window beside the archive.

    It can be repeated after a kill at any moment. If no archive comes of it, the daemon measures again.
    Return the number of samples, hours and days that InfluxDB still lacks.
    """
    archive = site.state_dir / ARCHIVE_FOLDER / archive_name
    has_next_campaign_begun = archive.exists() and standby_name(site.state_dir) != site.general.name
    unsent_count = 0 if has_next_campaign_begun else _archive_store(site, archive).unsent_count
    _write_documents(archive, window, language)
    return unsent_count


def _archive_store(site: Site, archive: Path) -> FinishResult:
    try:
        request_standby(site.state_dir, site.general.name)
        archive.parent.mkdir(exist_ok=True)
        _wait_for_daemon_to_stop(site)
        return finish_campaign(site, archive, Clock().now_ms(), True, lambda _: None, lambda _: None)
    except Exception:
        if not archive.exists():
            end_standby(site.state_dir)
        raise


def _wait_for_daemon_to_stop(site: Site) -> None:
    deadline_s = time.monotonic() + _DAEMON_STOP_WAIT_S
    while is_daemon_running(site.state_dir):
        if time.monotonic() > deadline_s:
            raise Failure("the daemon does not let go of its store", "switch the box off and on, and try again")
        time.sleep(0.1)


def _write_documents(archive: Path, window: Window, language: Language) -> None:
    """Write the statement of each point that has measured, and the protocol of each meter that can be judged."""

    def open_archive() -> StoreRecording:
        return StoreRecording(Ledger([archive]))

    with closing(open_archive()) as recording:
        for number, (label, request) in enumerate(_requests(recording, window), 1):
            stem = f"{archive.stem}.{number}-{file_stem(label)}" if label else archive.stem
            statement = build_statement(recording, request.point or "", window, {})
            if statement.section.summary.measured_s:
                path = archive.with_name(f"{stem}.statement.html")
                write_statement(DocumentContext(path, recording, language), statement, None)
            with suppress(InputError):  # the results before the end have said why
                check = check_meter(recording, request, None, open_archive)
                check.write_protocol(DocumentContext(archive.with_name(f"{stem}.protocol.html"), recording, language))
