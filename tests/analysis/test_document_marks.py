"""What a report, a statement and a protocol say of the events in a store's journal."""

import pytest

from heatclamp.config import HOUR_MS
from heatclamp.storage.store import JournalEvent, create_store

from browser import document_text
from sites import JANUARY_MS, fill_store, invoke, make_site


@pytest.fixture
def site(tmp_path):
    site = make_site(tmp_path, interval_s=30)
    fill_store(site, 3 * 3600, 30)
    return site


def written_text(site, command, *more):
    path = site.path.with_name("document.html")
    invoke(command, "-c", site.path, "-o", path, *more)
    return document_text(path)


@pytest.mark.parametrize("language", ["en", "de"])
@pytest.mark.parametrize("command", ["report", "statement"])
def test_an_event_of_a_later_release_goes_by_its_kind(site, command, language):
    event = JournalEvent("audited", "p1", JANUARY_MS, JANUARY_MS + HOUR_MS, JANUARY_MS + 3 * HOUR_MS, "a visit")
    with create_store(site.state_dir) as store, store.transaction():
        store.journal.add(event)
    assert "audited" in written_text(site, command, "--lang", language)


@pytest.mark.parametrize("command", ["report", "statement", "verify"])
def test_a_corrected_document_does_not_say_as_recorded(site, command):
    readings = "--reading", "2026-01-15 00:00=1000", "--reading", "2026-01-15 03:00=1700", "--reference-unit", "kWh"
    more = readings if command == "verify" else ()
    assert "The figures are as recorded." in written_text(site, command, *more)

    site.path.write_text(site.path.read_text().replace("ambient_c = 25", "ambient_c = 10"))
    invoke("correct", "-c", site.path, "--from", "2026-01-15", "--reason", "a cold cellar", "--apply")
    text = written_text(site, command, *more)
    assert "a cold cellar" in text
    assert "as recorded" not in text
