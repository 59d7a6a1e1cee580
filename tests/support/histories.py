"""A box with a random past of about ten days, beside a plain list of the times that it measured.

The plant is steady at 515.18 kW, so the heat of any period follows from that list alone. The past holds a change of
the clocks and the end of a month.
"""

import random
import shutil
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from heatclamp.common.alarms import Alarms
from heatclamp.config import DAY_MS, HOUR_MS, format_iso, load_site, to_epoch_ms
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import Plant
from heatclamp.storage.accounting import backfill_figures
from heatclamp.storage.store import create_store, prune_store

from scenarios import close_past_periods, run_forwarder
from sites import fill_store, influx_table, invoke, make_site

POWER_KW = 515.18
ZONE = ZoneInfo("Europe/Berlin")
STEP_MS = 600_000
_FIRST_DAYS = (datetime(2026, 3, 25, tzinfo=ZONE), datetime(2026, 10, 23, tzinfo=ZONE))
_CORRECTION = 1 / 1.05  # of a flow meter that reads 5 % high
EVENTS = ("long_gap", "short_gap", "correction", "rename_site", "rename_point", "lost_card", "prune")


class Run(NamedTuple):
    """A time that one card measured without a gap."""

    start_ms: int
    end_ms: int
    site: str
    point: str
    card: int


class RandomHistory:
    """Each event once, in a random order. `cards` has the site of each card, of which the last is still in the box."""

    def __init__(self, folder, seed, influxd, database):
        self.rng = random.Random(seed)
        self.folder, self.uplink = folder, influx_table(influxd.url, database)
        self.site_name, self.point, self.point_keys = "north", "p1", ""
        self.runs, self.corrected, self.cards = [], [], []
        self.now_ms = to_epoch_ms(self.rng.choice(_FIRST_DAYS)) + self.rng.randrange(144) * STEP_MS
        self.due = (datetime.fromtimestamp(self.now_ms / 1000, ZONE).date().toordinal()) + 6
        self.new_card()
        self.record()
        self.order = self.rng.sample(EVENTS, len(EVENTS))
        for event in self.order:
            getattr(self, event)()
            self.record()
        self.record_to_full_hour()

    @property
    def site(self):
        return self.cards[-1]

    def write_site(self, more_keys=""):
        due = datetime.fromordinal(self.due).date()
        keys = f"flow_meter.due = {due}\ncontract = {{ capacity_kw = 500, target_delta_t_k = 25 }}\n"
        site = make_site(
            self.folder / f"card{len(self.cards)}",
            name=self.site_name,
            interval_s=STEP_MS / 1000,
            site=f'timezone = "{ZONE.key}"\nkeep_days = 0.5',
            point=keys + more_keys,
            more=self.uplink + '[web]\nlisten = "127.0.0.1:0"\n',
        )
        site.path.write_text(site.path.read_text().replace("[points.p1]", f"[points.{self.point}]\n{self.point_keys}"))
        self.cards[-1] = load_site(site.path)

    def new_card(self):
        self.cards.append(None)
        self.write_site()
        self.plant = Plant(self.site.points[self.point].settings, LOADS["steady"])
        self.is_continuing = False

    def record(self, steps=None):
        steps = steps or self.rng.randrange(60, 220)
        first_ms = self.now_ms + STEP_MS * self.is_continuing
        end_ms = self.now_ms + steps * STEP_MS
        seconds = (end_ms - first_ms) / 1000
        fill_store(
            self.site,
            seconds,
            STEP_MS / 1000,
            first_ms,
            point=self.point,
            plant=self.plant,
            restart=not self.is_continuing,
        )
        self.runs.append(Run(self.now_ms, end_ms, self.site_name, self.point, len(self.cards) - 1))
        self.now_ms, self.is_continuing = end_ms, True
        close_past_periods(self.site)
        run_forwarder(self.site)

    def record_to_full_hour(self):
        """Go on until an hour has just closed, so that the bucket has all that the card has measured."""
        self.record(6 - self.now_ms % HOUR_MS // STEP_MS)

    def pause(self, steps):
        self.now_ms += steps * STEP_MS
        self.is_continuing = False

    # The events.

    def long_gap(self):
        self.pause(self.rng.randrange(13, 200))

    def short_gap(self):
        self.pause(self.rng.randrange(4, 7))

    def correction(self):
        """Correct some hours of the last run, and then put the site file back."""
        first_ms, last_ms = (self.runs[-1].start_ms // HOUR_MS + 2) * HOUR_MS, self.runs[-1].end_ms
        start_ms = self.rng.randrange(first_ms, first_ms + 3 * HOUR_MS, STEP_MS)
        end_ms = self.rng.randrange(start_ms + HOUR_MS, last_ms, STEP_MS)
        self.write_site("flow_meter.curve = [[0, 5], [99, 5]]\n")
        period = "--from", format_iso(start_ms), "--to", format_iso(end_ms)
        invoke("correct", "-c", self.site.path, *period, "--reason", "calibrated", "--apply")
        with create_store(self.site.state_dir) as store:  # as the daemon would, before it prunes
            list(backfill_figures(store, self.point, 0))
        self.corrected.append((start_ms, end_ms))
        self.write_site()

    def rename_site(self):
        self.record_to_full_hour()
        self.pause(self.rng.randrange(4, 40))
        self.site_name = "south"
        self.write_site()

    def rename_point(self):
        self.record_to_full_hour()
        self.pause(self.rng.randrange(4, 12))
        self.point, self.point_keys = "p2", 'renamed_from = "p1"\n'
        self.write_site()

    def lost_card(self):
        """Lose the card in the middle of a day, so that the bucket has that day's hours, and no line for the day."""
        self.record_to_full_hour()
        self.pause(self.rng.randrange(6, 30))
        self.point_keys = ""
        self.new_card()

    def prune(self):
        with create_store(self.site.state_dir) as store:
            while prune_store(store, self.site, self.now_ms + DAY_MS, Alarms()):
                pass

    # What must come out.

    def measured_s(self, site, point, start_ms, end_ms, card=None):
        """Return the time within a period that was measured under these names, on one card or on any."""
        runs = [run for run in self.runs if (run.site, run.point) == (site, point) and card in (None, run.card)]
        return sum(max(min(end_ms, run.end_ms) - max(start_ms, run.start_ms), 0) for run in runs) / 1000

    def heat_kwh(self, site, point, start_ms, end_ms, card=None):
        """Return the true heat of that time, as the corrections state it."""
        seconds = self.measured_s(site, point, start_ms, end_ms, card)
        for first_ms, last_ms in self.corrected:
            seconds -= (1 - _CORRECTION) * self.measured_s(
                site, point, max(start_ms, first_ms), min(end_ms, last_ms), card
            )
        return POWER_KW * seconds / 3600

    def archives(self):
        """Finish a copy of each card, and return the archives."""
        for index, card in enumerate(self.cards):
            copy = shutil.copytree(card.path.parent, self.folder / f"copy{index}")
            invoke("finish", "-c", copy / "site.toml", "-o", self.folder / f"card{index}.zip", "--no-send")
        return [self.folder / f"card{index}.zip" for index in range(len(self.cards))]
