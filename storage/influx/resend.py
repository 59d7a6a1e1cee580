"""Sending by command: what InfluxDB has lost or once rejected, a campaign's backlog, and corrected periods."""

import os
import shlex
import time
from collections.abc import Callable, Iterable

from ...config import format_iso
from ..store import FORMAT_VERSION, Period, SendStatus, Store, edit_store
from .client import MAX_BATCH_LINES, InfluxClient
from .connection import InfluxUnavailable
from .delivery import MAX_RETRIES, deliver_lines, retry
from .guard import ConflictDetector, GuardNotReady, OverwriteGuard, PeriodConflict, RemotePeriods
from .line_protocol import parse_period_key
from .outbox import Outbox, sample_lines_between
from .periods import (
    extend_over_gaps,
    forget_rejections,
    hold_back_periods,
    period_lines,
    rejections_after_read_back,
    split_off_conflicts,
    with_site_names,
)


class Resender:
    """A command's sender to InfluxDB, which counts the lines that are sent, rejected and held back.

    Its periods pass the guard. Only `send_backlog` moves the forwarder's position. Its methods raise InfluxUnavailable.
    """

    def __init__(
        self,
        influx: InfluxClient,
        report: Callable[[str], None],
        keeps_retrying: bool = True,
        notes_progress: bool = True,
    ) -> None:
        """`report` gets a message at each wait for a busy server. Without `keeps_retrying`, there is one retry only.

        Without `notes_progress`, no store is changed. Nor is one whose daemon sends to another bucket.
        """
        self._notes_progress = notes_progress
        self._influx = influx
        self._report = report
        self._max_retries = MAX_RETRIES if keeps_retrying else 1
        self._guard = OverwriteGuard(influx)
        self.sent_count = self.rejected_count = self.held_count = 0
        self._rejection_reason = ""
        self._warnings: list[str] = []
        self._first_conflict: PeriodConflict | None = None

    @property
    def warnings(self) -> list[str]:
        """What the user should know of the things that were not sent."""
        if not self.held_count:
            return self._warnings
        sentences = [f"{self.held_count} hours and days were not sent, since InfluxDB has other figures there"]
        if self._first_conflict:
            sentences.append(str(self._first_conflict))
        sentences.append("See `heatclamp settle`")
        return [*self._warnings, ". ".join(sentences)]

    @property
    def rejection_message(self) -> str | None:
        """The message that InfluxDB has rejected lines, if it has."""
        return (
            f"InfluxDB rejected {self.rejected_count} lines: {self._rejection_reason}" if self.rejected_count else None
        )

    def send_range(
        self, store: Store, points: list[str], start_ms: int, end_ms: int, show_progress: Callable[[float], None]
    ) -> None:
        """Send the points' hours, days and samples between two times. The progress goes from 0 to 1."""
        for index, point in enumerate(points):
            pruned = store.latest_pruned(point)
            if pruned and pruned.end_ms >= start_ms:
                self._warnings.append(
                    f"samples of {point} up to {format_iso(pruned.end_ms)} are pruned; hours and days remain"
                )
            self.send_periods(store, store.periods.between(point, start_ms, end_ms))
            block_count = max(store.count_blocks(point, start_ms, end_ms), 1)
            for done_count, lines in enumerate(sample_lines_between(store, point, start_ms, end_ms)):
                try:
                    self.send_lines(lines)
                except InfluxUnavailable as error:
                    first_unsent_ms = int(lines[0].rpartition(" ")[2])
                    flags = f"--point {shlex.quote(point)} --from {format_iso(first_unsent_ms)}"
                    other_points = f", and then send the points after {point}" if points[index + 1 :] else ""
                    raise InfluxUnavailable(f"{error}. Go on with {flags}{other_points}") from None
                show_progress((index + min(done_count / block_count, 1)) / len(points))

    def send_backlog(self, store: Store, show_progress: Callable[[float], None]) -> None:
        """Send all that is unsent, in place of the forwarder, so no daemon may be running.

        Hours and days go first, since they matter most.
        """
        with store.transaction():
            store.uplink.set_destination(self._influx.settings.destination)
        self.send_periods(store, store.periods.with_status(SendStatus.WAITING))
        outbox = Outbox(store)
        backlog_count = store.uplink_counts()["backlog"]
        has_more = True
        while has_more:
            batch = outbox.next_batch({}, MAX_BATCH_LINES)
            reasons = self.send_lines(batch.lines)
            outbox.mark_sent(batch, list(reasons.items()))
            store.save_sent_progress()
            show_progress(min(self.sent_count / max(backlog_count, 1), 1))
            has_more = batch.has_more

    def send_rejected_lines(self, store: Store) -> None:
        """Send the lines that were set aside, and delete from the store those that are accepted now.

        An hour or day goes out as it now stands, and through the guard.
        """
        last_id = 0
        while stored := store.uplink.rejected(last_id, MAX_BATCH_LINES):
            last_id = max(stored)
            samples: dict[int, str] = {}  # both by the id of the line
            periods: dict[int, Period] = {}
            lost_count = 0
            for line_id, (line, _) in stored.items():
                period_key = parse_period_key(line)
                if period_key is None:
                    samples[line_id] = line
                elif period := store.periods.starting_at(*period_key):
                    periods[line_id] = period
                else:
                    lost_count += 1
            if lost_count:
                self._warnings.append(
                    f"{lost_count} lines stay set aside, since the store has lost their hours or days"
                )
            rejected_samples = self.send_lines(list(samples.values()))
            distinct_periods = {period.id: period for period in periods.values()}
            rejected_period_ids = self.send_periods(store, distinct_periods.values())
            done_ids = [line_id for line_id, line in samples.items() if line not in rejected_samples]
            done_ids += [line_id for line_id, period in periods.items() if period.id not in rejected_period_ids]
            if self._is_own_bucket(store):
                with store.transaction():
                    store.uplink.delete_rejected(done_ids)

    def has_any_period_arrived(self, store: Store) -> bool:
        """Tell whether the bucket has any of the store's hours or days. If it cannot be read, trust the store."""
        periods = with_site_names(
            store, (period for point in store.points() for period in store.periods.for_point(point))
        )
        if not periods:
            return False
        remote_periods = self._read_bucket(periods)
        if remote_periods is None:
            return any(period.send_status is SendStatus.SENT for period in periods)
        detector = ConflictDetector(store, remote_periods)
        return any(detector.has_arrived(period) for period in periods)

    def send_corrected_periods(self, store: Store, point: str) -> None:
        """Send those of a point's periods that a correction has changed, and that have not gone out since."""
        periods = store.periods.for_point(point)
        self.send_periods(
            store, (period for period in periods if period.uncorrected and period.send_status is SendStatus.WAITING)
        )

    def send_periods(self, store: Store, periods: Iterable[Period]) -> set[int]:
        """Send periods through the guard, and return the ids of those that InfluxDB has rejected."""
        named_periods = with_site_names(store, periods)
        if not named_periods:
            return set()
        remote_periods = self._read_bucket(extend_over_gaps(store, named_periods))
        sendable, conflicts = split_off_conflicts(store, named_periods, remote_periods)
        self.held_count += len(named_periods) - len(sendable)
        if conflicts and not self._first_conflict:
            self._first_conflict = conflicts[0]
        periods_by_line = dict(zip(period_lines(store, sendable, remote_periods), sendable, strict=True))
        reasons = self._deliver(list(periods_by_line))
        reasons = rejections_after_read_back(self._influx, periods_by_line, reasons, remote_periods)
        self._count(len(periods_by_line), reasons)
        accepted = [period for line, period in periods_by_line.items() if line not in reasons]
        if self._is_own_bucket(store):
            _record_outcome(store, accepted, conflicts)
        return {periods_by_line[line].id for line in reasons}

    def _is_own_bucket(self, store: Store) -> bool:
        """Tell whether what goes out here counts as the store's progress."""
        return self._notes_progress and store.uplink.destination() in (None, self._influx.settings.destination)

    def _read_bucket(self, periods: list[Period]) -> RemotePeriods | None:
        """Ask the guard, and wait until it has read the bucket or has given up."""

        def read() -> RemotePeriods | None:
            while True:
                try:
                    return self._guard.read_bucket(periods)
                except GuardNotReady:
                    time.sleep(1)

        return retry(read, self._report, self._max_retries)

    def send_lines(self, lines: list[str]) -> dict[str, str]:
        """Send lines without the guard, and return those that were rejected, each with the reason."""
        reasons = self._deliver(lines)
        self._count(len(lines), reasons)
        return reasons

    def _deliver(self, lines: list[str]) -> dict[str, str]:
        return dict(deliver_lines(self._influx, lines, self._report, self._max_retries))

    def _count(self, line_count: int, reasons: dict[str, str]) -> None:
        self._rejection_reason = next(iter(reasons.values()), self._rejection_reason)
        self.sent_count += line_count - len(reasons)
        self.rejected_count += len(reasons)


def _record_outcome(store: Store, sent: list[Period], conflicts: list[PeriodConflict]) -> None:
    """Note in the store which periods are sent and which are held back, where that is possible.

    `resend` upgrades no store, and serves a user who may only read it.
    """
    if store.version < FORMAT_VERSION or not os.access(store.path, os.W_OK):
        return
    newly_sent = [period for period in sent if period.send_status is not SendStatus.SENT]
    if not (newly_sent or conflicts or store.uplink.rejected_periods()):
        return
    with edit_store(store.path.parent) as writable:
        hold_back_periods(writable, conflicts)
        with writable.transaction():
            writable.uplink.set_send_status(newly_sent, SendStatus.SENT)
            forget_rejections(writable, sent)
