from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .common import JsonOption, MountingOption, print_json, say
from .parsers import number

if TYPE_CHECKING:
    from ..commissioning.interview import Answers, Draft, Question

_ENOUGH = {"name", "url", "profile", "outer_diameter_mm", "wall_mm", "influx_url"}  # with any of these, it asks nothing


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
    unit: Annotated[int | None, _text("N", "The flow meter's address. Default: 1.")] = None,
    order: Annotated[str | None, _text("ORDER", "Of its bytes, as in CDAB. Default: the profile's.")] = None,
    temperature_profile: Annotated[str | None, _text("NAME", "Of a separate Pt100 module.")] = None,
    temperature_unit: Annotated[int | None, _text("N", "That module's address. Default: 2.")] = None,
    point: Annotated[str | None, _text("NAME", "Of the measuring point. Default: main.")] = None,
    outer_diameter: Annotated[float | None, number("--outer-diameter", "MM", "Of the pipe.", 1)] = None,
    wall: Annotated[float | None, number("--wall", "MM", "Its wall's thickness.", 0.01)] = None,
    material: Annotated[str | None, _text("NAME", "Of the pipe. Default: steel.")] = None,
    insulation: Annotated[float | None, number("--insulation", "MM", "Over the sensors. Default: 18.")] = None,
    room: Annotated[float | None, number("--room", "°C", "The air around the pipe. Default: 20.")] = None,
    straight_run: Annotated[
        float | None, number("--straight-run", "D", "Before the transducers, in diameters.")
    ] = None,
    flow_sensor_in: Annotated[str | None, _text("PIPE", "return or supply. Default: return.")] = None,
    tolerance: Annotated[str | None, _text("CLASS", "Of both sensors: calibrated, AA, A or B. Default: B.")] = None,
    accuracy: Annotated[float | None, number("--accuracy", "PERCENT", "± of the flow meter. Default: 2.", 0)] = None,
    wall_tolerance: Annotated[float | None, number("--wall-tolerance", "MM", "± of the wall.", 0)] = None,
    mounting: MountingOption = None,
    is_immersed: Annotated[bool, typer.Option("--immersed", help="The sensors are in the water.")] = False,
    contact: Annotated[
        float | None, number("--contact", "PERCENT", "± of the contact, in place of a class.", 0)
    ] = None,
    damping: Annotated[float | None, number("--damping", "S", "As set in the flow meter.", 0)] = None,
    is_swapped: Annotated[bool, typer.Option("--swapped", help="The supply's sensor is on the second input.")] = False,
    is_reversed: Annotated[bool, typer.Option("--reversed", help="The flow meter reads backwards.")] = False,
    state_dir: Annotated[str, _text("DIR", "For the store.")] = "state",
    timezone: Annotated[str | None, _text("ZONE", "Default: this machine's.")] = None,
    influx_url: Annotated[str | None, _text("URL", "Of InfluxDB.")] = None,
    api: Annotated[str | None, _text("VERSION", "v2, or v1 for InfluxDB before 1.8.")] = None,
    org: Annotated[str | None, _text("NAME", "In InfluxDB. Default: utility.")] = None,
    bucket: Annotated[str | None, _text("NAME", "In InfluxDB. Default: heat.")] = None,
    asks: Annotated[bool, typer.Option("--ask", help="Ask for all that no flag gives.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a commented site file, from flags or, without any, from a few questions.

    Example: heatclamp init --url 'serial:///dev/ttyUSB0?baud=9600' --framing ascii --outer-diameter 60.3 --wall 2.9
    """
    from dataclasses import replace

    from ..commissioning.interview import Draft
    from ..common.errors import InputError
    from ..common.files import check_target

    check_target(output)
    if output.exists() and not force:
        raise InputError(f"{output} exists; give --force to replace it, or another name with -o")
    if is_immersed and (mounting or contact is not None):
        raise InputError("--immersed leaves no mounting or contact to state; give one of them")
    flags: dict[str, Any] = {"name": name, "point": point, "timezone": timezone, "state_dir": state_dir}
    flags |= {"url": url, "framing": framing, "profile": profile, "unit": unit, "order": order}
    flags |= {"temperature_profile": temperature_profile, "temperature_unit": temperature_unit}
    flags |= {"outer_diameter_mm": outer_diameter, "wall_mm": wall, "wall_tolerance_mm": wall_tolerance}
    flags |= {"material": material, "straight_run_d": straight_run, "flow_sensor_in": flow_sensor_in}
    flags |= {"accuracy_percent": accuracy, "damping_s": damping, "is_reversed": is_reversed, "is_swapped": is_swapped}
    flags |= {"tolerance": tolerance, "mounting": "immersed" if is_immersed else mounting, "contact_percent": contact}
    flags |= {"insulation_mm": insulation, "ambient_c": room}
    flags |= {"influx_url": influx_url, "api": api, "org": org, "bucket": bucket}
    flags = {field: value for field, value in flags.items() if value not in (None, "")}

    draft = Draft(output, keeps=False)
    answers = replace(draft.given, **flags)
    if not as_json and (asks or not flags.keys() & _ENOUGH):
        draft.site(draft.completed(answers))  # no answer could mend a wrong flag
        answers = _interview(draft, answers, flags.keys(), needs_pipe=asks and not is_immersed)
    if asks and not (answers.outer_diameter_mm or is_immersed):
        raise InputError("sensors on the surface need the pipe; give --outer-diameter and --wall, or else --immersed")
    if bool(answers.outer_diameter_mm) != bool(answers.wall_mm):
        raise InputError("--outer-diameter and --wall go together; give both")
    draft.save(answers)
    if as_json:
        print_json({"file": str(output)})
        return
    say(f"Wrote {output}. Next: heatclamp check -c {output}")
    if not (answers.outer_diameter_mm or is_immersed):
        say("No pipe was given, so the sensors count as being in the water. Fill in the tables pipe and surface.")


def _interview(draft: "Draft", answers: "Answers", given: Collection[str], needs_pipe: bool) -> "Answers":
    """Each answer is tried at once, so that a wrong one costs only itself."""
    from ..commissioning.interview import QUESTIONS, Wrong
    from ..common.errors import InputError

    needed = {"wall_mm", "temperature_profile"} | ({"outer_diameter_mm"} if needs_pipe else set())
    needless = {*given, "mounting"} if "contact_percent" in given else given
    for question in QUESTIONS:
        field = question.field
        if field in needless or question.is_rare or not question.applies(answers):
            continue
        if field == "temperature_profile" and not draft.needs_module(answers):
            continue
        while True:
            try:
                trial = _asked(question, answers)
                if field in needed and getattr(trial, field) is None:
                    raise InputError("This one is needed")
                draft.site(draft.completed(trial))
                break
            except EOFError:
                say()
                return answers
            except (Wrong, InputError) as error:
                say(f"  {error}")
        answers = trial
    return answers


def _asked(question: "Question", answers: "Answers") -> "Answers":
    import re
    from dataclasses import replace

    from ..commissioning.interview import NOMINAL_SIZES
    from ..ui import Words

    field, title = question.field, Words("en")(f"ask {question.field}")
    if field == "mounting":
        return replace(answers, mounting=_mounting(title) or None)
    if field == "outer_diameter_mm":
        title += ", or a size such as DN 50"
    elif field in ("profile", "temperature_profile"):
        question = question._replace(choices=())  # or the path of one's own
    elif question.choices:
        title += f": {', '.join(question.choices)}"
    typed = _typed(title, answers.usual_framing if field == "framing" else getattr(answers, field))
    if (
        field == "outer_diameter_mm"
        and (size := re.fullmatch(r"(?i)dn ?(\d{1,4})", typed))
        and int(size[1]) in NOMINAL_SIZES
    ):
        outer_mm, wall_mm = NOMINAL_SIZES[int(size[1])]
        return replace(answers, outer_diameter_mm=outer_mm, wall_mm=answers.wall_mm or wall_mm)
    return replace(answers, **{field: question.read(typed)}) if typed else answers


def _typed(question: str, default: object) -> str:
    return input(f"{question} [{'skip' if default is None else default}]: ").strip()


def _mounting(title: str) -> str:
    """What is not known counts as the worse. With nothing known, it is empty."""

    def choice(question: str, *answers: str) -> str | None:
        while typed := _typed(f"  {question}", None).lower():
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
