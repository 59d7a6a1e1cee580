"""An edge box on which days pass in a second.

The recorder, the store, the salvage and the forwarder are real, and InfluxDB is a scripted server. Time is made up,
and the samples go into the buffers without a bus.
"""

import random
import struct
import time
from contextlib import ExitStack, suppress
from unittest import mock

from heatclamp.config import HOUR_MS, load_site
from heatclamp.daemon.clock import Clock
from heatclamp.daemon.outputs.influx.forwarder import Forwarder
from heatclamp.daemon.service import Daemon
from heatclamp.storage.influx import InfluxClient, InfluxUnavailable
from heatclamp.storage.recovery.backups import check_store

from bucket import FakeBucket
from servers import ScriptedServer
from sites import JANUARY_MS, influx_table

KW_PER_M3H = 515.180 / 15  # the worked value, at 90/60 °C
INTERVAL_MS, SAMPLES_PER_DAY = 600_000, 144
HOUR_KWH = 515.180  # at 15 m³/h
PROFILE = """name = "three floats"
[channels]
flow = { address = 0, unit = "m3/h" }
t_supply = { address = 2, unit = "C" }
t_return = { address = 4, unit = "C" }
"""
SITE = """[site]
name = "{site}"
timezone = "Europe/Vienna"
keep_days = {keep_days}
{site_keys}
[buses.field]
url = "tcp://127.0.0.1:1"
[devices.meter]
bus = "field"
profile = "three.toml"
[points.{point}]
interval_s = 600
flow = "meter.flow"
supply = "meter.t_supply"
return = "meter.t_return"
flow_meter.curve = [[0, {error_percent}], [99, {error_percent}]]
{more}
"""


