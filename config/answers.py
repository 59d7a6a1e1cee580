"""The answers that `init` and `setup` collect, and the text of a first site file made from them."""

import contextlib
import os
import socket
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from ..common.errors import InputError
from ..common.toml_files import toml_key, toml_string
from ..devices.profile import BATTERY_INTERVAL_S, Profile
from ..models.materials.pipe import CORRODING_MATERIALS
from ..models.materials.steel_tube import (
    WALL_TOLERANCE_SHARE,
    is_nominal_diameter,
    tube_diameter_tolerance_mm,
    tube_wall_tolerance_mm,
)
from ..models.uncertainty.flow_terms import (
    CAUTIOUS_ACCURACY_PERCENT,
    CAUTIOUS_INSIDE,
    CAUTIOUS_RUN_D,
    CAUTIOUS_ZERO_M_S,
)
from ..models.uncertainty.pair_terms import CAUTIOUS_TOLERANCE
from .key_paths import GUESS_REMARK
from .settings import canonical_zone_name

IMMERSED = "immersed"  # the answer for the mounting if the sensors are in the water
_EXAMPLE_SIZE_MM = 60.3, 2.9  # the diameter and the wall in a pipe table that is commented out


def _unique_name() -> str:
    """Return the host name with a random ending, since boxes from one supplier often share a host name."""
    return f"{socket.gethostname()}-{os.urandom(3).hex()}"


def _system_zone() -> str:
    with contextlib.suppress(OSError, ValueError):
        return canonical_zone_name(str(Path("/etc/localtime").readlink()).partition("zoneinfo/")[2])
    return "UTC"


@dataclass(frozen=True)
class Answers:
    """The answers about a site with one point, with their defaults. None stands for not known."""

    name: str = field(default_factory=_unique_name)
    state_dir: str = "state"
    timezone: str = field(default_factory=_system_zone)
    point: str = "main"
    url: str = "tcp://127.0.0.1:5020"
    framing: str | None = None  # None: as is usual for the url
    profile: str = "tuf2000"
    unit: int = 1
    order: str | None = None  # None: the profile's
    temperature_profile: str | None = None
    temperature_unit: int = 2
    outer_diameter_mm: float | None = None
    wall_mm: float | None = None
    material: str = "steel"
    wall_tolerance_mm: float | None = None
    diameter_tolerance_mm: float | None = None
    inside: str | None = None
    zero_stability_m_s: float | None = None
    straight_run_d: float | None = None
    flow_sensor_in: str = "return"
    accuracy_percent: float | None = None
    damping_s: float | None = None
    is_reversed: bool = False
    tolerance: str | None = None
    mounting: str | None = None
    contact_percent: float | None = None
    insulation_mm: float = 18
    ambient_c: float = 20
    is_swapped: bool = False
    influx_url: str | None = None
    api: str = "v2"
    org: str = "utility"
    bucket: str = "heat"

    @property
    def effective_framing(self) -> str:
        """The framing that was given, or else the usual one for the url."""
        return self.framing or ("rtu" if self.url.startswith(("serial", "rfc2217")) else "tcp")

    def with_mounting(self, mounting: str | None) -> Self:
        """Return the answers with this mounting, and with the insulation that it implies. Bare sensors have none."""
        if mounting == self.mounting:
            return self
        if mounting == "bare":
            return replace(self, mounting=mounting, insulation_mm=0)
        has_none = self.mounting == "bare" and self.insulation_mm == 0
        return replace(self, mounting=mounting, insulation_mm=Answers.insulation_mm if has_none else self.insulation_mm)

    def with_cautious_premises(self) -> Self:
        """Return the answers with a cautious value for each premise of U that is not known."""
        cautious: dict[str, object] = {
            "straight_run_d": CAUTIOUS_RUN_D,
            "accuracy_percent": CAUTIOUS_ACCURACY_PERCENT,
            "zero_stability_m_s": CAUTIOUS_ZERO_M_S,
            "tolerance": CAUTIOUS_TOLERANCE,
            "mounting": "bare",
            "inside": CAUTIOUS_INSIDE if self.material in CORRODING_MATERIALS else None,
        }
        outer_mm, wall_mm = self.outer_diameter_mm or _EXAMPLE_SIZE_MM[0], self.wall_mm or _EXAMPLE_SIZE_MM[1]
        if is_nominal_diameter(outer_mm):
            cautious["wall_tolerance_mm"] = tube_wall_tolerance_mm(wall_mm)
            if self.wall_tolerance_mm is None:  # whoever has gauged the wall has measured the diameter too
                cautious["diameter_tolerance_mm"] = tube_diameter_tolerance_mm(outer_mm)
        else:
            cautious["wall_tolerance_mm"] = round(WALL_TOLERANCE_SHARE * wall_mm, 3)
        return replace(self, **{name: value for name, value in cautious.items() if getattr(self, name) is None})


def _channels_measuring(profile: Profile, quantity: str) -> list[str]:
    return [name for name, channel in profile.channels.items() if channel.quantity == quantity]


def temperature_inputs(profile: Profile) -> list[str]:
    """Return a profile's channels for temperature sensors, or an empty list unless there are at least two."""
    sensors = _channels_measuring(profile, "resistance") or _channels_measuring(profile, "temperature")
    return sensors if len(sensors) > 1 else []


