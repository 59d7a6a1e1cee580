"""`heatclamp init`: write a site file, from flags or from questions on the terminal."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from ..commissioning.interview import (
    MOUNTING_ANSWERS,
    QUESTIONS,
    Answers,
    InvalidAnswer,
    KitDraft,
    SetupQuestion,
    SiteDraft,
    parse_number_answer,
    size_problems,
)
from ..common.errors import InputError
from ..common.files import check_output_path
from ..models.materials.steel_tube import NOMINAL_SIZES, tube_diameter_tolerance_mm
from ..storage.store import STORE_FILE
from ..ui import phrase
from .common import JsonOption, Mounting, echo, mounting_option, print_json
from .flag_groups import with_flag_groups
from .init_campaign import CAMPAIGN_FLAGS, ask_about_customer, keys_of_flags

# If a flag gives any of these fields, questions are asked only with --ask.
_MAIN_FIELDS = {"name", "url", "profile", "outer_diameter_mm", "wall_mm", "influx_url"}


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def _answer_option(flag: str, field: str, metavar: str, help: str) -> Any:
    """Return the option for a numeric field of `Answers`. It takes just what the question for that field takes."""

    def parse(text: str) -> float:
        try:
            return parse_number_answer(field, text.strip())
        except InvalidAnswer as error:
            raise typer.BadParameter(str(error)) from None

    return typer.Option(flag, metavar=metavar, help=help, parser=parse)


@with_flag_groups(*CAMPAIGN_FLAGS)
def init(
    output: Annotated[Path, typer.Option("--output", "-o", "--config", "-c", metavar="FILE")] = Path("site.toml"),
    kit: Annotated[
        Path | None, _option("FILE", "A site file or an archive, whose box and instruments go on to this campaign.")
    ] = None,
    name: Annotated[
        str | None, _option("NAME", "Of the site, unique in the fleet. Default: this machine's, with a random ending.")
    ] = None,
    url: Annotated[
        str | None,
        _option("URL", "tcp://HOST:PORT, or serial:///dev/PORT?baud=9600. Default: port 5020 of this machine."),
    ] = None,
    framing: Annotated[
        str | None, _option("KIND", "tcp, rtu or ascii. Default: rtu on a serial port, else tcp.")
    ] = None,
    profile: Annotated[str | None, _option("NAME", "Of the flow meter. Default: tuf2000.")] = None,
    unit: Annotated[int | None, _option("N", "The flow meter's address. Default: 1.")] = None,
    order: Annotated[str | None, _option("ORDER", "Of its bytes, as in CDAB. Default: the profile's.")] = None,
    temperature_profile: Annotated[str | None, _option("NAME", "Of a separate Pt100 module.")] = None,
    temperature_unit: Annotated[int | None, _option("N", "That module's address. Default: 2.")] = None,
    point: Annotated[str | None, _option("NAME", "Of the measuring point. Default: main.")] = None,
    outer_diameter: Annotated[
        float | None, _answer_option("--outer-diameter", "outer_diameter_mm", "MM", "Of the pipe. Default: no pipe.")
    ] = None,
    wall: Annotated[float | None, _answer_option("--wall", "wall_mm", "MM", "Its wall's thickness.")] = None,
    material: Annotated[str | None, _option("NAME", "Of the pipe. Default: steel.")] = None,
    inside: Annotated[
        str | None, _option("STATE", "Of the pipe: clean, treated or corroded. Default for steel: corroded.")
    ] = None,
    insulation: Annotated[
        float | None,
        _answer_option(
            "--insulation", "insulation_mm", "MM", "Over the sensors. Default: 18, or 0 with --mounting bare."
        ),
    ] = None,
    room: Annotated[
        float | None, _answer_option("--room", "ambient_c", "°C", "The air around the pipe. Default: 20.")
    ] = None,
    straight_run: Annotated[
        float | None,
        _answer_option("--straight-run", "straight_run_d", "D", "Before the transducers, in diameters. Default: 10."),
    ] = None,
    flow_sensor_in: Annotated[str | None, _option("PIPE", "return or supply. Default: return.")] = None,
    tolerance: Annotated[str | None, _option("CLASS", "Of both sensors: calibrated, AA, A or B. Default: B.")] = None,
    accuracy: Annotated[
        float | None, _answer_option("--accuracy", "accuracy_percent", "PERCENT", "± of the flow meter. Default: 2.")
    ] = None,
    wall_tolerance: Annotated[
        float | None,
        _answer_option("--wall-tolerance", "wall_tolerance_mm", "MM", "± of the wall. Default: a steel tube's."),
    ] = None,
    diameter_tolerance: Annotated[
        float | None, _answer_option("--diameter-tolerance", "diameter_tolerance_mm", "MM", "± of the diameter.")
    ] = None,
    zero_stability: Annotated[
        float | None,
        _answer_option("--zero-stability", "zero_stability_m_s", "M/S", "± of the flow's zero. Default: 0.015."),
    ] = None,
    mounting: Annotated[Mounting | None, mounting_option("bare, as a cautious guess")] = None,
    is_immersed: Annotated[bool, typer.Option("--immersed", help="The sensors are in the water.")] = False,
    contact: Annotated[
        float | None,
        _answer_option("--contact", "contact_percent", "PERCENT", "± of the contact, in place of a class."),
    ] = None,
    damping: Annotated[
        float | None,
        _answer_option("--damping", "damping_s", "S", "As set in the flow meter. Without it, lag is not undone."),
    ] = None,
    is_swapped: Annotated[bool, typer.Option("--swapped", help="The supply's sensor is on the second input.")] = False,
    is_reversed: Annotated[bool, typer.Option("--reversed", help="The flow meter reads backwards.")] = False,
    state_dir: Annotated[str | None, _option("DIR", "For the store. Default: state.")] = None,
    timezone: Annotated[str | None, _option("ZONE", "Default: this machine's.")] = None,
    influx_url: Annotated[str | None, _option("URL", "Of InfluxDB.")] = None,
    api: Annotated[str | None, _option("VERSION", "v2, or v1 for InfluxDB before 1.8.")] = None,
    org: Annotated[str | None, _option("NAME", "In InfluxDB. Default: utility.")] = None,
    bucket: Annotated[str | None, _option("NAME", "In InfluxDB. Default: heat.")] = None,
    asks: Annotated[bool, typer.Option("--ask", help="Ask for all that no flag gives.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    as_json: JsonOption = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Write a commented site file, from flags or from a few questions.

    It asks with --ask, or if none of --name, --url, --profile, --outer-diameter, --wall and --influx-url is given.

    Without --outer-diameter and --wall, the sensors count as being in the water, and flags such as --material and
    --mounting have no effect. With them, the sensors count as being on the pipe, unless --immersed is given.

    With --kit, it keeps the box and the instruments of an earlier campaign, whose values replace the defaults below,
    and nothing of its mounting or customer.

    Example: heatclamp init --url 'serial:///dev/ttyUSB0?baud=9600' --framing ascii --outer-diameter 60.3 --wall 2.9
    """
    check_output_path(output)
    if output.exists() and not force:
        raise InputError(f"{output} exists; give --force to replace it, or another name with -o")
    if is_immersed and (mounting or contact is not None):
        raise InputError("--immersed leaves no mounting or contact to state; give one of them")
    given: dict[str, Any] = {"name": name, "point": point, "timezone": timezone, "state_dir": state_dir}
    given |= {"url": url, "framing": framing, "profile": profile, "unit": unit, "order": order}
    given |= {"temperature_profile": temperature_profile, "temperature_unit": temperature_unit}
    given |= {"outer_diameter_mm": outer_diameter, "wall_mm": wall, "wall_tolerance_mm": wall_tolerance}
    given |= {"diameter_tolerance_mm": diameter_tolerance, "inside": inside, "zero_stability_m_s": zero_stability}
    given |= {"material": material, "straight_run_d": straight_run, "flow_sensor_in": flow_sensor_in}
    given |= {"accuracy_percent": accuracy, "damping_s": damping, "is_reversed": is_reversed, "is_swapped": is_swapped}
    given |= {"tolerance": tolerance, "mounting": "immersed" if is_immersed else mounting, "contact_percent": contact}
    given |= {"insulation_mm": insulation, "ambient_c": room}
    given |= {"influx_url": influx_url, "api": api, "org": org, "bucket": bucket}
    given = {field: value for field, value in given.items() if value not in (None, "")}

    draft = KitDraft(output, kit, state_dir) if kit else SiteDraft(output, edits_existing=False)
    if isinstance(draft, KitDraft) and len(draft.points) > 1 and point not in (None, draft.points[0]):
        raise InputError("--point: the kit has several points, which keep their names; leave it out")
    if kit:  # a switch that is not given changes nothing
        given = {field: value for field, value in given.items() if value is not False}
    answers = replace(draft.initial_answers.with_mounting(given.get("mounting")), **given)
    known = given.keys() | ({question.field for question in QUESTIONS} - {"name", *MOUNTING_ANSWERS} if kit else set())
    if not as_json and (asks or not given.keys() & _MAIN_FIELDS):
        draft.build_site(draft.with_placeholders(answers))  # no answer could correct a wrong flag
        answers = _interview(draft, answers, known, needs_pipe=asks and not is_immersed)
        flags = ask_about_customer(flags) if kit else flags
    if asks and not (answers.outer_diameter_mm or is_immersed):
        raise InputError("sensors on the surface need the pipe; give --outer-diameter and --wall, or else --immersed")
    if bool(answers.outer_diameter_mm) != bool(answers.wall_mm):
        raise InputError("--outer-diameter and --wall go together; give both")
    site = draft.build_site(answers)
    for field, problem in size_problems(answers).items():
        raise InputError(f"--{field.removesuffix('_mm').replace('_', '-')}: {problem}")
    draft.save(answers, keys_of_flags(flags, site, answers.point))
    if as_json:
        print_json({"file": str(output)})
        return
    echo(f"Wrote {output}. Next: heatclamp check -c {output}")
    if kit and (site.state_dir / STORE_FILE).exists():
        echo(f"{site.state_dir} still holds the last campaign. Run `heatclamp finish` before you measure again.")
    if isinstance(draft, KitDraft) and len(draft.points) > 1:
        echo(f"All {len(draft.points)} points have this mounting. Change any other with: heatclamp setup --point NAME")
    if not (answers.outer_diameter_mm or is_immersed):
        echo("No pipe was given, so the sensors count as being in the water. Fill in the tables pipe and surface.")


