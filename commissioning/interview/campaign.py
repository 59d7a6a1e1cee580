"""The keys for the customer, his contract, his billing meter and the instruments' identities.

Their answers go by the names of the flags of `init`, which the guide uses for its fields too.
"""

from collections.abc import Mapping
from typing import Any

from ...common.errors import InputError
from ...config import Site
from ...config.billing_meter import BillingMeter
from ...config.editor import bus_on_port, unused_name
from ...config.key_paths import KeyChanges, KeyPath
from ...config.scoped_keys import keys_in_scope
from ...config.settings import PointSettings
from ...devices.link import parse_url
from ...devices.profile import Profile, load_profile
from ...models import Sensor
from ...models.key_scope import Scope
from ...models.uncertainty.flow_terms import CAUTIOUS_ACCURACY_PERCENT, CAUTIOUS_ZERO_M_S
from ...models.uncertainty.pair_terms import CAUTIOUS_TOLERANCE

_BILLING_DEVICE = "billing"
_KEYS_OF_A_TYPE = ("tolerance", "accuracy_percent", "transit", "lead_ohm")  # they hold for another of the same type
_SERIAL_FLAGS = {"flow_serial", "supply_serial", "return_serial"}
_CUSTOMER_KEYS = {
    "customer": "name",
    "address": "address",
    "place": "place",
    "operator": "operator",
    "meter": "meter",
    "meter_serial": "serial",
}
_POINT_KEYS: dict[str, KeyPath] = {
    "capacity": ("contract", "capacity_kw"),
    "target_delta_t": ("contract", "target_delta_t_k"),
    "design_outdoor": ("contract", "design_outdoor_c"),
    "qp": ("billing_meter", "qp_m3h"),
    "accuracy_class": ("billing_meter", "accuracy_class"),
    "in_service": ("billing_meter", "in_service"),
    "meter_unit": ("billing_meter", "display_unit"),
    "flow_serial": ("flow_meter", "serial"),
    "supply_serial": ("supply_sensor", "serial"),
    "return_serial": ("return_sensor", "serial"),
}
# Of the billing meter's device, where it is logged.
_DEVICE_KEYS = {
    "meter_profile": "profile",
    "meter_address": "unit",
    "meter_framing": "framing",
    "meter_order": "order",
    "meter_secondary": "secondary",
    "meter_wake": "wake",
}


def campaign_key_paths(site: Site, point: str) -> dict[str, KeyPath]:
    """Return where each answer stands in the site's file, or would."""
    own_details = site.customer.points.get(point)
    own_keys = (own_details.model_fields_set if own_details else set()) | (
        {"meter", "serial"} if len(site.points) > 1 else set()
    )
    paths: dict[str, KeyPath] = {
        flag: ("customer", "points", point, key) if key in own_keys else ("customer", key)
        for flag, key in _CUSTOMER_KEYS.items()
    }
    paths |= {flag: ("points", point, *path) for flag, path in _POINT_KEYS.items()}
    if reference := site.points[point].reference:
        paths |= {flag: ("devices", reference[0], key) for flag, key in _DEVICE_KEYS.items()}
        paths["meter_url"] = "buses", site.devices[reference[0]].bus, "url"
    return paths


def campaign_answers(site: Site, point: str) -> dict[str, Any]:
    """Return the answers that are in force. One that is not given is None or empty."""
    details, settings = site.customer.for_point(point), site.points[point].settings
    tables = dict(settings) | {"billing_meter": settings.billing_meter or BillingMeter()}
    answers = {flag: getattr(details, key) for flag, key in _CUSTOMER_KEYS.items()}
    answers |= {flag: getattr(tables[table], key, None) for flag, (table, key) in _POINT_KEYS.items()}
    reference = site.points[point].reference
    device = reference and site.devices[reference[0]]
    answers |= {flag: getattr(device, key, None) for flag, key in _DEVICE_KEYS.items()}
    return answers | {"meter_url": device and site.buses[device.bus].url}


def campaign_keys(flags: Mapping[str, Any], site: Site, point: str) -> KeyChanges:
    """Return the keys that these answers set in the site's file. An answer of None removes its key."""
    paths = campaign_key_paths(site, point)
    keys: KeyChanges = {
        ("points", point, *path): value for path, value in _of_exchanged_instruments(flags, site, point).items()
    }
    for flag in (flag for flag in (*_CUSTOMER_KEYS, *_POINT_KEYS) if flag in flags):
        path, value = paths[flag], flags[flag]
        would_inherit = value is None and path[:2] == ("customer", "points") and getattr(site.customer, path[-1])
        keys[path] = "" if would_inherit else value
    if flags.keys() & {"meter_url", *_DEVICE_KEYS}:
        keys |= _billing_device_keys(flags, site, point)
    return keys


