"""The text of a first site file."""

import contextlib
import os
import socket
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from ..common.errors import InputError
from ..common.toml_files import toml_key, toml_text
from ..devices.profile import Profile
from ..models.uncertainty.flow_terms import CAUTIOUS_ACCURACY_PERCENT, CAUTIOUS_RUN_D, CAUTIOUS_WALL_SHARE
from ..models.uncertainty.pair_terms import CAUTIOUS_TOLERANCE
from .settings import zone_name

IMMERSED = "immersed"  # in place of a mounting


def _unique_name() -> str:
    """Boxes from one supplier often share a host name."""
    return f"{socket.gethostname()}-{os.urandom(3).hex()}"


def _own_zone() -> str:
    with contextlib.suppress(OSError, ValueError):
        return zone_name(str(Path("/etc/localtime").readlink()).partition("zoneinfo/")[2])
    return "UTC"


@dataclass(frozen=True)
class Answers:
    """With their defaults. None is not known."""

    name: str = field(default_factory=_unique_name)
    state_dir: str = "state"
    timezone: str = field(default_factory=_own_zone)
    point: str = "main"
    url: str = "tcp://127.0.0.1:5020"
    framing: str | None = None  # as is usual for the url
    profile: str = "tuf2000"
    unit: int = 1
    order: str | None = None  # the profile's
    temperature_profile: str | None = None
    temperature_unit: int = 2
    outer_diameter_mm: float | None = None
    wall_mm: float | None = None
    material: str = "steel"
    wall_tolerance_mm: float | None = None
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
    def usual_framing(self) -> str:
        return self.framing or ("rtu" if self.url.startswith(("serial", "rfc2217")) else "tcp")

    def with_cautious_premises(self) -> Self:
        """In place of those that are not known."""
        cautious = {
            "straight_run_d": CAUTIOUS_RUN_D,
            "accuracy_percent": CAUTIOUS_ACCURACY_PERCENT,
            "tolerance": CAUTIOUS_TOLERANCE,
            "wall_tolerance_mm": round(CAUTIOUS_WALL_SHARE * (self.wall_mm or 2.9), 3),
            "mounting": "bare",
        }
        return replace(self, **{name: value for name, value in cautious.items() if getattr(self, name) is None})


def _channels(profile: Profile, quantity: str) -> list[str]:
    return [name for name, channel in profile.channels.items() if channel.quantity == quantity]


def temperature_inputs(profile: Profile) -> list[str]:
    """None unless there is a pair."""
    sensors = _channels(profile, "resistance") or _channels(profile, "temperature")
    return sensors if len(sensors) > 1 else []


def channels_of(given: Answers, meter: Profile, module: Profile | None) -> tuple[str, str, str]:
    """The flow's, the supply's and the return's, without their devices."""
    flows = _channels(meter, "flow") or _channels(meter, "mass flow")
    if not flows:
        raise InputError(f"--profile: {given.profile} measures no flow; name the flow meter's profile")
    if not (sensors := temperature_inputs(module or meter)):
        raise InputError(f"{(module or meter).name} has no two temperature inputs; give --temperature-profile")
    return flows[0], sensors[0], sensors[1]


def site_text(given: Answers, meter: Profile, module: Profile | None) -> str:
    """What is not known is left as a comment. A premise of U that is not known gets its cautious value."""
    flow, supply, return_ = channels_of(given, meter, module)
    if given.is_swapped:
        supply, return_ = return_, supply
    thermometer = "temperatures" if module else "clamp"
    point, cautious = toml_key(given.point), given.with_cautious_premises()

    def table(text: str, is_known: bool) -> str:
        return text if is_known else "\n".join(f"# {line}".rstrip() for line in text.split("\n"))

    influx = f"""[influx]
url = {toml_text(given.influx_url or "http://127.0.0.1:8086")}
api = {toml_text(given.api)}  # "v1" for InfluxDB before 1.8
org = {toml_text(given.org)}
bucket = {toml_text(given.bucket)}  # the token goes in HEATCLAMP_INFLUX__TOKEN, or a systemd credential"""
    second = f"""
[devices.temperatures]
bus = "field"
profile = {toml_text(given.temperature_profile or "")}
unit = {given.temperature_unit}
"""

    def premise(key: str, meaning: str) -> str:
        value = getattr(cautious, key)
        text = toml_text(value) if isinstance(value, str) else f"{value:g}"
        return f"{key} = {text}  # {meaning}{'; a cautious guess' if getattr(given, key) is None else ''}"

    classes = '"calibrated", "AA", "A" or "B"'
    order = f"order = {toml_text(given.order)}\n" if given.order else ""
    backwards = "reversed = true  # the transducers are mounted against the flow\n" if given.is_reversed else ""
    damping = f"damping_s = {given.damping_s or 0:g}  # as set in the meter; stating it undoes all lag"
    contact = premise("mounting", '"foil", "paste", "dry" or "bare"')
    if given.contact_percent is not None:
        in_percent = f"contact_percent = {given.contact_percent:g}  # ± of water less air"
        contact = f"{contact}\n{in_percent}; mounting takes its place" if given.mounting else in_percent
    pipe = f"""[points.{point}.pipe]
outer_diameter_mm = {given.outer_diameter_mm or 60.3}  # measured, not the nominal size
wall_mm = {given.wall_mm or 2.9}
material = {toml_text(given.material)}
{premise("wall_tolerance_mm", "± of wall_mm")}"""
    surface = f"""[points.{point}.surface]  # leave out for sensors in the water
ambient_c = {given.ambient_c:g}
insulation_mm = {given.insulation_mm:g}  # over the sensors
{contact}"""
    return f"""# A heatclamp site file. After each change, run: heatclamp check -c THIS_FILE

[site]
name = {toml_text(given.name)}  # no other box may have it; change it in every copy of this box's image
state_dir = {toml_text(given.state_dir)}  # from this file's folder
timezone = {toml_text(given.timezone)}  # daily totals begin at its midnight

{table(influx, bool(given.influx_url))}

[web]  # the status page
listen = "127.0.0.1:8750"

[buses.field]
url = {toml_text(given.url)}
framing = {toml_text(given.usual_framing)}  # "tcp", "rtu" or "ascii"; heatclamp probe finds it

[devices.clamp]
bus = "field"
profile = {toml_text(given.profile)}
unit = {given.unit}
{order}{second if module else ""}
[points.{point}]
interval_s = 1
flow = {toml_text(f"clamp.{flow}")}
supply = {toml_text(f"{thermometer}.{supply}")}
return = {toml_text(f"{thermometer}.{return_}")}
flow_sensor_in = {toml_text(given.flow_sensor_in)}  # the pipe that the transducers are on
{premise("straight_run_d", "straight pipe before them, in diameters")}

[points.{point}.flow_meter]
{premise("accuracy_percent", "± of the meter itself")}
{backwards}{table(damping, given.damping_s is not None)}

[points.{point}.supply_sensor]
{premise("tolerance", classes)}

[points.{point}.return_sensor]
{premise("tolerance", classes)}

{table(pipe, bool(given.outer_diameter_mm))}

{"" if given.mounting == IMMERSED else table(surface, bool(given.outer_diameter_mm))}
"""