def _interview(draft: SiteDraft, answers: Answers, from_flags: Collection[str], needs_pipe: bool) -> Answers:
    """Ask each question that applies and that no flag has answered, and return the answers.

    Each answer is tried in a site file at once, so that only a wrong one has to be typed again.
    """
    required = {"wall_mm", "temperature_profile"} | ({"outer_diameter_mm"} if needs_pipe else set())
    skipped = {*from_flags, "mounting"} if "contact_percent" in from_flags else from_flags
    for question in QUESTIONS:
        field = question.field
        if field in skipped or question.is_advanced or not question.applies(answers):
            continue
        if field == "temperature_profile" and not draft.needs_temperature_module(answers):
            continue
        while True:
            try:
                trial = _ask(question, answers)
                if field in required and getattr(trial, field) is None:
                    raise InputError("This one is needed")
                draft.build_site(draft.with_placeholders(trial))
                if problem := size_problems(trial).get(field):
                    raise InvalidAnswer(problem)
                break
            except EOFError:
                echo()
                return answers
            except (InvalidAnswer, InputError) as error:
                echo(f"  {error}")
        answers = trial
    return answers


def _ask(question: SetupQuestion, answers: Answers) -> Answers:
    """Ask one question, and return the answers with the reply in them. An empty reply keeps the default."""
    field = question.field
    title = phrase(f"ask {field}")
    if field == "mounting":
        return answers.with_mounting(_ask_mounting(title) or None)
    if field == "outer_diameter_mm":
        title += ", or a size such as DN 50"
    elif field in ("profile", "temperature_profile"):
        question = question._replace(choices=())  # the path of a custom profile is an answer too
    elif field == "inside":
        meanings = (f"\n  {choice}: {phrase(f'choice {choice}')}" for choice in question.choices)
        title += f". {phrase('hint inside')}{''.join(meanings)}\nType one of these words"
    elif question.choices:
        title += f": {', '.join(question.choices)}"
    reply = _prompt(title, answers.effective_framing if field == "framing" else getattr(answers, field))
    if field == "outer_diameter_mm":
        size = re.fullmatch(r"(?i)dn ?(\d{1,4})", reply)
        if size and int(size[1]) in NOMINAL_SIZES:
            outer_mm, wall_mm = NOMINAL_SIZES[int(size[1])]
            return replace(
                answers,
                outer_diameter_mm=outer_mm,
                wall_mm=answers.wall_mm or wall_mm,
                diameter_tolerance_mm=answers.diameter_tolerance_mm or tube_diameter_tolerance_mm(outer_mm),
            )
    return replace(answers, **{field: question.parse(reply)}) if reply else answers


def _prompt(question: str, default: object) -> str:
    return input(f"{question} [{'skip' if default is None else default}]: ").strip()


def _ask_mounting(title: str) -> str:
    """Find the sensors' mounting from three simple questions. Return an empty text if it stays unknown.

    It stays unknown if the user does not know whether they are insulated. Any other unknown counts as the worse case.
    """

    def choice(question: str, *answers: str) -> str | None:
        while reply := _prompt(f"  {question}", None).lower():
            if matches := [answer for answer in answers if answer.startswith(reply)]:
                return matches[0]
            echo(f"  Answer {' or '.join(answers)}, or press Enter if you do not know")
        return None

    echo(f"{title}:")
    kind = choice("Is each a thin foil sensor, or a probe in a sleeve or block? foil or probe", "foil", "probe")
    paste = choice("Is there heat-conducting paste between sensor and pipe? yes or no", "yes", "no")
    cover = choice("Are the sensors covered with insulation? yes or no", "yes", "no")
    if cover != "yes":
        return "bare" if cover else ""
    if paste != "yes":
        return "dry"
    return "foil" if kind == "foil" else "paste"