def _of_exchanged_instruments(flags: Mapping[str, Any], site: Site, point: str) -> KeyChanges:
    """Return the keys that remove the calibration of each instrument that gets another serial number."""
    settings = site.points[point].settings
    kit_keys = keys_in_scope(settings.model_dump(by_alias=True, exclude_unset=True), [Scope.KIT], PointSettings)
    keys: KeyChanges = {}
    for flag in _SERIAL_FLAGS & flags.keys():
        table = _POINT_KEYS[flag][0]
        instrument = getattr(settings, table)
        if instrument.serial in (None, flags[flag].strip()):
            continue
        keys |= {path: None for path in kit_keys if path[0] == table and path[1] not in _KEYS_OF_A_TYPE}
        if table == "flow_meter":
            keys["budget", "flow_calibration"] = None
        else:
            keys |= {("budget", "pair_calibration"): None, ("budget", "pair_reproducibility"): None}
            if instrument.tolerance in (None, "calibrated"):
                keys[table, "tolerance"] = CAUTIOUS_TOLERANCE
            if instrument.nominal.r0_ohm != Sensor().r0_ohm:
                keys[table, "r0_ohm"] = instrument.nominal.r0_ohm
    return keys


def keys_of_other_flow_meter(site: Site, point: str) -> KeyChanges:
    """Return the keys that drop all that was known of a point's flow meter, for when another takes its place."""
    settings, table = site.points[point].settings, ("points", point, "flow_meter")
    kit_keys = keys_in_scope(settings.model_dump(by_alias=True, exclude_unset=True), [Scope.KIT], PointSettings)
    keys: KeyChanges = {(*table, path[1]): None for path in kit_keys if path[0] == "flow_meter"}
    keys |= {(*table, "zero_offset_m3h"): None, (*table, "inner_diameter_mm"): None}
    keys |= {("points", point, "in_place"): None, ("points", point, "budget", "flow_calibration"): None}
    keys[*table, "zero_stability_m_s"] = CAUTIOUS_ZERO_M_S if settings.flow_pipe else None
    return keys | {(*table, "accuracy_percent"): CAUTIOUS_ACCURACY_PERCENT}


def energy_register(profile: Profile) -> str | None:
    """Return the channel with a heat meter's register of energy, or None if the profile has none."""
    registers = [name for name, channel in profile.channels.items() if channel.quantity == "energy"]
    return "heat" if "heat" in registers else next(iter(registers), None)


def _billing_device_keys(flags: Mapping[str, Any], site: Site, point: str) -> KeyChanges:
    """Return the keys that log the billing meter as the point's reference, or that end its logging."""
    reference, point_table = site.points[point].reference, ("points", point)
    keys: KeyChanges = {}
    if reference and "meter_profile" in flags:
        keys = {(*point_table, "reference_volume"): None}
        if flags["meter_profile"] is None:
            is_only_reference = (
                site.points_of_device(reference[0]) == [point] and reference[0] not in site.points[point].fields
            )
            keys[*point_table, "reference"] = None
            return keys | ({("devices", reference[0]): None} if is_only_reference else {})
    if not (reference or flags.get("meter_profile")):
        raise InputError("--meter-url and --meter-address are for a meter that is logged; give --meter-profile too")
    device = reference[0] if reference else unused_name(_BILLING_DEVICE, site.devices)
    if "meter_url" in flags or not reference:
        bus, bus_keys = _billing_bus(flags.get("meter_url"), site, point)
        keys |= bus_keys | {("devices", device, "bus"): bus}
    keys |= {("devices", device, key): flags[flag] for flag, key in _DEVICE_KEYS.items() if flag in flags}
    if profile_name := flags.get("meter_profile"):
        if not (register := energy_register(load_profile(profile_name, site.path.parent))):
            raise InputError(f"--meter-profile: {profile_name} has no register of energy; name a heat meter's")
        keys[*point_table, "reference"] = f"{device}.{register}"
    return keys


def _billing_bus(url: str | None, site: Site, point: str) -> tuple[str, KeyChanges]:
    """Return the bus for a billing meter, by default the flow meter's, and the keys that a new bus needs."""
    if url is None:
        return site.devices[next(iter(site.points[point].fields))].bus, {}
    reference = site.points[point].reference
    busy = {device.bus for name, device in site.devices.items() if not (reference and name == reference[0])}
    bus = bus_on_port(site, url)
    if bus and bus in busy:
        # A meter on the same wires has its own line settings.
        line, bus_line = parse_url(url).line, site.buses[bus].address.line
        device = reference[0] if reference else unused_name(_BILLING_DEVICE, site.devices)
        differing = line._asdict() if line and line != bus_line else {}
        return bus, {("devices", device, key): value for key, value in differing.items()}
    own_bus = reference and site.devices[reference[0]].bus
    if bus is None:
        bus = own_bus if own_bus and own_bus not in busy else unused_name(_BILLING_DEVICE, dict.fromkeys(busy))
    return bus, {("buses", bus, "url"): url}
