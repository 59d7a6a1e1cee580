from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from .common import JsonOption, number, print_json, say


def _text(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def init(
    output: Annotated[Path, typer.Option("--output", "-o", "--config", "-c", metavar="FILE")] = Path("site.toml"),
    name: Annotated[str | None, _text("NAME", "Of the site. Default: this machine's.")] = None,
    url: Annotated[str | None, _text("URL", "tcp://HOST:PORT, or serial:///dev/PORT?baud=9600.")] = None,
    framing: Annotated[str | None, _text("KIND", "tcp, rtu or ascii.")] = None,
    profile: Annotated[str | None, _text("NAME", "Of the flow meter. Default: tuf2000.")] = None,
    unit: Annotated[int, _text("N", "The flow meter's address.")] = 1,
    temperature_profile: Annotated[str | None, _text("NAME", "Of a separate Pt100 module.")] = None,
    temperature_unit: Annotated[int, _text("N", "That module's address.")] = 2,
    point: Annotated[str, _text("NAME", "Of the measuring point.")] = "main",
    outer_diameter: Annotated[float | None, number("--outer-diameter", "MM", "Of the pipe.", 1)] = None,
    wall: Annotated[float | None, number("--wall", "MM", "Its wall's thickness.", 0.01)] = None,
    insulation: Annotated[float, number("--insulation", "MM", "Over the sensors.")] = 18,
    straight_run: Annotated[
        float | None, number("--straight-run", "D", "Before the transducers, in diameters.")
    ] = None,
    tolerance: Annotated[str | None, _text("CLASS", "Of both sensors: calibrated, AA, A or B. Default: B.")] = None,
    accuracy: Annotated[float | None, number("--accuracy", "PERCENT", "± of the flow meter. Default: 2.", 0)] = None,
    wall_tolerance: Annotated[float | None, number("--wall-tolerance", "MM", "± of the wall.", 0)] = None,
    contact: Annotated[float | None, number("--contact", "PERCENT", "± of the sensors' contact.", 0)] = None,
    damping: Annotated[float | None, number("--damping", "S", "As set in the flow meter.", 0)] = None,
    state_dir: Annotated[str, _text("DIR", "For the store.")] = "state",
    timezone: Annotated[str | None, _text("ZONE", "Default: this machine's.")] = None,
    influx_url: Annotated[str | None, _text("URL", "Of InfluxDB.")] = None,
    bucket: Annotated[str, _text("NAME", "In InfluxDB.")] = "heat",
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a commented site file, from flags or, without any, from a few questions.

    Example: heatclamp init --url 'serial:///dev/ttyUSB0?baud=9600' --framing ascii --outer-diameter 60.3 --wall 2.9
    """
    import socket

    from ..analysis.files import check_target, replacing
    from ..daemon.errors import InputError
    from ..daemon.site import Answers, load_site, site_text
    from ..devices.profile import load_profile

    check_target(output)
    if output.exists() and not force:
        raise InputError(f"{output} exists; give --force to replace it, or another name with -o")
    asks = not (as_json or name or url or profile or outer_diameter or wall or influx_url)

    def settle(given: Any, question: str, default: Any, convert: Callable[[str], Any] = str) -> Any:
        return given if given is not None else _ask(question, default, convert) if asks else default

    name = settle(name, "Name of the site", socket.gethostname())
    address: str = settle(url, "Bus, as tcp://HOST:PORT or serial:///dev/PORT?baud=9600", "tcp://127.0.0.1:5020")
    framing = settle(framing, "Framing: tcp, rtu or ascii", "rtu" if address.startswith("serial") else "tcp")
    profile = settle(profile, "Profile of the flow meter", "tuf2000")
    outer_diameter = settle(outer_diameter, "Outer diameter of the pipe in mm", None, _decimal)
    wall = settle(wall, "Wall thickness in mm", None, _decimal) if outer_diameter else wall
    straight_run = settle(straight_run, "Straight pipe before the transducers, in diameters", None, _decimal)
    influx_url = settle(influx_url, "Address of InfluxDB", None)
    tolerance = settle(tolerance, "Class of the sensors: calibrated, AA, A or B", None)
    accuracy = settle(accuracy, "Accuracy of the flow meter in ± %, or 0 if it is calibrated", None, _decimal)
    if outer_diameter:
        wall_tolerance = settle(wall_tolerance, "How well the wall is known, in ± mm", None, _decimal)
        contact = settle(contact, "Error of the sensors' contact, in ± % of water less air", None, _decimal)
    damping = settle(damping, "Damping set in the flow meter, in s", None, _decimal)
    if bool(outer_diameter) != bool(wall):
        raise InputError("--outer-diameter and --wall go together; give both")

    assert name is not None
    answers = Answers(
        name, state_dir, timezone or _own_zone(), address, str(framing), str(profile), unit,
        temperature_profile, temperature_unit, point, outer_diameter, wall, insulation, straight_run,
        influx_url, bucket, tolerance, accuracy, wall_tolerance, contact, damping,
    )  # fmt: skip
    module = load_profile(temperature_profile, output.parent) if temperature_profile else None
    text = site_text(answers, load_profile(answers.profile, output.parent), module)
    with replacing(output) as draft:
        draft.write_text(text, "utf-8", errors="replace")
        try:
            load_site(draft)
        except InputError as error:
            raise InputError(f"nothing was written: {str(error).removeprefix(f'{draft}: ')}") from None
    if as_json:
        print_json({"file": str(output)})
        return
    say(f"Wrote {output}. Next: heatclamp check -c {output}")
    if not outer_diameter:
        say("No pipe was given, so the sensors count as being in the water. Fill in the tables pipe and surface.")


def _decimal(text: str) -> float:
    return float(text.replace(",", "."))


def _ask(question: str, default: Any, convert: Callable[[str], Any]) -> Any:
    while True:
        try:
            answer = input(f"{question} [{'skip' if default is None else default}]: ").strip()
            return convert(answer) if answer else default
        except EOFError:
            say()
            return default
        except ValueError:
            say("That is no number.")


def _own_zone() -> str:
    from ..daemon.site import zone_name

    try:
        return zone_name(str(Path("/etc/localtime").readlink()).partition("zoneinfo/")[2])
    except (OSError, ValueError):
        return "UTC"
