import sqlite3
import struct

import pytest

from heatclamp.common.alarms import Alarms
from heatclamp.common.errors import InputError
from heatclamp.daemon.clock import Clock
from heatclamp.daemon.recorder import Recorder
from heatclamp.storage.recovery import StoreConnections
from heatclamp.storage.store import SamplePosition, create_store, read_store, resume_from

from sites import JANUARY_MS, fill_store, latest_block, make_site, stored_samples


def test_raw_readings_are_kept_as_the_device_gave_them(tmp_path):
    site = make_site(tmp_path)
    trace = fill_store(site, 2)
    with read_store(site.state_dir) as store:
        flows = [record.tobytes()[:5] for record in store.samples.read(store.latest_block("p1"))[1]]
    assert flows == [struct.pack("<fB", flow_m3h, 0) for flow_m3h in trace.readings["flow"]]


def test_each_sample_keeps_the_settings_then_in_force(tmp_path):
    fill_store(make_site(tmp_path), 10, load="steady")
    first_run = stored_samples(site := make_site(tmp_path, point="supply_sensor.offset_k = 3"))
    fill_store(site, 10, start_ms=JANUARY_MS + 20_000, load="steady")
    rows = stored_samples(site)
    assert rows[:11] == first_run
    assert [round(row["t_supply_c"]) for row in rows] == [90] * 22  # the second plant's sensor reads 3 K high
    assert rows[-1]["heat_kwh"] == latest_block(site).totals.heat_kwh


def test_samples_and_totals_are_committed_together_or_not_at_all(tmp_path):
    site = make_site(tmp_path, points=2)
    fill_store(site, 1)
    with create_store(site.state_dir) as store:
        record = store.samples.read(store.latest_block("p1"))[1][0].tobytes()
    recorder = Recorder(site, StoreConnections(site.state_dir, Alarms()), Clock(), Alarms())
    with recorder.store() as store:
        for setup in site.points.values():
            buffer = recorder.add_buffer(setup, 10)
            buffer.add(1.0, record)
            buffer.add(2.0, record)
        store.db.execute(
            "CREATE TEMP TRIGGER t BEFORE INSERT ON recent WHEN new.block = 3 BEGIN SELECT raise(FAIL, 'disk'); END"
        )
        with pytest.raises(sqlite3.Error):
            recorder.commit()
        assert latest_block(site).cumulative_count == 2
        assert len(stored_samples(site)) == 2
        assert latest_block(site, "p2") is None
        store.db.execute("DROP TRIGGER t")
        recorder.commit()
    assert latest_block(site).cumulative_count == 4
    assert len(stored_samples(site)) == 4
    assert len(stored_samples(site, "p2")) == 2


@pytest.mark.parametrize(
    ("block", "offset_ms", "index"), [(1, 0, 0), (1, 3_590_000, 359), (2, 10_000, 361), (3, 0, 720)]
)
def test_the_state_at_any_position(tmp_path, block, offset_ms, index):
    fill_store(site := make_site(tmp_path), 7300, step_s=10)
    with read_store(site.state_dir) as store:
        _, state = resume_from(store, "p1", SamplePosition(block, offset_ms))
    assert state.totals.samples == index + 1
    assert state.totals.heat_kwh == stored_samples(site)[index]["heat_kwh"]


def test_reading_leaves_the_state_directory_as_it_was(tmp_path):
    fill_store(site := make_site(tmp_path), 10)
    before = {path: path.read_bytes() for path in site.state_dir.iterdir()}
    assert len(stored_samples(site)) == 11
    assert {path: path.read_bytes() for path in site.state_dir.iterdir()} == before


@pytest.mark.parametrize(
    ("pragma", "message"), [("user_version = 99", "newer heatclamp"), ("application_id = 1", "another")]
)
def test_a_store_that_is_not_ours_to_change_is_left_alone(tmp_path, pragma, message):
    fill_store(site := make_site(tmp_path), 1)
    db = sqlite3.connect(path := site.state_dir / "heatclamp.sqlite")
    db.execute(f"PRAGMA {pragma}")
    db.close()
    before = path.read_bytes()
    for open_store in (create_store, read_store):
        with pytest.raises(InputError, match=message):
            open_store(site.state_dir)
    assert path.read_bytes() == before


def test_an_sqlite_before_3_37_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 36, 0))
    with pytest.raises(InputError, match=r"3\.37 or later"):
        create_store(tmp_path)
