"""Finding the channels that a point names, and checking that each measures what it is used for."""

from ...devices.profile import Channel, Profile
from ...devices.toml_files import choices
from ...models.edition import CURRENT
from ..errors import InputError
from .settings import DeviceSettings, PointSettings, SiteTable
from .setup import Setup

# For each key of a point, the quantities that it accepts and the column of `Samples` that each fills.
COLUMNS = {
    "flow": {"flow": "flow_m3h", "mass flow": "mass_flow_kg_s", "time": "transit_difference_s", "volume": "volume_m3"},
    "supply": {"temperature": "t_supply_c", "resistance": "r_supply_ohm"},
    "return": {"temperature": "t_return_c", "resistance": "r_return_ohm"},
    "surface.ambient_c": {"temperature": "t_ambient_c"},
    "transit_time": {"time": "transit_time_s"},
    "sound_speed": {"speed": "sound_speed_m_s"},
    "counter": {"volume": "counter_m3"},
    "supply_check": {"temperature": "t_supply_check_c"},
    "return_check": {"temperature": "t_return_check_c"},
    "outdoor": {"temperature": "t_outdoor_c"},
}
# Beside a reference's energy, its channels of these names and quantities are logged.
LOGGED = {
    "volume_m3": ("volume", "volume"),
    "t_supply_c": ("t_supply", "temperature"),
    "t_return_c": ("t_return", "temperature"),
}


def wire(
    site: SiteTable, name: str, point: PointSettings, profiles: dict[str, Profile], devices: dict[str, DeviceSettings]
) -> Setup:
    """Find the channels that a point names, and check that each measures what it is used for."""
    flow_device, flow_name = find_channel(f"points.{name}.flow", point.flow, list(COLUMNS["flow"]), profiles)
    flow = profiles[flow_device].measured[flow_name]
    if flow.quantity == "time" and not (isinstance(flow, Channel) and flow.transit_time):
        raise InputError(f"points.{name}.flow: {point.flow} is a time, but no transit-time difference; name a flow")
    if (flow.quantity == "time") != bool(point.flow_meter.transit):
        raise InputError(
            f"points.{name}.flow_meter.transit: belongs with a transit-time difference as flow, and only with "
            f"that; {'remove it' if point.flow_meter.transit else 'add the table'}, or name another channel"
        )

    if flow.quantity != "volume" and (point.flow_meter.step_m3 or point.flow_meter.rollover_m3):
        raise InputError(
            f"points.{name}.flow_meter: step_m3 and rollover_m3 are for a counter as the flow; remove them"
        )

    def beside_flow(key: str, chosen: str | bool | None) -> str | None:
        if chosen is None and key == "counter" and flow.quantity == "volume":
            return point.flow
        if chosen is None and (listed := getattr(flow, key, None)):
            return f"{flow_device}.{listed}"
        return chosen if isinstance(chosen, str) else None

    references = {
        "flow": point.flow,
        "supply": point.supply,
        "return": point.return_,
        "surface.ambient_c": point.ambient_channel,
        "transit_time": beside_flow("transit_time", None),
        "sound_speed": beside_flow("sound_speed", point.sound_speed),
        # Mounted backwards, the meter's forward counter stands still.
        "counter": beside_flow("counter", point.counter or (False if point.flow_meter.reversed else point.counter)),
        "supply_check": point.supply_check,
        "return_check": point.return_check,
        "outdoor": point.outdoor,
    }
    sources: dict[str, tuple[str, str]] = {}
    fields: dict[str, list[str]] = {}
    for key, reference in references.items():
        if reference is not None:
            device, channel = find_channel(f"points.{name}.{key}", reference, list(COLUMNS[key]), profiles)
            sources[COLUMNS[key][profiles[device].measured[channel].quantity]] = device, channel
            fields[device] = list(dict.fromkeys(fields.get(device, []) + profiles[device].needs(channel)))
    inline = (
        find_channel(f"points.{name}.reference", point.reference, ["energy"], profiles) if point.reference else None
    )
    if point.reference_volume:
        find_channel(f"points.{name}.reference_volume", point.reference_volume, ["volume"], profiles)
    offered = profiles[inline[0]].channels if inline else {}
    also_logged = {
        key: own for key, (own, quantity) in LOGGED.items() if own in offered and offered[own].quantity == quantity
    }
    used = {device: profiles[device] for device in [*fields, *(inline or ())[:1]]}
    counting, channel = sources.get("counter_m3", (flow_device, ""))
    marks = (
        counting,
        channel,
        devices[counting].bus,
        devices[counting].secondary or devices[counting].path or devices[counting].unit,
        profiles[counting].name,
        point.flow_meter.certificate,
    )
    return Setup(
        site.name,
        site.timezone,
        name,
        point,
        used,
        sources,
        fields,
        inline,
        CURRENT,
        " ".join(map(str, marks)),
        also_logged=also_logged,
    )


def find_channel(key: str, reference: str, quantities: list[str], profiles: dict[str, Profile]) -> tuple[str, str]:
    device, _, name = reference.strip().rpartition(".")
    if not device:
        raise InputError(f'{key}: "{reference}" is not a channel; write DEVICE.CHANNEL')
    if device not in profiles:
        raise InputError(f"{key}: there is no device {device}; {choices(device, profiles)}")
    channels = profiles[device].measured
    fitting = [other for other, channel in channels.items() if channel.quantity in quantities]
    if name not in channels:
        raise InputError(f"{key}: {device} has no channel {name}; {choices(name, fitting)}")
    if name not in fitting:
        best = [other for other in fitting if channels[other].quantity == quantities[0]] or fitting
        raise InputError(
            f"{key}: {reference} is a {channels[name].quantity}, not a {quantities[0]}; {choices('', best)}"
        )
    return device, name
