"""A check of the upgrade from release 0.2 or 0.3.

The old release puts a store through random faults, and prints what it reads from it. This release must read the same.
"""

import json
from contextlib import closing

import pytest

from heatclamp.analysis.recordings import open_store_recording, replay
from heatclamp.config import Window
from heatclamp.storage.influx.outbox import Outbox
from heatclamp.storage.influx.periods import period_lines, with_site_names
from heatclamp.storage.recovery.backups import check_store
from heatclamp.storage.store import create_store, read_store

from bucket import parse_line
from prerequisites import run_release

# The old releases run these scripts, so they use the names of their time.
RANDOM_FAULTS_SCRIPT = """
import json, logging, pathlib, ordeal
logging.disable()
with ordeal.Ordeal(pathlib.Path(sys.argv[1]), int(sys.argv[2])) as box:
    box.check_at_the_end = lambda: None
    box.run(int(sys.argv[3]))
    box.answer, box.clock_error_ms, box.error_percent = ordeal.ANSWERS["down"], 0, 2
    box.meter(40)
    box.reload()
    for _ in range(3):
        box.fault_correct()
    box.fault_rename()
    box.meter(20)
    box.down(is_clean=True)
    lose_samples(box.site.state_dir)
    box.meter(8)
    box.down(is_clean=True)
print_contents(box.site.state_dir)
"""
RELEASE_0_2_SCRIPT = """
from heatclamp.daemon.influx.outbox import Outbox
from heatclamp.daemon.store import Store, events, periods_between, rejected_lines
def lose_samples(state_dir):
  with Store.create(state_dir) as store:
    store.db.execute("DELETE FROM samples WHERE block = (SELECT max(id) - 1 FROM blocks) AND offset_ms = 600000")
def print_contents(state_dir):
  with Store.read(state_dir) as store:
    periods = [one for point in store.points() for one in periods_between(store, point, 0, 2**61)]
    print(json.dumps({
        "totals": {point: vars(store.latest(point).state.totals) for point in store.points()},
        "periods": [[*one[1:5], one.totals, one.at_end, one.flags, one.uncorrected, one.site, int(one.is_sent)]
            for one in periods],
        "figures": [one.figures and one.figures.values() for one in periods],
        "journal": events(store),
        "rejected": list(rejected_lines(store, 0, 10**6).values()),
        "backlog": Outbox(store).pack({}, 10**6).lines,
    }, default=vars))
"""
RELEASE_0_3_SCRIPT = """
import upgrades
from heatclamp.daemon.store import create_store, read_store
def lose_samples(state_dir):
  with create_store(state_dir) as store:
    store.db.execute("DELETE FROM samples WHERE block = (SELECT max(id) - 1 FROM blocks)")
def print_contents(state_dir):
  with read_store(state_dir) as store:
    print(json.dumps(upgrades.contents(store)))
"""
SCRIPTS_BY_FORMAT = {2: RELEASE_0_2_SCRIPT, 3: RELEASE_0_3_SCRIPT}


def store_contents(store):
    """Return what the store holds, in the form in which the old release prints it."""
    periods = [period for point in store.points() for period in store.periods.between(point, 0, 2**61)]
    contents = {
        "totals": {block.point: block.totals for block in store.latest_blocks()},
        "periods": [[*period[1:8], period.uncorrected, period.site, period.send_status] for period in periods],
        "figures": [period.figures and period.figures.values() for period in periods],
        "journal": store.journal.events(),
        "rejected": [line for line, _ in store.uplink.rejected(0, 10**6).values()],
        "backlog": Outbox(store).next_batch({}, 10**6).lines
        + period_lines(store, with_site_names(store, store.periods.unsent(10**6))),
    }
    return json.loads(json.dumps(contents, default=_old_fields))


def _old_fields(value):
    """Return an object's fields. The old releases did not count voided time, so there must be none."""
    return {name: field for name, field in vars(value).items() if name != "voided_s" or field}


def assert_same_contents(actual, expected):
    for key in ("totals", "periods", "journal", "rejected"):
        assert actual[key] == expected[key], key
    for new, old in zip(actual["figures"], expected["figures"], strict=True):
        assert (new and {name: new[name] for name in old}) == old
    lines = ({line[:4]: line[4] for line in map(parse_line, side["backlog"])} for side in (actual, expected))
    for (key, new), (old_key, old) in zip(*(sorted(side.items()) for side in lines), strict=True):
        # A corrected hour's figures are derived anew, and this release is more careful with the ± of a coarse peak.
        old = {name: value for name, value in old.items() if not (name.startswith("peak") and "u95" in name)}
        assert key == old_key
        assert {name: new[name] for name in old} == pytest.approx(old, rel=1e-9, abs=1e-6)


def compare_after_upgrade(folder, release, old_format, seed, faults=6):
    """Assert that a store of an old release reads the same before and after its upgrade.

    Return the kinds of things that the store held.
    """
    folder.mkdir(exist_ok=True)
    expected = json.loads(
        run_release(release, SCRIPTS_BY_FORMAT[old_format] + RANDOM_FAULTS_SCRIPT, folder, seed, faults)
    )
    for open_store, version in ((read_store, old_format), (create_store, 4)):
        with open_store(folder / "state") as store:
            assert store.version == version
            assert_same_contents(store_contents(store), expected)
            check_store(store, lambda _: None)
        with closing(open_store_recording(folder / "state")) as source:
            assert all(replay(track).matches_stored is not False for track in source.tracks(None, Window()))
    return {event[0] for event in expected["journal"]} | {key for key in ("backlog", "rejected") if expected[key]}
