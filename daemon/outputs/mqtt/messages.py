"""What goes to the broker, by topic. All of it is retained."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from ....config import MqttSettings, Site, iso
from ....storage.accounting import Accounts, figure_values
from ....storage.store import Store
from ...snapshot import Snapshot

# For Home Assistant: each field's name, unit, device class and state class. A correction may lower a total,
# which "total_increasing" would take for a new meter.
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


def level(name: str) -> str:
    """A name as one level of a topic. What MQTT would act on is written as in a web address."""
    return "".join(one if one.isprintable() and one not in "/+#%$" else quote(one, safe="") for one in name)


def identifier(*names: str) -> str:
    """Of letters, digits and _, and different for different names."""
    digest = hashlib.sha256("\n".join(names).encode()).hexdigest()[:8]
    return f"heatclamp_{re.sub(r'[^A-Za-z0-9]+', '_', '_'.join(names))[:40]}_{digest}"


def topic(settings: MqttSettings, site: Site, *levels: str) -> str:
    return "/".join([settings.prefix, level(site.general.name), *map(level, levels)])


def _text(document: dict[str, Any]) -> str:
    return json.dumps(document, ensure_ascii=False, separators=(",", ":"))


def states(settings: MqttSettings, snapshot: Snapshot) -> Iterator[tuple[str, str]]:
    site, started = snapshot.site, None if snapshot.started_ms is None else iso(snapshot.started_ms)
    for name in site.points:
        if state := snapshot.state(name):
            head = {"site": site.general.name, "point": name, "last_reset": started}
            yield topic(settings, site, name, "state"), _text(head | state)


def alarms(settings: MqttSettings, snapshot: Snapshot) -> tuple[str, str]:
    return topic(settings, snapshot.site, "alarms"), _text(
        {"count": len(snapshot.alarms), "alarms": snapshot.alarm_messages}
    )


def periods(settings: MqttSettings, site: Site, store: Store) -> Iterator[tuple[str, str]]:
    """Each point's latest closed hour and day."""
    accounts = Accounts(store)
    for name in site.points:
        for span in ("hour", "day"):
            if one := store.periods.last_closed(name, span):
                figures = accounts.figures(one)
                head = {"site": site.general.name, "point": name, "start": iso(one.start_ms), "end": iso(one.end_ms)}
                values = {**one.totals.as_dict(), "flags": one.flags, **figure_values(figures, site.contract(name))}
                yield topic(settings, site, name, span), _text(head | values)


def discovery(settings: MqttSettings, site: Site, has_reset: bool) -> Iterator[tuple[str, str]]:
    """Home Assistant counts a whole total anew when `last_reset` changes, also when it first appears."""
    for point in site.points if settings.home_assistant else ():
        node = identifier(site.general.name, point)
        device = {"identifiers": [node], "name": f"{site.general.name} {point}", "manufacturer": "heatclamp"}
        for field, (name, unit, device_class, state_class) in _SENSORS.items():
            config = {
                "name": name,
                "unique_id": f"{node}_{field}",
                "state_topic": topic(settings, site, point, "state"),
                "value_template": f"{{{{ value_json.{field} }}}}",  # null gives "unknown"
                "unit_of_measurement": unit,
                "device_class": device_class,
                "state_class": state_class,
                "availability_topic": topic(settings, site, "status"),
                "device": device,
                "origin": {"name": "heatclamp"},
            }
            if has_reset and state_class == "total":
                config["last_reset_value_template"] = "{{ value_json.last_reset }}"
            yield f"{settings.discovery_prefix}/sensor/{node}/{field}/config", _text(config)