def choose_channels(answers: Answers, meter: Profile, module: Profile | None) -> tuple[str, str, str]:
    """Return the channels for flow, supply and return, without device names. Raise InputError if any is missing."""
    flows = _channels_measuring(meter, "flow") or _channels_measuring(meter, "mass flow")
    if not flows:
        raise InputError(f"--profile: {answers.profile} measures no flow; name the flow meter's profile")
    if not (sensors := temperature_inputs(module or meter)):
        raise InputError(f"{(module or meter).name} has no two temperature inputs; give --temperature-profile")
    return flows[0], sensors[0], sensors[1]


def needs_long_interval(meter: Profile, module: Profile | None) -> bool:
    """Return whether a point reads a meter that may run on a battery."""
    return meter.may_run_on_battery or bool(module and module.may_run_on_battery)


def render_site_file(answers: Answers, meter: Profile, module: Profile | None) -> str:
    """Return the text of a first site file, with comments.

    What is not known is commented out, but a premise of U that is not known gets its cautious value.
    """
    flow, supply, return_ = choose_channels(answers, meter, module)
    if answers.is_swapped:
        supply, return_ = return_, supply
    thermometer = "temperatures" if module else "clamp"
    point = toml_key(answers.point)
    cautious = answers.with_cautious_premises()

    def or_commented_out(text: str, is_known: bool) -> str:
        return text if is_known else "\n".join(f"# {line}".rstrip() for line in text.split("\n"))

    influx = f"""[influx]
url = {toml_string(answers.influx_url or "http://127.0.0.1:8086")}
api = {toml_string(answers.api)}  # "v1" for InfluxDB before 1.8
org = {toml_string(answers.org)}
bucket = {toml_string(answers.bucket)}  # the token goes in HEATCLAMP_INFLUX__TOKEN, or a systemd credential"""
    module_table = f"""
[devices.temperatures]
bus = "field"
profile = {toml_string(answers.temperature_profile or "")}
unit = {answers.temperature_unit}
"""

    def premise_line(key: str, meaning: str) -> str:
        if (value := getattr(cautious, key)) is None:
            return ""
        text = toml_string(value) if isinstance(value, str) else f"{value:g}"
        return f"{key} = {text}  # {meaning}{GUESS_REMARK if getattr(answers, key) is None else ''}"

    interval = "interval_s = 1"
    if needs_long_interval(meter, module):
        interval = f"interval_s = {BATTERY_INTERVAL_S}  # each read costs a meter's battery; see what its manual allows"
    classes = '"calibrated", "AA", "A" or "B"'
    order = f"order = {toml_string(answers.order)}\n" if answers.order else ""
    reversed_line = "reversed = true  # the transducers are mounted against the flow\n" if answers.is_reversed else ""
    damping = f"damping_s = {answers.damping_s or 0:g}  # as set in the meter; stating it undoes all lag"
    contact = premise_line("mounting", '"foil", "paste", "dry" or "bare"')
    if answers.contact_percent is not None:
        in_percent = f"contact_percent = {answers.contact_percent:g}  # ± of water less air"
        contact = f"{contact}\n{in_percent}; mounting takes its place" if answers.mounting else in_percent
    pipe_lines = (
        f"[points.{point}.pipe]",
        f"outer_diameter_mm = {answers.outer_diameter_mm or _EXAMPLE_SIZE_MM[0]}  # measured, not the nominal size",
        f"wall_mm = {answers.wall_mm or _EXAMPLE_SIZE_MM[1]}",
        f"material = {toml_string(answers.material)}",
        premise_line("wall_tolerance_mm", "± of wall_mm"),
        premise_line("diameter_tolerance_mm", "± of outer_diameter_mm"),
        premise_line("inside", '"clean", "treated" or "corroded"'),
    )
    pipe = "\n".join(filter(None, pipe_lines))
    zero = premise_line("zero_stability_m_s", "± of its zero, which calibrate zero measures")
    surface = f"""[points.{point}.surface]  # leave out for sensors in the water
ambient_c = {answers.ambient_c:g}
insulation_mm = {answers.insulation_mm:g}  # over the sensors
{contact}"""
    return f"""# A heatclamp site file. After each change, run: heatclamp check -c THIS_FILE

[site]
name = {toml_string(answers.name)}  # no other box may have it; change it in every copy of this box's image
state_dir = {toml_string(answers.state_dir)}  # from this file's folder
timezone = {toml_string(answers.timezone)}  # daily totals begin at its midnight

{or_commented_out(influx, bool(answers.influx_url))}

[web]  # the status page
listen = "127.0.0.1:8750"

[buses.field]
url = {toml_string(answers.url)}
framing = {toml_string(answers.effective_framing)}  # "tcp", "rtu" or "ascii"; heatclamp probe finds it

[devices.clamp]
bus = "field"
profile = {toml_string(answers.profile)}
unit = {answers.unit}
{order}{module_table if module else ""}
[points.{point}]
{interval}
flow = {toml_string(f"clamp.{flow}")}
supply = {toml_string(f"{thermometer}.{supply}")}
return = {toml_string(f"{thermometer}.{return_}")}
flow_sensor_in = {toml_string(answers.flow_sensor_in)}  # the pipe that the transducers are on
{premise_line("straight_run_d", "straight pipe before them, in diameters")}

[points.{point}.flow_meter]
{premise_line("accuracy_percent", "± of the meter itself")}
{or_commented_out(zero, bool(answers.outer_diameter_mm))}
{reversed_line}{or_commented_out(damping, answers.damping_s is not None)}

[points.{point}.supply_sensor]
{premise_line("tolerance", classes)}

[points.{point}.return_sensor]
{premise_line("tolerance", classes)}

{or_commented_out(pipe, bool(answers.outer_diameter_mm))}

{"" if answers.mounting == IMMERSED else or_commented_out(surface, bool(answers.outer_diameter_mm))}
"""
