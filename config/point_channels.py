"""Building a point's setup: finding the channels that it names, and checking that each measures what it is used for."""

from typing import Literal

from ..common.errors import InputError
from ..common.toml_files import suggest_choices
from ..devices.profile import BaseChannel, Channel, Profile
from ..models.edition import CURRENT_EDITION
from .settings import DeviceSettings, GeneralSettings, PointSettings
from .setup import PointSetup

# For each role of a channel in a point, the quantities that it accepts and the column of `Samples` that each fills.
COLUMNS_BY_ROLE = {
    "flow": {"flow": "flow_m3h", "mass flow": "mass_flow_kg_s", "time": "transit_difference_s", "volume": "volume_m3"},
    "supply": {"temperature": "t_supply_c", "resistance": "r_supply_ohm"},
    "return": {"temperature": "t_return_c", "resistance": "r_return_ohm"},
    "surface.ambient_c": {"temperature": "t_ambient_c"},
    "transit_time": {"time": "transit_time_s"},
    "sound_speed": {"speed": "sound_speed_m_s"},
    "own volume": {"volume": "own_m3"},
    "own heat": {"energy": "own_kwh"},
    "counter": {"volume": "counter_m3"},
    "supply_check": {"temperature": "t_supply_check_c"},
    "return_check": {"temperature": "t_return_check_c"},
    "outdoor": {"temperature": "t_outdoor_c"},
}
# Beside a reference meter's energy, its channels of these names and quantities are logged, each under its key here.
LOGGED_REFERENCE_CHANNELS = {
    "volume_m3": ("volume", "volume"),
    "cooling_kwh": ("cooling", "energy"),
    "t_supply_c": ("t_supply", "temperature"),
    "t_return_c": ("t_return", "temperature"),
}


def build_point_setup(
    site: GeneralSettings,
    name: str,
    point: PointSettings,
    profiles: dict[str, Profile],
    devices: dict[str, DeviceSettings],
) -> PointSetup:
    """Build a point's setup from its table and the devices' profiles. Raises InputError."""
    key = f"points.{name}"
    flow_device, flow_name = find_channel(f"{key}.flow", point.flow, list(COLUMNS_BY_ROLE["flow"]), profiles)
    flow = profiles[flow_device].all_channels[flow_name]
    _check_flow(key, point, flow)

    sources: dict[str, tuple[str, str]] = {}
    fields: dict[str, list[str]] = {}
    for role, reference in _channels_by_role(point, flow_device, profiles[flow_device], flow).items():
        if reference is not None:
            device, channel = find_channel(f"{key}.{role}", reference, list(COLUMNS_BY_ROLE[role]), profiles)
            sources[COLUMNS_BY_ROLE[role][profiles[device].all_channels[channel].quantity]] = device, channel
            fields[device] = list(dict.fromkeys(fields.get(device, []) + profiles[device].required_channels(channel)))
    used_profiles = {device: profiles[device] for device in fields}

    reference_energy = None
    also_logged = {}
    if point.reference:
        reference_energy = find_channel(f"{key}.reference", point.reference, ["energy"], profiles)
        used_profiles[reference_energy[0]] = profiles[reference_energy[0]]
        also_logged = _logged_channels(profiles[reference_energy[0]])
    if point.reference_volume:
        find_channel(f"{key}.reference_volume", point.reference_volume, ["volume"], profiles)

    meter_name, channel = sources.get("counter_m3", (flow_device, ""))
    meter = devices[meter_name]
    address = meter.secondary or meter.path or meter.unit
    fingerprint = meter_name, channel, meter.bus, address, profiles[meter_name].name, point.flow_meter.certificate
    return PointSetup(
        site=site.name,
        timezone=site.timezone,
        name=name,
        settings=point,
        profiles=used_profiles,
        sources=sources,
        fields=fields,
        reference=reference_energy,
        edition=CURRENT_EDITION,
        flow_device=" ".join(map(str, fingerprint)),
        also_logged=also_logged,
    )


