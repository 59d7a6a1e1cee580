"""A box that suffers one random fault after another, beside a plain ledger of the energy that it has committed."""

import collections
import copy
import resource
import shutil
import sqlite3
from contextlib import closing, suppress
from unittest import mock

import pytest

from heatclamp.analysis.recordings import open_store_recording, replay
from heatclamp.common.errors import InputError
from heatclamp.config import DAY_MS, HOUR_MS, Window
from heatclamp.storage.accounting import apply_correction, plan_correction
from heatclamp.storage.influx import InfluxClient, KeepSettlement, ReplaceSettlement, Resender, find_unsettled
from heatclamp.storage.ledger import PointSelection
from heatclamp.storage.recovery import restore_store, write_backup
from heatclamp.storage.store import SendStatus, create_store, iter_segments, read_store, walk_history

from box import INTERVAL_MS, KW_PER_M3H, SimulatedBox
from bucket import parse_line
from sites import JANUARY_MS

CLOCK_ERRORS_MS = [0] * 6 + [
    2000,
    -2000,
    20 * 60_000,
    -HOUR_MS,
    HOUR_MS,
    -3 * DAY_MS,
    3 * DAY_MS,
    365 * DAY_MS,
    -JANUARY_MS,
]
INFLUX_FAILURES = {
    "down": lambda lines: (503, {}, ""),
    "portal": lambda lines: (200, {}, "<html>"),
    "login": lambda lines: (401, {}, ""),
    "no bucket": lambda lines: (404, {}, ""),
    "moved": lambda lines: (307, {"Location": "http://127.0.0.1:1/"}, ""),
    "busy": lambda lines: (429, {"Retry-After": "1"}, ""),
    "slow": lambda lines: (504, {}, "") if len(lines) > 20 else None,
    "small": lambda lines: (413, {}, "") if len(lines) > 7 else None,
    "clash": lambda lines: (422, {}, "field type conflict"),
}
REFUSALS = [(400, "partial write"), (413, ""), (422, "retention"), (500, "partial write: retention"), (201, "")]
FAULT_WEIGHTS = {
    "fault_rename": 0.3,
    "fault_restore": 0.5,
    "fault_damage": 2,
    "fault_step": 2,
    "fault_fresh_install": 0.5,
}
FOREIGN_DATA_FAULTS = ("fault_image", "fault_fresh_install", "fault_twin", "fault_settle")
SPANS = {"heat_hourly": "hour", "heat_daily": "day"}


class TwinBox(SimulatedBox):
    """A second box from an image of the first. It has the same clock and the same bucket."""

    def __init__(self, first):
        (folder := first.folder / "twin").mkdir()
        super().__init__(folder, first.rng.random())
        self.point_names, self.site_name = list(first.point_names), first.site_name
        self.fake_bucket, self.write_to_bucket = first.fake_bucket, first.write_to_bucket
        self.true_ms, self.boot_ms = first.true_ms, first.boot_ms
        self.write_site()
        shutil.copytree(first.site.state_dir, self.site.state_dir, dirs_exist_ok=True)


class Killed(BaseException):
    """The end of the process, raised in the middle of a piece of work."""

    pass


