"""The closed hours and days that go out over MQTT."""

from heatclamp.config import HOUR_MS
from heatclamp.daemon.outputs.mqtt.messages import period_messages
from heatclamp.storage.accounting import close_complete_periods
from heatclamp.storage.store import create_store

from sites import JANUARY_MS, fill_store, make_site

MQTT = '[mqtt]\nurl = "mqtt://127.0.0.1:1"\n'


def published_topics(site):
    with create_store(site.state_dir) as store, store.transaction():
        close_complete_periods(store, site, is_clock_verified=True)
        return [topic for topic, _ in period_messages(site.outputs["mqtt"], site, store)]


def test_the_last_customers_hour_and_day_are_not_published_as_the_next_ones(tmp_path):
    fill_store(make_site(tmp_path, name="dairy", more=MQTT), 5400, 30)
    school = make_site(tmp_path, name="school", more=MQTT)
    fill_store(school, 600, 30, JANUARY_MS + 5 * HOUR_MS)
    assert published_topics(school) == []
    fill_store(school, 3600, 30, JANUARY_MS + 5 * HOUR_MS + 630_000, restart=False)
    assert published_topics(school) == ["heatclamp/school/p1/hour"]