def _check_flow(key: str, point: PointSettings, flow: BaseChannel) -> None:
    """Check that the flow's channel and the table `flow_meter` fit each other."""
    if flow.quantity == "time" and not (isinstance(flow, Channel) and flow.transit_time):
        raise InputError(f"{key}.flow: {point.flow} is a time, but no transit-time difference; name a flow")
    if (flow.quantity == "time") != bool(point.flow_meter.transit):
        raise InputError(
            f"{key}.flow_meter.transit: belongs with a transit-time difference as flow, and only with "
            f"that; {'remove it' if point.flow_meter.transit else 'add the table'}, or name another channel"
        )
    if flow.quantity != "volume" and (point.flow_meter.step_m3 or point.flow_meter.rollover_m3):
        raise InputError(f"{key}.flow_meter: step_m3 and rollover_m3 are for a counter as the flow; remove them")


def _channels_by_role(
    point: PointSettings, flow_device: str, profile: Profile, flow: BaseChannel
) -> dict[str, str | None]:
    """Return for each role the channel that the point names, or else the one that the flow's profile lists."""

    def chosen_or_listed(role: str, chosen: str | Literal[False] | None = None) -> str | None:
        """Return the chosen channel, or by default the one that the profile lists with the flow. False is none."""
        if chosen is None and (listed := getattr(flow, role, None)):
            return f"{flow_device}.{listed}"
        return chosen if isinstance(chosen, str) else None

    counter = point.counter
    if not counter and point.flow_meter.reversed:
        counter = False  # mounted backwards, the meter's forward counter stands still
    elif counter is None and flow.quantity == "volume":
        counter = point.flow
    registers = {} if counter is False else _flow_meter_registers(profile, flow)
    return {
        "flow": point.flow,
        "supply": point.supply,
        "return": point.return_,
        "surface.ambient_c": point.ambient_channel,
        "transit_time": chosen_or_listed("transit_time"),
        "sound_speed": chosen_or_listed("sound_speed", point.sound_speed),
        **{role: f"{flow_device}.{name}" for role, name in registers.items()},
        "counter": chosen_or_listed("counter", counter),
        "supply_check": point.supply_check,
        "return_check": point.return_check,
        "outdoor": point.outdoor,
    }


def _flow_meter_registers(profile: Profile, flow: BaseChannel) -> dict[str, str]:
    """Return by role the flow meter's own registers that can confirm its flow. Their resolution must be known."""
    if flow.quantity == "volume" or not isinstance(flow, Channel):
        return {}
    if profile.protocol in ("mbus", "kmp", "fuji"):  # such a meter has one flow, and reports its resolutions
        wanted = {"own volume": ("volume", "volume")}
        if profile.protocol == "mbus":
            wanted["own heat"] = "heat", "energy"
        offered = {(name, channel.quantity) for name, channel in profile.channels.items()}
        return {role: name for role, (name, quantity) in wanted.items() if (name, quantity) in offered}
    if flow.counter is None:
        return {}
    counter = profile.channels[flow.counter]
    is_step_known = counter.fraction or not counter.is_integer or profile.step(flow.counter)
    return {"own volume": flow.counter} if is_step_known else {}


def _logged_channels(profile: Profile) -> dict[str, str]:
    """Return those of `LOGGED_REFERENCE_CHANNELS` that a reference meter's profile has."""
    offered = {(name, channel.quantity) for name, channel in profile.channels.items()}
    return {key: name for key, (name, quantity) in LOGGED_REFERENCE_CHANNELS.items() if (name, quantity) in offered}


def find_channel(key: str, reference: str, quantities: list[str], profiles: dict[str, Profile]) -> tuple[str, str]:
    """Split DEVICE.CHANNEL, and check that the channel exists and measures one of these quantities.

    Raises InputError, whose message begins with `key`.
    """
    device, _, name = reference.strip().rpartition(".")
    if not device:
        raise InputError(f'{key}: "{reference}" is not a channel; write DEVICE.CHANNEL')
    if device not in profiles:
        raise InputError(f"{key}: there is no device {device}; {suggest_choices(device, profiles)}")
    channels = profiles[device].all_channels
    fitting = [other for other, channel in channels.items() if channel.quantity in quantities]
    if name not in channels:
        raise InputError(f"{key}: {device} has no channel {name}; {suggest_choices(name, fitting)}")
    if name not in fitting:
        best = [other for other in fitting if channels[other].quantity == quantities[0]] or fitting
        raise InputError(
            f"{key}: {reference} is a {channels[name].quantity}, not a {quantities[0]}; {suggest_choices('', best)}"
        )
    return device, name
