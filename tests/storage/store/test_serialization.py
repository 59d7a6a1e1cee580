"""What goes into the store comes back to the last bit, and damage shows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatclamp.models import Totals
from heatclamp.models.operation.figures import SUMMED_FIELDS, Figures, Peak
from heatclamp.models.uncertainty.budget import TERM_TITLES
from heatclamp.storage.store import (
    CorruptStoreError,
    NewSamples,
    SamplePosition,
    append_samples,
    create_store,
    read_store,
    walk_history,
)
from heatclamp.storage.store.tables.samples import SampleChunk
from heatclamp.storage.store.tables.serialization import pack_figures, pack_totals, unpack_figures, unpack_totals

from sites import JANUARY_MS, fill_store, flip_bit, latest_block, make_site, stored_samples

NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
TERMS = st.dictionaries(st.sampled_from(list(TERM_TITLES)) | st.text(), NUMBERS)
PEAKS = st.none() | st.builds(Peak, NUMBERS, st.none() | NUMBERS, st.integers(0, 2**50), st.none() | st.booleans())


@given(st.tuples(*[NUMBERS] * 7, st.integers(0, 2**40), st.integers(0, 2**40), TERMS, TERMS, NUMBERS, NUMBERS))
def test_totals(fields):
    assert unpack_totals(pack_totals(Totals(*fields))) == Totals(*fields)


@given(st.tuples(*[NUMBERS] * len(SUMMED_FIELDS)), st.tuples(*[PEAKS] * 4), st.lists(NUMBERS, max_size=25))
def test_figures(sums, peaks, hourly_kw):
    assert unpack_figures(pack_figures(figures := Figures.from_values(sums, peaks, hourly_kw))) == figures


def test_the_codes_of_format_3():
    totals = Totals(volume_m3=2.0, heat_terms_kwh={"mounting": 1.0}, cooling_terms_kwh={"counter_step": 1.0, "x": 3.0})
    numbers = "0000000000000040" + "000000000000f03f" * 2
    assert pack_totals(totals) == bytes.fromhex("03" + "0211a7" + numbers) + b'[{},{"x":3.0}]'


def test_samples_are_the_same_however_they_are_committed(tmp_path):
    """Small commits go round the table `recent` twice, and a large one comes between them."""
    fill_store(whole := make_site(tmp_path / "whole"), 3999)
    with read_store(whole.state_dir) as store:
        records = np.concatenate([store.samples.read(block)[1] for block in store.blocks("p1")])
    (site := make_site(tmp_path / "parts")).state_dir.mkdir()
    setup, start = site.points["p1"], 0
    with create_store(site.state_dir) as store, store.transaction():
        block = None
        for count in [3] * 130 + [3000] + [59, 1] * 3 + [215, 215]:
            times_ms = [JANUARY_MS + 1000 * second for second in range(start, start + count)]
            new_samples = NewSamples(
                setup, store.setups.get_or_add(setup), times_ms, [records[start : start + count].tobytes()], not start
            )
            *_, last = append_samples(store, block, new_samples)
            block, start = last.block, start + count
    assert stored_samples(site) == stored_samples(whole)
    assert latest_block(site).totals == latest_block(whole).totals


def test_a_chunk_with_one_flipped_bit_is_repaired_and_one_with_two_is_not(tmp_path):
    fill_store(site := make_site(tmp_path), 59)
    with read_store(site.state_dir) as store:
        chunk = SampleChunk(*store.db.execute("SELECT * FROM samples").fetchone()[1:])
    for at in (0, 100, -1):
        assert chunk._replace(data=flip_bit(chunk.data, at, at % 8)).repaired() == chunk
    assert chunk._replace(data=flip_bit(flip_bit(chunk.data, 0), 9)).repaired() is None
    assert chunk._replace(last_offset_ms=chunk.last_offset_ms + 1).repaired() is None


@pytest.mark.parametrize("first", [0, 60, 120])
def test_a_chunk_that_is_gone_shows(tmp_path, first):
    fill_store(site := make_site(tmp_path), 179)
    with create_store(site.state_dir) as store:
        store.db.execute("DELETE FROM samples WHERE first = ?", (first,))
    with pytest.raises(CorruptStoreError):
        stored_samples(site)


def test_a_chunk_that_is_gone_shows_to_a_reader_of_a_part(tmp_path):
    fill_store(site := make_site(tmp_path), 299)
    with create_store(site.state_dir) as store:
        store.db.execute("DELETE FROM samples WHERE first = 120")
        with pytest.raises(CorruptStoreError):
            list(walk_history(store, "p1", SamplePosition(1, 70_000), limit=100))
