"""`heatclamp probe`: find the devices on a port, and suggest how to set them up."""

import asyncio
import re
from typing import Annotated

import typer

from ..common.errors import Failure, InputError
from ..devices.probe import DeviceSearch, FoundDevice
from ..devices.profile import load_profile
from ..devices.readings import ReadError
from .common import JsonOption, echo, print_json, progress_bar
from .parsers import number_option


def probe(
    url: Annotated[str, typer.Argument(metavar="URL", help="tcp://HOST:PORT, rfc2217://HOST:PORT, or /dev/PORT.")],
    units: Annotated[str, typer.Option(metavar="LIST", help="Unit numbers to try, such as 1-247 or 1,5,9.")] = "1-16",
    baud: Annotated[list[int] | None, typer.Option(min=300, max=4_000_000, metavar="N", help="Try only these.")] = None,
    timeout: Annotated[float, number_option("--timeout", "S", "For each try.", 0.01, 60)] = 0.2,
    as_json: JsonOption = False,
) -> None:
    """Find the Modbus, M-Bus or KMP devices on one port or address, and suggest their profiles. It only reads.

    Example: heatclamp probe /dev/ttyUSB0
    """
    try:
        search = DeviceSearch(f"serial://{url}" if url.startswith("/") else url, baud or [], timeout)
    except ValueError as error:
        raise InputError(f"URL: {error}") from None
    try:
        with progress_bar("Probing") as show_progress:
            devices = asyncio.run(search.run(_parse_units(units), show_progress))
    except ReadError as error:
        raise Failure(str(error)) from None
    if as_json:
        entries = [device._asdict() | {"guesses": [guess._asdict() for guess in device.guesses]} for device in devices]
        print_json({"devices": entries})
    else:
        for device in devices:
            if device.protocol == "modbus":
                _print_modbus_device(device)
            else:
                _print_inline_meter(device)
    if not devices and search.link_error:
        raise Failure(
            f"nothing answers, and the connection was lost: {search.link_error}. Another client may hold the gateway"
        )
    if not devices:
        raise Failure(
            f"none of units {units} answers. Check power and wiring (try swapping A and B), or give more --units or a "
            f"longer --timeout. {load_profile('tuf2000').hint}"
        )


def _parse_units(text: str) -> list[int]:
    """Parse --units, such as 1-16 or 1,5,9, into unit numbers without repeats."""
    ranges = [re.fullmatch(r"\s*([0-9]{1,3})(?:-([0-9]{1,3}))?\s*", part) for part in text.split(",")]
    numbers = [unit for match in ranges if match for unit in range(int(match[1]), int(match[2] or match[1]) + 1)]
    if not (all(ranges) and numbers and max(numbers) < 256):
        raise InputError("--units: give numbers from 0 to 255, as in 1-16 or 1,5,9")
    return list(dict.fromkeys(numbers))


def _print_inline_meter(device: FoundDevice) -> None:
    (guess,) = device.guesses
    echo(f"An inline meter answers on {device.url} by {'M-Bus' if device.protocol == 'mbus' else 'KMP'}:")
    echo("    " + ", ".join(f"{name} = {value:.10g}" for name, value in guess.values.items()))
    keys = [f'profile = "{guess.profile}"']
    if device.wake:
        keys.append("wake = true")
    if device.protocol == "mbus":
        keys.append(
            f'secondary = "{device.secondary}"' if device.secondary and not device.wake else f"unit = {device.unit}"
        )
    primary = f" Its primary address is {device.unit}." if device.protocol == "mbus" else ""
    echo(f"  Next: give it a bus with that url, and a device with {' and '.join(keys)}.{primary}\n")


def _print_modbus_device(device: FoundDevice) -> None:
    echo(f"Unit {device.unit} answers on {device.url} with framing {device.framing}.")
    if not device.guesses:
        echo(
            "  No shipped profile fits what it says. If it is a flow meter, "
            "try again while water flows.\n  Else write a profile of your own.\n"
        )
        return
    best, *others = device.guesses
    echo(f"  Most likely {best.profile}, in word order {best.order}:")
    echo("    " + ", ".join(f"{name} = {value:.6g}" for name, value in best.values.items()))
    if others:
        echo("  Less likely: " + ", ".join(f"{guess.profile} in {guess.order}" for guess in others[:3]))
    order = "" if best.is_own_order else f" --order {best.order}"
    echo(
        f"  Next: heatclamp init --url '{device.url}' "
        f"--framing {device.framing} --profile {best.profile} --unit {device.unit}{order} --ask\n"
    )