class FaultyBox(SimulatedBox):
    """A box with one `fault_` method for each thing that can befall it, and `check` methods for what must hold."""

    def __init__(self, folder, seed):
        super().__init__(folder, seed, keep_days=4)
        self.backup = self.image = None  # the ledger as it was when each was made
        self.history = []  # the names of the faults so far
        self.rejected_samples = set()
        self.closed_periods = {}  # by point, span and start: the end and the heat
        self.site_by_period = {}  # the site's name under which each period was sent
        self.corrected_kwh = collections.defaultdict(list)  # by period, its figures before and after each correction
        self.has_foreign_data = False  # whether the bucket may hold what this store never had
        self.may_overwrite = False  # a person has asked to replace the bucket's periods
        self.overwritten = []

    def write_to_bucket(self, line):
        """Write a line, and note if it changes a period that no person has corrected or asked to replace."""
        measurement, site, point, at_ms, fields = parse_line(line)
        existing = self.fake_bucket.fields_at(measurement, site, point, at_ms)
        if measurement in SPANS and existing and not self.may_overwrite:
            old_kwh = pytest.approx(existing["heat_kwh"], rel=1e-9, abs=1e-6)
            corrected_kwh = self.corrected_kwh[point, SPANS[measurement], at_ms]
            if fields["heat_kwh"] != old_kwh and old_kwh not in corrected_kwh:
                self.overwritten.append((existing, line))
        super().write_to_bucket(line)

    def start(self):
        super().start()
        self.allow_for_reported_loss()

    def stop(self, is_clean):
        super().stop(is_clean, self.rng.choice([5000, 60_000, HOUR_MS, 30 * HOUR_MS]))

    def flow_m3h(self):
        return self.rng.uniform(10, 15)

    # The faults.

    def fault_kill(self):
        self.run_samples(self.rng.randrange(3), commits=False)
        self.stop(is_clean=False)

    def fault_stop(self):
        self.stop(is_clean=True)

    def fault_step(self):
        """Step the clock."""
        self.clock_error_ms = self.rng.choice(CLOCK_ERRORS_MS)

    def fault_blip(self):
        """Step the clock for one sample only."""
        before_ms = self.clock_error_ms
        self.fault_step()
        self.run_samples(1)
        self.clock_error_ms = before_ms

    def fault_boot(self):
        self.stop(is_clean=self.rng.random() < 0.5)
        self.boot_ms = self.true_ms
        self.fault_step()

    def fault_reload(self):
        self.error_percent = self.rng.choice([0, 5, -3])
        self.site_name = self.rng.choice(["north", self.site_name, "south"])
        self.reload()

    def fault_rename(self):
        self.run_samples(1)
        self.point_names.append(f"p{int(self.point_names[-1][1:]) + 1}")
        self.reload()
        self.last_kw = None

    def fault_correct(self):
        with create_store(self.site.state_dir) as store, suppress(InputError):
            start_ms = self.true_ms - self.rng.randrange(2 * DAY_MS)
            start_ms -= start_ms % self.rng.choice([1, HOUR_MS])
            end_ms = start_ms + self.rng.choice([HOUR_MS, 12_345_678, 9 * DAY_MS])
            correction = plan_correction(store, self.site.point(None), start_ms, end_ms, lambda _: None)
            for pair in correction.period_changes(store):
                self.corrected_kwh[pair[0].point, pair[0].span, pair[0].start_ms] += [
                    period.totals.heat_kwh for period in pair
                ]
            apply_correction(store, correction, "a reason", self.true_ms)
            # A stretch can only change by the ratio of two meter errors, and only there.
            assert correction.after.heat_kwh == pytest.approx(correction.before.heat_kwh, rel=0.09, abs=1e-6)
            self.ledger_kwh += correction.after.heat_kwh - correction.before.heat_kwh
            for key, (end_ms, _) in list(self.closed_periods.items()):
                if key[0] == self.point_names[-1] and key[2] < correction.end_ms and end_ms > correction.start_ms:
                    del self.closed_periods[key]

    def fault_damage(self):
        """Overwrite a page of the store, flip bits in it, or cut it short."""
        self.stop(is_clean=self.rng.random() < 0.5)
        path = self.site.state_dir / "heatclamp.sqlite"
        data = bytearray(path.read_bytes())
        page = self.rng.randrange(len(data) // 4096) * 4096
        match self.rng.randrange(6):
            case 0 | 1:
                data[page : page + 4096] = self.rng.choice([bytes(4096), self.rng.randbytes(4096)])
            case 2 | 3:
                for _ in range(5):
                    data[self.rng.randrange(len(data))] ^= 1 << self.rng.randrange(8)
            case 4:
                data[self.rng.randrange(100)] ^= 1 << self.rng.randrange(8)
            case 5:
                del data[page:]
        path.write_bytes(data)
        if self.rng.random() < 0.2:  # and a kill in the middle of the salvage
            daemon = self.new_daemon()
            with mock.patch("heatclamp.storage.recovery.salvage.repair_point", side_effect=Killed), suppress(Killed):
                daemon._connections.run(daemon._recorder.store)
            daemon._connections.close()

    def fault_delete(self):
        self.run_samples(1)
        for path in self.site.state_dir.glob(self.rng.choice(["heatclamp.sqlite*", "*-wal", "*"])):
            path.unlink()
        self.run_samples(1)
        self.with_store(self.housekeeping.write_totals_snapshot)

    def fault_full_disk(self):
        self.run_samples(1)
        self.run_samples(2, commits=False)
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        try:
            with pytest.raises((sqlite3.Error, OSError)):
                self.with_store(self.recorder.commit)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    def fault_backup(self):
        (self.folder / "backup.sqlite").unlink(missing_ok=True)
        write_backup(self.site.state_dir, self.folder / "backup.sqlite", lambda _: None)
        self.backup = self.copy_ledger()

    def copy_ledger(self):
        return copy.deepcopy(
            [self.ledger_kwh, self.ledger_rows, self.point_names, self.closed_periods, self.corrected_kwh]
        )

    def lose_the_card(self, ledger):
        """Lose the SD card, and go back to this ledger. A person sets up a new card, and checks the clock."""
        self.stop(is_clean=False)
        self.ledger_kwh, self.ledger_rows, self.point_names, self.closed_periods, self.corrected_kwh = copy.deepcopy(
            ledger
        )
        self.clock_error_ms, self.site_by_period = 0, {}
        shutil.rmtree(self.site.state_dir)
        self.write_site()

    def fault_restore(self):
        if self.backup is None:
            return
        # The backup cannot know of later corrections, or of what a wrong clock has sent ahead of time.
        sent_ms = [
            at_ms for (name, *_), series in self.fake_bucket.series.items() if name != "heatclamp" for at_ms in series
        ]
        self.has_foreign_data |= any(self.corrected_kwh.values()) or max(sent_ms, default=0) > self.true_ms
        self.lose_the_card(self.backup)
        if self.rng.random() < 0.5:
            assert restore_store(self.site, self.folder / "backup.sqlite", False, self.true_ms, lambda _: None).losses
        else:
            shutil.copy(self.folder / "backup.sqlite", self.site.state_dir / "heatclamp.sqlite")

    def fault_image(self):
        """Make an image of the card, or, if there is one, put it in the place of a dead card."""
        image = self.folder / "image"
        if self.image is None:
            self.stop(is_clean=self.rng.random() < 0.5)
            shutil.copytree(self.site.state_dir, image)
            self.image = self.copy_ledger()
            return
        self.lose_the_card(self.image)
        image.replace(self.site.state_dir)
        self.image, self.has_foreign_data = None, True

    def fault_fresh_install(self):
        self.lose_the_card([0.0, 0, self.point_names[-1:], {}, collections.defaultdict(list)])
        self.has_foreign_data = True

    def fault_twin(self):
        """Run a copy of this box beside it for a while."""
        self.stop(is_clean=True)
        self.clock_error_ms, self.influx_response, self.has_foreign_data = 0, None, True
        twin = TwinBox(self)
        with twin.server:
            self.start()
            twin.start()
            for _ in range(self.rng.choice([3, 8, 20])):
                self.true_ms = twin.true_ms = self.true_ms + INTERVAL_MS
                for box in self.rng.sample([self, twin], 2):
                    box.add_sample(INTERVAL_MS)
                    box.run_samples(0)
            twin.stop(is_clean=True)
        shutil.rmtree(twin.folder)

    def fault_settle(self):
        """Settle the conflicts with the bucket, by keeping or by replacing its periods."""
        self.influx_response, influx = None, InfluxClient(self.site.influx)
        with create_store(self.site.state_dir) as store, closing(influx):
            resender = Resender(influx, lambda _: None)
            unsettled = find_unsettled(store, influx, store.points(), *Window(), with_settled=False)
            resender.send_periods(store, unsettled.unblocked)
            if self.rng.random() < 0.5:
                KeepSettlement(store, unsettled).apply(resender)
            else:
                self.may_overwrite = True
                assert not ReplaceSettlement(store, influx, unsettled).apply(resender)
                self.may_overwrite = False
            assert not store.uplink.held().period_count

    def fault_resend(self):
        self.influx_response, influx = None, InfluxClient(self.site.influx)
        with read_store(self.site.state_dir) as store, closing(influx):
            Resender(influx, lambda _: None).send_periods(store, store.periods.between(self.point_names[-1], 0, 2**61))

    def fault_influx(self):
        """Let InfluxDB accept everything, refuse old lines, or fail in one of several ways."""
        horizon_ms, (status, text) = self.true_ms - self.rng.randrange(HOUR_MS), self.rng.choice(REFUSALS)

        def refuse_old(lines):
            return (status, {}, text) if any(int(line.split()[-1]) < horizon_ms for line in lines) else None

        self.influx_response = self.rng.choice([None] * 6 + [refuse_old] * 3 + list(INFLUX_FAILURES.values()))

    # What must hold.

    def read_stored_totals(self):
        """Return the store's heat, its number of samples, and its journal."""
        with read_store(self.site.state_dir) as store:
            latest_blocks = list(filter(None, map(store.latest_block, self.point_names)))
            return (
                (latest_blocks[-1].totals.heat_kwh if latest_blocks else 0.0),
                sum(block.cumulative_count for block in latest_blocks),
                store.journal.events(),
            )

    def allow_for_reported_loss(self):
        """Take a loss into the ledger.

        Committed samples may be gone only if that is on record, and never with a gain.
        """
        heat_kwh, rows, journal = self.read_stored_totals()
        if rows != self.ledger_rows or heat_kwh < self.ledger_kwh * (1 - 2e-6):
            assert any(event.kind == "damaged" for event in journal)
            assert heat_kwh <= self.ledger_kwh * (1 + 1e-5) + 100 * (self.ledger_rows - rows)  # holes are bridged
            self.ledger_kwh, self.ledger_rows = heat_kwh, rows

    def check(self):
        """Assert that the store agrees with the ledger, and that no closed period has changed."""
        heat_kwh, rows, _ = self.read_stored_totals()
        assert heat_kwh == pytest.approx(self.ledger_kwh, rel=2e-6, abs=1e-6)
        assert rows == self.ledger_rows
        with read_store(self.site.state_dir) as store:
            periods = [period for point in store.points() for period in store.periods.between(point, 0, 2**61)]
            set_aside = [line for line, _ in store.uplink.rejected(0, 10**6).values()]
            self.rejected_samples |= {(line.split(",")[1], int(line.split()[-1])) for line in set_aside}
            damaged = [event for event in store.journal.events() if event.kind == "damaged"]
            assert store.uplink.held().period_count == sum(period.send_status is SendStatus.HELD for period in periods)
        stored_periods = {
            (period.point, period.span, period.start_ms): (period.end_ms, period.totals.heat_kwh) for period in periods
        }
        for key, (end_ms, kwh) in self.closed_periods.items():
            if key in stored_periods:
                stored_end_ms, stored_kwh = stored_periods[key]
                assert stored_end_ms == end_ms, key
                assert stored_kwh == pytest.approx(kwh, rel=1e-9, abs=1e-6), key
            else:
                assert any(event.point == key[0] and event.overlaps(key[2] - 1, end_ms + 1) for event in damaged), key
        self.closed_periods = stored_periods | self.closed_periods
        self.check_arrivals()

    def check_arrivals(self):
        """Assert that the lines that InfluxDB got are plausible, overwrite nothing, and raise no false alarm."""
        assert not self.overwritten
        for line in self.accepted_lines:
            measurement, site, point, at_ms, fields = parse_line(" ".join(map(str, line)))
            if measurement == "heat":
                assert 9 * KW_PER_M3H < fields["power_kw"] < 16 * KW_PER_M3H
            elif measurement in SPANS:
                assert self.site_by_period.setdefault((measurement, point, at_ms), site) == site
        self.accepted_lines.clear()
        if self.daemon and not self.has_foreign_data:
            self.forwarder.period_sender.monitor_bucket()
            assert not self.daemon.alarms.active().keys() & {"influx conflict", "influx twin"}

    def check_sums(self):
        """Assert that hours add up to days and to the totals, and that a replay agrees."""
        with closing(open_store_recording(self.site.state_dir)) as source:
            (stored,) = source.ledger.stores
            for point, last_block in stored.latest_blocks.items():
                account = stored.account(point)
                hours, days = (
                    list(source.ledger.rows(PointSelection(point), Window(), span)) for span in ("hour", "day")
                )
                point_totals = last_block.totals - account.opening.totals
                # With the blocks gone at which a clock came back, nothing says which side of it their energy is on.
                is_ambiguous = len(account.passes) > 1 and any(event.is_blind for event in account.events)
                assert is_ambiguous or min((period.totals.heat_kwh for period in hours), default=0) > -1e-6
                for slices in (hours, days) if hours and not is_ambiguous else ():
                    assert sum(period.totals.heat_kwh for period in slices) == pytest.approx(
                        point_totals.heat_kwh, rel=1e-9, abs=1e-6
                    )
                    assert sum(period.totals.count for period in slices) == point_totals.count
                for day in (day for day in days if day.totals.count and not is_ambiguous):
                    if "damaged" in account.period_flags(day.start_ms, day.end_ms):
                        continue
                    inside = (period for period in hours if day.start_ms <= period.start_ms < day.end_ms)
                    assert sum(period.totals.heat_kwh for period in inside) == pytest.approx(
                        day.totals.heat_kwh, rel=1e-9, abs=1e-6
                    )
            assert all(replay(track).matches_stored is not False for track in source.tracks(None, Window()))

    def check_at_the_end(self):
        """Assert that, with a right clock and a working InfluxDB, everything arrives and the true time is back."""
        self.clock_error_ms, self.influx_response = 0, None
        self.run_samples(2)
        self.stop(is_clean=True)
        self.check()
        self.check_sums()
        with read_store(self.site.state_dir) as store:
            for point in store.points():
                times = {
                    (f"point={point}", int(at_ms))
                    for segment in iter_segments(walk_history(store, point))
                    for at_ms in segment.time_ms
                }
                assert not times - self.sample_times - self.rejected_samples
                assert SendStatus.WAITING not in {
                    period.send_status for period in store.periods.between(point, 0, 2**61)
                }

    def run(self, count):
        """Apply so many random faults, with some metering and the checks after each."""
        faults = [name for name in dir(self) if name.startswith("fault_")]
        weights = [FAULT_WEIGHTS.get(name, 1) for name in faults]
        if self.rng.random() < 0.5:  # on these boxes, any alarm of the guard is a false one
            weights = [
                0 if name in FOREIGN_DATA_FAULTS else weight for name, weight in zip(faults, weights, strict=True)
            ]
        self.run_samples(3)
        for _ in range(count):
            (name,) = self.rng.choices(faults, weights)
            self.history.append(name)
            getattr(self, name)()
            self.run_samples(self.rng.choice([1, 2, 5, 14, 40, 150]))
            self.check()
            if self.rng.random() < 0.2:
                self.check_sums()
        self.check_at_the_end()


def run_random_faults(folder, seed, count):
    """Put a new box through so many random faults, and return how often each came."""
    folder.mkdir()
    with FaultyBox(folder, seed) as box:
        try:
            box.run(count)
        except BaseException as error:
            error.add_note(f"seed {seed}, after {' '.join(name.removeprefix('fault_') for name in box.history)}")
            raise
    return collections.Counter(box.history)
