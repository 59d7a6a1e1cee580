"""The flags of `heatclamp init` for the customer, his contract, his billing meter and the instruments' identities."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from ..common.errors import InputError
from ..common.numbers import parse_number
from ..config import CustomerSettings, Site
from ..config.billing_meter import BillingMeter
from ..config.editor import unused_name
from ..config.key_paths import KeyChanges, KeyPath, flatten_keys
from ..config.scoped_keys import keys_in_scope
from ..config.settings import PointSettings
from ..devices.profile import load_profile
from ..models import Sensor
from ..models.key_scope import Scope
from ..models.uncertainty.pair_terms import CAUTIOUS_TOLERANCE
from .common import echo
from .flag_groups import FlagGroup
from .parsers import number_option, text_option

_BILLING_DEVICE = "billing"
_KEYS_OF_A_TYPE = ("tolerance", "accuracy_percent", "transit", "lead_ohm")  # they hold for another of the same type
_YES_OR_NO = {"y": True, "n": False}
_CUSTOMER_FLAGS = {
    "customer": Annotated[str | None, text_option("--customer", "NAME", "Or a TOML file with all of [customer].")],
    "address": Annotated[str | None, text_option("--address", "TEXT", "The customer's.")],
    "place": Annotated[str | None, text_option("--place", "TEXT", "Where on the premises.")],
    "operator": Annotated[str | None, text_option("--operator", "NAME", "Who hands the documents over.")],
    "capacity": Annotated[float | None, number_option("--capacity", "KW", "The contracted capacity.")],
    "target_delta_t": Annotated[float | None, number_option("--target-delta-t", "K", "The contracted Δt.")],
    "design_outdoor": Annotated[float | None, number_option("--design-outdoor", "°C", "For the sizing.")],
    "meter": Annotated[str | None, text_option("--meter", "TEXT", "The billing meter's make and type.")],
    "meter_serial": Annotated[str | None, text_option("--meter-serial", "NUMBER", "Its number.")],
    "qp": Annotated[float | None, number_option("--qp", "M3H", "Its permanent flow q_p.")],
    "accuracy_class": Annotated[int | None, typer.Option("--class", metavar="1|2|3", help="Its class. Default: 2.")],
    "in_service": Annotated[bool | None, typer.Option("--in-service", help="Judge it by the limits in service.")],
    "meter_unit": Annotated[str | None, text_option("--meter-unit", "UNIT", "Of its display, such as MWh.")],
    "meter_profile": Annotated[str | None, text_option("--meter-profile", "NAME", "To log it, such as mbus.")],
    "meter_url": Annotated[str | None, text_option("--meter-url", "URL", "Its bus. Default: the flow meter's.")],
    "meter_address": Annotated[int | None, text_option("--meter-address", "N", "Its address there. Default: 1.")],
}
_SERIAL_FLAGS = {
    "flow_serial": Annotated[str | None, text_option("--flow-serial", "NUMBER", "Of the flow meter.")],
    "supply_serial": Annotated[str | None, text_option("--supply-serial", "NUMBER", "Of the supply's sensor.")],
    "return_serial": Annotated[str | None, text_option("--return-serial", "NUMBER", "Of the return's sensor.")],
}
CAMPAIGN_FLAGS = (
    FlagGroup("The customer and the billing meter", _CUSTOMER_FLAGS),
    FlagGroup("Serial numbers", _SERIAL_FLAGS),
)

_CUSTOMER_KEYS = {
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


def campaign_keys(flags: dict[str, Any], site: Site, point: str) -> KeyChanges:
    """Return the keys that these flags add to the site's file."""
    keys: KeyChanges = {}
    if (customer := flags.get("customer")) and customer.lower().endswith(".toml"):
        keys |= flatten_keys(CustomerSettings.read(Path(customer)).model_dump(exclude_defaults=True), ("customer",))
    elif customer:
        keys["customer", "name"] = customer
    keys |= {("customer", key): flags[flag] for flag, key in _CUSTOMER_KEYS.items() if flag in flags}
    keys |= {("points", point, *path): value for path, value in _of_exchanged_instruments(flags, site, point).items()}
    keys |= {("points", point, *path): flags[flag] for flag, path in _POINT_KEYS.items() if flag in flags}
    if "meter_profile" in flags:
        return keys | _billing_device_keys(flags, site, point)
    if flags.keys() & {"meter_url", "meter_address"}:
        raise InputError("--meter-url and --meter-address are for a meter that is logged; give --meter-profile too")
    return keys


def _of_exchanged_instruments(flags: dict[str, Any], site: Site, point: str) -> KeyChanges:
    """Return the keys that remove the calibration of each instrument that gets another serial number."""
    settings = site.points[point].settings
    kit_keys = keys_in_scope(settings.model_dump(by_alias=True, exclude_unset=True), [Scope.KIT], PointSettings)
    keys: KeyChanges = {}
    for flag in _SERIAL_FLAGS.keys() & flags.keys():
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


def ask_about_customer(flags: dict[str, Any]) -> dict[str, Any]:
    """Ask for the customer and his billing meter, as far as no flag gives them, and return the flags with that."""
    questions: dict[str, tuple[str, Callable[[str], object]]] = {
        "customer": ("Name of the customer", str),
        "meter_serial": ("Number of the billing meter", str),
        "qp": ("Its permanent flow q_p in m³/h", lambda text: BillingMeter(qp_m3h=parse_number(text)).qp_m3h),
        "in_service": ("Is it judged as a meter in service? yes or no", lambda text: _YES_OR_NO[text[0].lower()]),
    }
    answered = dict(flags)
    with suppress(EOFError):
        for flag, (question, parse) in questions.items():
            while flag not in answered and (reply := input(f"{question} [skip]: ").strip()):
                try:
                    answered[flag] = parse(reply)
                except (KeyError, ValueError):
                    echo(f"  Cannot use {reply}; type it again, or press Enter to skip")
    return answered


def _billing_device_keys(flags: dict[str, Any], site: Site, point: str) -> KeyChanges:
    """Return the keys that log the billing meter as the point's reference, on a bus of its own if need be."""
    keys: KeyChanges = {}
    flow_meter = site.devices[next(iter(site.points[point].fields))]
    url = flags.get("meter_url", site.buses[flow_meter.bus].url)
    bus = next((name for name, settings in site.buses.items() if settings.url == url), None)
    if bus is None:
        is_in_use = any(device.bus == _BILLING_DEVICE for device in site.devices.values())
        bus = unused_name(_BILLING_DEVICE, site.buses) if is_in_use else _BILLING_DEVICE
        keys["buses", bus, "url"] = url
    device = unused_name(_BILLING_DEVICE, site.devices)
    channels = load_profile(flags["meter_profile"], site.path.parent).channels
    registers = [name for name, channel in channels.items() if channel.quantity == "energy"]
    if not registers:
        raise InputError(f"--meter-profile: {flags['meter_profile']} has no register of energy; name a heat meter's")
    settings = {"bus": bus, "profile": flags["meter_profile"], "unit": flags.get("meter_address", 1)}
    keys |= {("devices", device, key): value for key, value in settings.items()}
    return keys | {("points", point, "reference"): f"{device}.{'heat' if 'heat' in registers else registers[0]}"}
