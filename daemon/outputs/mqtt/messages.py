"""The MQTT topics, and the JSON that goes to each. A message here is a topic and its text, and all are retained."""

import hashlib
import json
import re
from collections.abc import Container, Iterator
from typing import Any
from urllib.parse import quote

from ....config import MqttSettings, Site, format_iso
from ....storage.accounting import AccountCache, figure_values
from ....storage.store import Store
from ...snapshot import DaemonSnapshot
from .counters import COUNTER_FIELDS, Counters, PublishedCounters

# For Home Assistant: each field's name, unit, device class and state class. For a total it gets the counter,
# and "total" with `last_reset` tells it of a new store exactly, where "total_increasing" would guess.
_SENSORS = {
    "heat_kwh": ("Heat", "kWh", "energy", "total"),
    "cooling_kwh": ("Cooling", "kWh", "energy", "total"),
    "volume_m3": ("Volume", "m³", "volume", "total"),
    "power_kw": ("Power", "kW", "power", "measurement"),
    "power_u95_kw": ("Uncertainty of the power", "kW", "power", "measurement"),
    "flow_m3h": ("Flow", "m³/h", "volume_flow_rate", "measurement"),
    "t_supply_c": ("Supply", "°C", "temperature", "measurement"),
    "t_return_c": ("Return", "°C", "temperature", "measurement"),
}


def escape_level(name: str) -> str:
    """Return a name as one level of a topic. Characters that MQTT would act on are percent-encoded."""
    return "".join(char if char.isprintable() and char not in "/+#%$" else quote(char, safe="") for char in name)


def identifier(*names: str) -> str:
    """Return an id of only letters, digits and _, which is different for different names."""
    digest = hashlib.sha256("\n".join(names).encode()).hexdigest()[:8]
    return f"heatclamp_{re.sub(r'[^A-Za-z0-9]+', '_', '_'.join(names))[:40]}_{digest}"


def topic(settings: MqttSettings, site: Site, *levels: str) -> str:
    """Return the topic PREFIX/SITE, followed by these levels."""
    return "/".join([settings.prefix, escape_level(site.general.name), *map(escape_level, levels)])


def _to_json(document: dict[str, Any]) -> str:
    return json.dumps(document, ensure_ascii=False, separators=(",", ":"))


def follow_totals(settings: MqttSettings, snapshot: DaemonSnapshot, counters: Counters) -> dict[str, PublishedCounters]:
    """Advance the counters to the snapshot's totals, and return them by point."""
    return {
        name: counters.follow(topic(settings, snapshot.site, name, "state"), point, snapshot.started_ms)
        for name, point in snapshot.latest.items()
        if name in snapshot.site.points
    }


def state_messages(settings: MqttSettings, snapshot: DaemonSnapshot, counters: Counters) -> Iterator[tuple[str, str]]:
    """Yield a message with the latest values, totals and counters of each point that has any."""
    site = snapshot.site
    for name, published in follow_totals(settings, snapshot, counters).items():
        if state := snapshot.point_state(name):
            head = {"site": site.general.name, "point": name, **published.as_fields()}
            yield topic(settings, site, name, "state"), _to_json(head | state)


def alarms_message(settings: MqttSettings, snapshot: DaemonSnapshot) -> tuple[str, str]:
    """Return the message that lists the active alarms."""
    document = {"count": len(snapshot.alarms), "alarms": snapshot.alarm_messages}
    return topic(settings, snapshot.site, "alarms"), _to_json(document)


def period_messages(settings: MqttSettings, site: Site, store: Store) -> Iterator[tuple[str, str]]:
    """Yield a message for each point's latest closed hour, and one for its latest closed day, at this site."""
    accounts = AccountCache(store)
    for name in site.points:
        for span in ("hour", "day"):
            period = store.periods.last_closed(name, span)
            is_of_another_site = period and period.site and period.site != site.general.name  # old ones name none
            if period and not is_of_another_site:
                figures = figure_values(accounts.figures(period), site.contract(name))
                times = {"start": format_iso(period.start_ms), "end": format_iso(period.end_ms)}
                head = {"site": site.general.name, "point": name, **times}
                values = {**period.totals.as_dict(), "flags": period.flags, **figures}
                yield topic(settings, site, name, span), _to_json(head | values)


def discovery_messages(
    settings: MqttSettings, site: Site, points_with_reset: Container[str]
) -> Iterator[tuple[str, str]]:
    """Yield the messages from which Home Assistant sets up each point's sensors, if the site file asks for them.

    Home Assistant counts a whole total anew when `last_reset` changes, also when it first appears.
    """
    if not settings.home_assistant:
        return
    for point in site.points:
        node = identifier(site.general.name, point)
        device = {"identifiers": [node], "name": f"{site.general.name} {point}", "manufacturer": "heatclamp"}
        for field, (name, unit, device_class, state_class) in _SENSORS.items():
            config = {
                "name": name,
                "unique_id": f"{node}_{field}",
                "state_topic": topic(settings, site, point, "state"),
                "value_template": f"{{{{ value_json.{COUNTER_FIELDS.get(field, field)} }}}}",  # null gives "unknown"
                "unit_of_measurement": unit,
                "device_class": device_class,
                "state_class": state_class,
                "availability_topic": topic(settings, site, "status"),
                "device": device,
                "origin": {"name": "heatclamp"},
            }
            if point in points_with_reset and state_class == "total":
                config["last_reset_value_template"] = "{{ value_json.last_reset }}"
            yield f"{settings.discovery_prefix}/sensor/{node}/{field}/config", _to_json(config)
