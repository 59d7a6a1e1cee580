"""The flags of `heatclamp init` for the customer, his contract, his billing meter and the instruments' identities."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from ..commissioning.interview import campaign_keys
from ..common.numbers import parse_number
from ..config import CustomerSettings, Site
from ..config.billing_meter import BillingMeter
from ..config.key_paths import KeyChanges, flatten_keys
from .common import echo
from .flag_groups import FlagGroup
from .parsers import number_option, text_option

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


def keys_of_flags(flags: dict[str, Any], site: Site, point: str) -> KeyChanges:
    """Return the keys that these flags add to the site's file."""
    keys: KeyChanges = {}
    if flags.get("customer", "").lower().endswith(".toml"):
        flags = dict(flags)
        details = CustomerSettings.read(Path(flags.pop("customer")))
        keys |= flatten_keys(details.model_dump(exclude_defaults=True), ("customer",))
    return keys | campaign_keys(flags, site, point)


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