class SimulatedBox:
    """A daemon's parts on made-up time, beside a plain ledger of the energy that they have committed.

    A test changes the attributes and calls `reload`. If `influx_response` is set, it gets each batch of lines, and
    may return the status, headers and body with which InfluxDB refuses them.
    """

    def __init__(self, folder, seed=0, keep_days=400):
        self.folder = folder
        self.server = ScriptedServer(self.serve_write, on_query=self.serve_query)
        self.rng = random.Random(seed)
        self.fake_bucket = FakeBucket()
        self.path = folder / "state" / "heatclamp.sqlite"
        self.true_ms = self.boot_ms = JANUARY_MS
        self.clock_error_ms = 0
        self.daemon = None
        self.point_names = ["p0"]  # every name that the point has had, the present one last
        self.site_name = "north"
        self.error_percent = 0  # of the flow meter, as the site file states it
        self.keep_days, self.site_keys = keep_days, ""
        self.ledger_kwh, self.ledger_rows = 0.0, 0  # what is committed
        self.uncommitted_kwh = []  # the energy of each sample in the buffer
        self.last_kw = None
        self.influx_response = None
        self.accepted_lines = []  # each accepted line as its head, its fields and its time
        self.sample_times = set()  # the point's tag and the time of each accepted sample
        (folder / "three.toml").write_text(PROFILE)
        self.write_site()

    def __enter__(self):
        self._exits = ExitStack()
        self._exits.enter_context(self.server)
        self._exits.enter_context(mock.patch("time.monotonic", self.monotonic_s))
        return self

    def __exit__(self, *_):
        SimulatedBox.stop(self, is_clean=False)
        self._exits.close()

    def monotonic_s(self):
        return 1000 + (self.true_ms - self.boot_ms) / 1000

    def write_site(self):
        """Write the site file from the attributes, and load it."""
        more = f'renamed_from = "{self.point_names[-2]}"\n' if len(self.point_names) > 1 else ""
        more += influx_table(self.server.url)
        (self.folder / "site.toml").write_text(
            SITE.format_map(vars(self) | {"site": self.site_name, "point": self.point_names[-1], "more": more})
        )
        self.site = load_site(self.folder / "site.toml")
        self.site.state_dir.mkdir(exist_ok=True)

    def serve_write(self, lines):
        """Answer a write as InfluxDB would, and note the lines."""
        if answer := self.influx_response and self.influx_response(lines):
            return answer
        for line in lines:
            self.write_to_bucket(line)
        for head, fields, at_ms in (line.split(" ") for line in lines):
            if head.startswith("heat,"):
                self.sample_times.add((head.split(",")[1], int(at_ms)))
            self.accepted_lines.append((head, fields, int(at_ms)))
        return 204, {}, ""

    def write_to_bucket(self, line):
        self.fake_bucket.write(line)

    def serve_query(self, route):
        """Answer a query. A server that is down or refuses the login does so for queries too."""
        return (self.influx_response and self.influx_response([])) or self.fake_bucket.answer_query(route)

    def bucket_values(self, measurement, field="heat_kwh"):
        """Return one field's values by tags and time, oldest first.

        As in InfluxDB, a later line overwrites an earlier one.
        """
        latest = {
            (head.partition(",")[2], at_ms): float(text.partition(f"{field}=")[2].partition(",")[0])
            for head, text, at_ms in self.accepted_lines
            if head.startswith(measurement + ",") and f"{field}=" in text
        }
        return dict(sorted(latest.items(), key=lambda item: item[0][::-1]))

    def flow_m3h(self):
        """Return the flow of the next sample."""
        return self.rng.uniform(14.9999, 15.0001)  # one value to the last bit would count as frozen

    def new_daemon(self):
        return Daemon(self.site, Clock(lambda: (self.true_ms + self.clock_error_ms) / 1000))

    def start(self):
        """Start the daemon's parts, as after a boot or a restart."""
        self.daemon = daemon = self.new_daemon()
        self.recorder, self.housekeeping = daemon._recorder, daemon._housekeeping
        self.forwarder = Forwarder(daemon._connections, InfluxClient(self.site.influx), daemon.alarms, daemon.snapshot)
        self.buffer = self.recorder.add_buffer(self.site.point(None), 999)
        self.uncommitted_kwh = []
        self.last_kw = None
        self.with_store(self.recorder.commit)
        self.with_store(lambda: check_store(self.recorder.store(), lambda _: None))  # as the daemon does over time
        self.with_store(self.housekeeping.write_totals_snapshot)

    def with_store(self, work):
        """Run work on the store as the daemon does, with its recovery from damage."""
        self.daemon._connections.run(work)

    def run_samples(self, count, commits=True, step_ms=INTERVAL_MS):
        """Let so many samples pass, starting the daemon if it is down.

        With `commits`, also commit them, close the periods, prune, and send to InfluxDB.
        """
        if self.daemon is None:
            self.start()
        for _ in range(count):
            self.true_ms += step_ms
            self.add_sample(step_ms)
            if commits and self.rng.random() < min(0.5, 12 / count):  # commits take most of the time
                self.commit()
        if commits:
            self.commit()
            self.with_store(self.housekeeping.close_periods)
            self.with_store(self.housekeeping.prune)  # which spares what is unsent, so a backlog goes at the next call
            self.forward()

    def add_sample(self, step_ms):
        """Put one sample into the buffer, and note its energy for the ledger."""
        record = struct.pack("<fBfBfB", self.flow_m3h(), 0, 90, 0, 60, 0)
        power_kw = struct.unpack_from("<f", record)[0] / (1 + self.error_percent / 100) * KW_PER_M3H
        self.uncommitted_kwh.append(0 if self.last_kw is None else (self.last_kw + power_kw) / 2 * step_ms / HOUR_MS)
        self.last_kw = power_kw
        self.buffer.add(time.monotonic(), record)

    def commit(self, **options):
        """Commit the buffer, and add its energy to the ledger."""
        self.with_store(lambda: self.recorder.commit(**options))
        self.ledger_kwh += sum(self.uncommitted_kwh)
        self.ledger_rows += len(self.uncommitted_kwh)
        self.uncommitted_kwh = []

    def forward(self):
        """Send the backlog to InfluxDB, as far as it accepts it."""
        self.forwarder.wake()
        with suppress(InfluxUnavailable):
            self.forwarder.drain()

    def reload(self):
        """Write the site file anew, and hand it to the daemon if that is running."""
        self.write_site()
        if self.daemon:
            self.daemon.site = self.recorder.site = self.site
            old_buffer, self.buffer = self.buffer, self.recorder.add_buffer(self.site.point(None), 999)
            old_buffer.is_open = False

    def stop(self, is_clean, for_ms=0):
        """Stop the daemon, cleanly or as by a kill, and let `for_ms` pass."""
        if self.daemon:
            if is_clean:
                self.commit(is_stopping=True)
                self.with_store(lambda: self.housekeeping.close_periods(is_stopping=True))
                self.with_store(lambda: self.housekeeping.write_totals_snapshot(is_final=True))
                self.forward()
            self.daemon._connections.close()
            self.daemon._writer.shutdown()
        self.daemon = None
        self.true_ms += for_ms
