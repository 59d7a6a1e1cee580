import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .common import JsonOption, MountingOption, print_json, say
from .typed import decimal, number, seconds

if TYPE_CHECKING:
    from ..daemon.site import Answers

# By the field of Answers: the question, and how its answer is read.
_QUESTIONS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "name": ("Name of the site, which no other box may have", str),
    "url": ("Bus, as tcp://HOST:PORT or serial:///dev/PORT?baud=9600", str),
    "framing": ("Framing: tcp, rtu or ascii", str),
    "profile": ("Profile of the flow meter", str),
    "temperature_profile": ("It has no temperature inputs. Profile of the Pt100 module", str),
    "outer_diameter_mm": ("Outer diameter of the pipe in mm", decimal),
    "wall_mm": ("Wall thickness in mm", decimal),
    "straight_run_d": ("Straight pipe before the transducers, in diameters", decimal),
    "influx_url": ("Address of InfluxDB", str),
    "tolerance": ("Class of the sensors: calibrated, AA, A or B", str),
    "accuracy_percent": ("Accuracy of the flow meter in ± %, or 0 if it is calibrated", decimal),
    "wall_tolerance_mm": ("How well the wall is known, in ± mm", decimal),
    "mounting": ("How the sensors sit on the pipe", str),
    "damping_s": ("Damping set in the flow meter, in s", seconds),
}
_OF_THE_PIPE = ("wall_mm", "wall_tolerance_mm", "mounting")
_ANY_MODULE = "mv110_8a"


def _text(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def init(
    output: Annotated[Path, typer.Option("--output", "-o", "--config", "-c", metavar="FILE")] = Path("site.toml"),
    name: Annotated[
        str | None, _text("NAME", "Of the site, unique in the fleet. Default: this machine's, with a random ending.")
    ] = None,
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
    mounting: MountingOption = None,
    contact: Annotated[
        float | None, number("--contact", "PERCENT", "± of the contact, in place of a class.", 0)
    ] = None,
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
    from dataclasses import replace

    from ..analysis.files import check_target, replacing
    from ..daemon.errors import InputError
    from ..daemon.site import Answers

    check_target(output)
    if output.exists() and not force:
        raise InputError(f"{output} exists; give --force to replace it, or another name with -o")
    answers = Answers(
        name or _unique_name(), state_dir, timezone or _own_zone(), url or "tcp://127.0.0.1:5020",
        framing or _framing(url or ""), profile or "tuf2000", unit, temperature_profile, temperature_unit, point,
        outer_diameter, wall, insulation, straight_run, influx_url, bucket, tolerance, accuracy, wall_tolerance,
        contact, damping, mounting,
    )  # fmt: skip
    if not (as_json or name or url or profile or outer_diameter or wall or influx_url):
        _text_of(answers, output)  # no answer could mend a wrong flag
        answers = _interview(replace(answers, framing=framing or ""), output)
    if bool(answers.outer_diameter_mm) != bool(answers.wall_mm):
        raise InputError("--outer-diameter and --wall go together; give both")
    text = _text_of(answers, output)
    with replacing(output) as draft:
        draft.write_text(text, "utf-8", errors="replace")
    if as_json:
        print_json({"file": str(output)})
        return
    say(f"Wrote {output}. Next: heatclamp check -c {output}")
    if not answers.outer_diameter_mm:
        say("No pipe was given, so the sensors count as being in the water. Fill in the tables pipe and surface.")


def _framing(url: str) -> str:
    return "rtu" if url.startswith(("serial", "rfc2217")) else "tcp"


def _text_of(answers: "Answers", output: Path) -> str:
    """Of a site file that loads."""
    from ..daemon.errors import InputError
    from ..daemon.site import load_site, site_text
    from ..devices.profile import load_profile

    module = load_profile(answers.temperature_profile, output.parent) if answers.temperature_profile else None
    text = site_text(answers, load_profile(answers.profile, output.parent), module)
    draft = output.with_name(f".{output.name}.{os.getpid()}.draft")  # profiles are found from its folder
    try:
        draft.write_text(text, "utf-8", errors="replace")
        load_site(draft)
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{draft}: ")) from None
    finally:
        draft.unlink(missing_ok=True)
    return text


def _interview(answers: "Answers", output: Path) -> "Answers":
    """Each answer is tried at once, so that a wrong one costs only itself."""
    from dataclasses import replace

    from ..daemon.errors import InputError
    from ..daemon.site import temperature_inputs
    from ..devices.profile import load_profile

    def needs_module(own: "Answers") -> bool:
        return not (own.temperature_profile or temperature_inputs(load_profile(own.profile, output.parent)))

    def problem(own: "Answers", field: str) -> str:
        """What has not been asked yet gets a value that fits."""
        if getattr(own, field) is None and field in ("wall_mm", "temperature_profile"):
            return "This one is needed"
        try:
            stand_ins = {"temperature_profile": _ANY_MODULE} if needs_module(own) else {}
            _text_of(
                replace(own, framing=own.framing or _framing(own.url), wall_mm=own.wall_mm or 0.5, **stand_ins), output
            )
        except InputError as error:
            return str(error)
        return ""

    for field, (question, read) in _QUESTIONS.items():
        default = getattr(answers, field)
        is_given = default and field not in ("name", "url", "profile")
        is_needless = (field in _OF_THE_PIPE and not answers.outer_diameter_mm) or (
            field == "temperature_profile" and not needs_module(answers)
        )
        is_given = is_given or (field == "mounting" and answers.contact_percent is not None)
        if is_given or default == 0 or is_needless:
            continue
        default = _framing(answers.url) if field == "framing" else default
        while True:
            try:
                typed = _mounting(question) if field == "mounting" else _asked(question, default)
                trial = replace(answers, **{field: read(typed) if typed else default})
            except EOFError:
                say()
                return replace(answers, framing=answers.framing or _framing(answers.url))
            except ValueError as error:
                say(f"  {error}")
                continue
            if not (cause := problem(trial, field)):
                break
            say(f"  {cause}")
        answers = trial
    return answers


def _asked(question: str, default: object) -> str:
    return input(f"{question} [{'skip' if default is None else default}]: ").strip()


def _mounting(title: str) -> str:
    """What is not known counts as the worse. With nothing known, it is empty."""

    def choice(question: str, *answers: str) -> str | None:
        while typed := _asked(f"  {question}", None).lower():
            if found := [one for one in answers if one.startswith(typed)]:
                return found[0]
            say(f"  Answer {' or '.join(answers)}, or press Enter if you do not know")
        return None

    say(f"{title}:")
    kind = choice("Is each a thin foil sensor, or a probe in a sleeve or block? foil or probe", "foil", "probe")
    paste = choice("Is there heat-conducting paste between sensor and pipe? yes or no", "yes", "no")
    cover = choice("Are the sensors covered with insulation? yes or no", "yes", "no")
    if cover != "yes":
        return "bare" if cover else ""
    if paste != "yes":
        return "dry"
    return "foil" if kind == "foil" else "paste"


def _unique_name() -> str:
    """Boxes from one supplier often share a host name."""
    import socket

    return f"{socket.gethostname()}-{os.urandom(3).hex()}"


def _own_zone() -> str:
    from ..daemon.site import zone_name

    try:
        return zone_name(str(Path("/etc/localtime").readlink()).partition("zoneinfo/")[2])
    except (OSError, ValueError):
        return "UTC"
