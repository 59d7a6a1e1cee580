"""A box that suffers one random fault after another, beside a plain ledger of the energy that it has committed."""

import collections
import copy
import resource
import shutil
import sqlite3
from contextlib import closing, suppress
from unittest import mock

import pytest

from heatclamp.analysis.recordings import OwnStore, Window, replay
from heatclamp.common.errors import InputError
from heatclamp.config import DAY_MS, HOUR_MS
from heatclamp.storage.accounting import apply_correction, plan_correction, stored_slices
from heatclamp.storage.influx import Influx, Keeping, Replacing, Resending, find_unsettled
from heatclamp.storage.recovery import restore_store, write_backup
from heatclamp.storage.store import Sending, create_store, read_store, stretches, walk

from box import INTERVAL_MS, KW_PER_M3H, Box
from bucket import parsed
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
ANSWERS = {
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
WEIGHTS = {"fault_rename": 0.3, "fault_restore": 0.5, "fault_damage": 2, "fault_step": 2, "fault_fresh_install": 0.5}
RIVALS = ("fault_image", "fault_fresh_install", "fault_twin", "fault_settle")
SPANS = {"heat_hourly": "hour", "heat_daily": "day"}


class Twin(Box):
    """A second box from an image of the first. It has the same clock and the same bucket."""

    def __init__(self, first):
        (folder := first.folder / "twin").mkdir()
        super().__init__(folder, first.dice.random())
        self.names, self.site_name, self.file, self.filed = list(first.names), first.site_name, first.file, first.filed
        self.true_ms, self.boot_ms = first.true_ms, first.boot_ms
        self.write_site()
        shutil.copytree(first.site.state_dir, self.site.state_dir, dirs_exist_ok=True)


class Killed(BaseException):
    pass


class Ordeal(Box):
    def __init__(self, folder, seed):
        super().__init__(folder, seed, keep_days=4)
        self.backup, self.image, self.story, self.refused = None, None, [], set()
        self.closed, self.sent_under = {}, {}
        self.had_kwh = collections.defaultdict(list)  # by period, its figures before and after each correction
        self.has_rival = False  # whether the bucket may hold what this store never had
        self.is_asked, self.spoiled = False, []

    def file(self, line):
        """No period in the bucket changes, unless a person has corrected it or asked for ours in its place."""
        measurement, site, point, at_ms, fields = parsed(line)
        there = self.filed.at(measurement, site, point, at_ms)
        if measurement in SPANS and there and not self.is_asked:
            old_kwh, had_kwh = (
                pytest.approx(there["heat_kwh"], rel=1e-9, abs=1e-6),
                self.had_kwh[point, SPANS[measurement], at_ms],
            )
            if fields["heat_kwh"] != old_kwh and old_kwh not in had_kwh:
                self.spoiled.append((there, line))
        super().file(line)

    def start(self):
        super().start()
        self.allow_for_reported_loss()

    def down(self, is_clean):
        super().down(is_clean, self.dice.choice([5000, 60_000, HOUR_MS, 30 * HOUR_MS]))

    def flow_m3h(self):
        return self.dice.uniform(10, 15)

    # The faults.

    def fault_kill(self):
        self.meter(self.dice.randrange(3), commits=False)
        self.down(is_clean=False)

    def fault_stop(self):
        self.down(is_clean=True)

    def fault_step(self):
        self.clock_error_ms = self.dice.choice(CLOCK_ERRORS_MS)

    def fault_blip(self):
        before_ms = self.clock_error_ms
        self.fault_step()
        self.meter(1)
        self.clock_error_ms = before_ms

    def fault_boot(self):
        self.down(is_clean=self.dice.random() < 0.5)
        self.boot_ms = self.true_ms
        self.fault_step()

    def fault_reload(self):
        self.error_percent = self.dice.choice([0, 5, -3])
        self.site_name = self.dice.choice(["north", self.site_name, "south"])
        self.reload()

    def fault_rename(self):
        self.meter(1)
        self.names.append(f"p{int(self.names[-1][1:]) + 1}")
        self.reload()
        self.last_kw = None

    def fault_correct(self):
        with create_store(self.site.state_dir) as store, suppress(InputError):
            start_ms = self.true_ms - self.dice.randrange(2 * DAY_MS)
            start_ms -= start_ms % self.dice.choice([1, HOUR_MS])
            end_ms = start_ms + self.dice.choice([HOUR_MS, 12_345_678, 9 * DAY_MS])
            correction = plan_correction(store, self.site.point(None), start_ms, end_ms, lambda _: None)
            for pair in correction.periods(store):
                self.had_kwh[pair[0].point, pair[0].span, pair[0].start_ms] += [one.totals.heat_kwh for one in pair]
            apply_correction(store, correction, "a reason", self.true_ms)
            # A stretch can only change by the ratio of two meter errors, and only there.
            assert correction.after.heat_kwh == pytest.approx(correction.before.heat_kwh, rel=0.09, abs=1e-6)
            self.ledger_kwh += correction.after.heat_kwh - correction.before.heat_kwh
            for key, (end_ms, _) in list(self.closed.items()):
                if key[0] == self.names[-1] and key[2] < correction.end_ms and end_ms > correction.start_ms:
                    del self.closed[key]

    def fault_damage(self):
        self.down(is_clean=self.dice.random() < 0.5)
        path = self.site.state_dir / "heatclamp.sqlite"
        data = bytearray(path.read_bytes())
        page = self.dice.randrange(len(data) // 4096) * 4096
        match self.dice.randrange(6):
            case 0 | 1:
                data[page : page + 4096] = self.dice.choice([bytes(4096), self.dice.randbytes(4096)])
            case 2 | 3:
                for _ in range(5):
                    data[self.dice.randrange(len(data))] ^= 1 << self.dice.randrange(8)
            case 4:
                data[self.dice.randrange(100)] ^= 1 << self.dice.randrange(8)
            case 5:
                del data[page:]
        path.write_bytes(data)
        if self.dice.random() < 0.2:  # and a kill in the middle of the salvage
            daemon = self.new_daemon()
            with mock.patch("heatclamp.storage.recovery.salvage.mend_point", side_effect=Killed), suppress(Killed):
                daemon._connections.run(daemon._recorder.store)
            daemon._connections.close()

    def fault_delete(self):
        self.meter(1)
        for path in self.site.state_dir.glob(self.dice.choice(["heatclamp.sqlite*", "*-wal", "*"])):
            path.unlink()
        self.meter(1)
        self.write(self.house.write_spare)

    def fault_full_disk(self):
        self.meter(1)
        self.meter(2, commits=False)
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        try:
            with pytest.raises((sqlite3.Error, OSError)):
                self.write(self.recorder.commit)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    def fault_backup(self):
        (self.folder / "backup.sqlite").unlink(missing_ok=True)
        write_backup(self.site.state_dir, self.folder / "backup.sqlite", lambda _: None)
        self.backup = self.memory()

    def memory(self):
        return copy.deepcopy([self.ledger_kwh, self.ledger_rows, self.names, self.closed, self.had_kwh])

    def lose_the_card(self, memory):
        """A person sets up a new one, and checks the clock."""
        self.down(is_clean=False)
        self.ledger_kwh, self.ledger_rows, self.names, self.closed, self.had_kwh = copy.deepcopy(memory)
        self.clock_error_ms, self.sent_under = 0, {}
        shutil.rmtree(self.site.state_dir)
        self.write_site()

    def fault_restore(self):
        if self.backup is None:
            return
        # The backup cannot know of later corrections, or of what a wrong clock has sent ahead of time.
        sent_ms = [at_ms for (name, *_), own in self.filed.series.items() if name != "heatclamp" for at_ms in own]
        self.has_rival |= any(self.had_kwh.values()) or max(sent_ms, default=0) > self.true_ms
        self.lose_the_card(self.backup)
        if self.dice.random() < 0.5:
            assert restore_store(self.site, self.folder / "backup.sqlite", False, self.true_ms, lambda _: None).events
        else:
            shutil.copy(self.folder / "backup.sqlite", self.site.state_dir / "heatclamp.sqlite")

    def fault_image(self):
        """The first time it is made, and the next time it takes the place of a dead card."""
        image = self.folder / "image"
        if self.image is None:
            self.down(is_clean=self.dice.random() < 0.5)
            shutil.copytree(self.site.state_dir, image)
            self.image = self.memory()
            return
        self.lose_the_card(self.image)
        image.replace(self.site.state_dir)
        self.image, self.has_rival = None, True

    def fault_fresh_install(self):
        self.lose_the_card([0.0, 0, self.names[-1:], {}, collections.defaultdict(list)])
        self.has_rival = True

    def fault_twin(self):
        self.down(is_clean=True)
        self.clock_error_ms, self.answer, self.has_rival = 0, None, True
        twin = Twin(self)
        with twin.server:
            self.start()
            twin.start()
            for _ in range(self.dice.choice([3, 8, 20])):
                self.true_ms = twin.true_ms = self.true_ms + INTERVAL_MS
                for box in self.dice.sample([self, twin], 2):
                    box.sample(INTERVAL_MS)
                    box.meter(0)
            twin.down(is_clean=True)
        shutil.rmtree(twin.folder)

    def fault_settle(self):
        self.answer, influx = None, Influx(self.site.influx)
        with create_store(self.site.state_dir) as store, closing(influx):
            work = Resending(influx, lambda _: None)
            found = find_unsettled(store, influx, store.points(), *Window(), with_settled=False)
            work.periods(store, found.free)
            if self.dice.random() < 0.5:
                Keeping(store, found).carry_out(work)
            else:
                self.is_asked = True
                assert not Replacing(store, influx, found).carry_out(work)
                self.is_asked = False
            assert not store.uplink.held().periods

    def fault_resend(self):
        self.answer, influx = None, Influx(self.site.influx)
        with read_store(self.site.state_dir) as store, closing(influx):
            Resending(influx, lambda _: None).periods(store, store.periods.between(self.names[-1], 0, 2**61))

    def fault_influx(self):
        horizon_ms, (status, text) = self.true_ms - self.dice.randrange(HOUR_MS), self.dice.choice(REFUSALS)

        def old(lines):
            return (status, {}, text) if any(int(line.split()[-1]) < horizon_ms for line in lines) else None

        self.answer = self.dice.choice([None] * 6 + [old] * 3 + list(ANSWERS.values()))

    # What must hold.

    def stored(self):
        with read_store(self.site.state_dir) as store:
            tails = list(filter(None, map(store.latest, self.names)))
            return (
                (tails[-1].totals.heat_kwh if tails else 0.0),
                sum(tail.count for tail in tails),
                store.journal.events(),
            )

    def allow_for_reported_loss(self):
        """Committed samples may be gone only if that is on record, and never with a gain in energy."""
        heat_kwh, rows, journal = self.stored()
        if rows != self.ledger_rows or heat_kwh < self.ledger_kwh * (1 - 2e-6):
            assert any(one.kind == "damaged" for one in journal)
            assert heat_kwh <= self.ledger_kwh * (1 + 1e-5) + 100 * (self.ledger_rows - rows)  # holes are bridged
            self.ledger_kwh, self.ledger_rows = heat_kwh, rows

    def check(self):
        heat_kwh, rows, _ = self.stored()
        assert (heat_kwh, rows) == (pytest.approx(self.ledger_kwh, rel=2e-6, abs=1e-6), self.ledger_rows)
        with read_store(self.site.state_dir) as store:
            periods = [one for point in store.points() for one in store.periods.between(point, 0, 2**61)]
            set_aside = [line for line, _ in store.uplink.rejected(0, 10**6).values()]
            self.refused |= {(line.split(",")[1], int(line.split()[-1])) for line in set_aside}
            damaged = [one for one in store.journal.events() if one.kind == "damaged"]
            assert store.uplink.held().periods == sum(one.sending is Sending.HELD for one in periods)
        now = {(one.point, one.span, one.start_ms): (one.end_ms, one.totals.heat_kwh) for one in periods}
        for key, (end_ms, kwh) in self.closed.items():
            if key in now:
                assert now[key] == (end_ms, pytest.approx(kwh, rel=1e-9, abs=1e-6)), key
            else:
                assert any(one.point == key[0] and one.touches(key[2] - 1, end_ms + 1) for one in damaged), key
        self.closed = now | self.closed
        self.check_arrivals()

    def check_arrivals(self):
        assert not self.spoiled
        for line in self.arrived:
            measurement, site, point, at_ms, fields = parsed(" ".join(map(str, line)))
            if measurement == "heat":
                assert 9 * KW_PER_M3H < fields["power_kw"] < 16 * KW_PER_M3H
            elif measurement in SPANS:
                assert self.sent_under.setdefault((measurement, point, at_ms), site) == site
        self.arrived.clear()
        if self.daemon and not self.has_rival:
            self.forwarder.periods.watch()
            assert not self.daemon.alarms.active().keys() & {"influx conflict", "influx twin"}

    def check_sums(self):
        with closing(OwnStore(self.site.state_dir)) as source:
            for point, latest in source.latest.items():
                hours, days = (list(stored_slices(source.accounts[point], span, *Window())) for span in ("hour", "day"))
                own = latest.totals - source.accounts[point].opening.totals
                # With the blocks gone at which a clock came back, nothing says which side of it their energy is on.
                account = source.accounts[point]
                is_muddled = len(account.passes) > 1 and any(one.is_blind for one in account.events)
                assert is_muddled or min((one.totals.heat_kwh for one in hours), default=0) > -1e-6
                for slices in (hours, days) if hours and not is_muddled else ():
                    assert sum(one.totals.heat_kwh for one in slices) == pytest.approx(own.heat_kwh, rel=1e-9, abs=1e-6)
                    assert sum(one.totals.count for one in slices) == own.count
                for day in (day for day in days if day.totals.count and not is_muddled):
                    if "damaged" in account.flags(day.start_ms, day.end_ms):
                        continue
                    inside = (one for one in hours if day.start_ms <= one.start_ms < day.end_ms)
                    assert sum(one.totals.heat_kwh for one in inside) == pytest.approx(
                        day.totals.heat_kwh, rel=1e-9, abs=1e-6
                    )
            assert all(replay(track).agrees is not False for track in source.tracks(None, Window()))

    def check_at_the_end(self):
        """With a right clock and a willing InfluxDB, all arrives and the true time is back."""
        self.clock_error_ms, self.answer = 0, None
        self.meter(2)
        self.down(is_clean=True)
        self.check()
        self.check_sums()
        with read_store(self.site.state_dir) as store:
            for point in store.points():
                times = {(f"point={point}", int(at)) for one in stretches(walk(store, point)) for at in one.time_ms}
                assert not times - self.sample_times - self.refused
                assert Sending.WAITING not in {one.sending for one in store.periods.between(point, 0, 2**61)}

    def run(self, count):
        faults = [name for name in dir(self) if name.startswith("fault_")]
        weights = [WEIGHTS.get(name, 1) for name in faults]
        if self.dice.random() < 0.5:  # on these boxes, any alarm of the guard is a false one
            weights = [0 if name in RIVALS else weight for name, weight in zip(faults, weights, strict=True)]
        self.meter(3)
        for _ in range(count):
            (name,) = self.dice.choices(faults, weights)
            self.story.append(name)
            getattr(self, name)()
            self.meter(self.dice.choice([1, 2, 5, 14, 40, 150]))
            self.check()
            if self.dice.random() < 0.2:
                self.check_sums()
        self.check_at_the_end()


def suffer(folder, seed, count):
    """Returns how often each fault came."""
    folder.mkdir()
    with Ordeal(folder, seed) as ordeal:
        try:
            ordeal.run(count)
        except BaseException as error:
            error.add_note(f"seed {seed}, after {' '.join(name[6:] for name in ordeal.story)}")
            raise
    return collections.Counter(ordeal.story)
