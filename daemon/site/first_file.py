"""The text of a first site file."""

from dataclasses import dataclass

from ...devices.profile import Profile
from ...devices.toml_files import toml_key, toml_text
from ...models.uncertainty.flow_terms import CAUTIOUS_ACCURACY_PERCENT, CAUTIOUS_RUN_D, CAUTIOUS_WALL_SHARE
from ...models.uncertainty.pair_terms import CAUTIOUS_TOLERANCE
from ..errors import InputError


@dataclass(frozen=True)
class Answers:
    name: str
    state_dir: str
    timezone: str
    url: str
    framing: str
    profile: str
    unit: int
    temperature_profile: str | None
    temperature_unit: int
    point: str
    outer_diameter_mm: float | None
    wall_mm: float | None
    insulation_mm: float
    straight_run_d: float | None
    influx_url: str | None
    bucket: str
    tolerance: str | None = None
    accuracy_percent: float | None = None
    wall_tolerance_mm: float | None = None
    contact_percent: float | None = None
    damping_s: float | None = None
    mounting: str | None = None


def _channels(profile: Profile, quantity: str) -> list[str]:
    return [name for name, channel in profile.channels.items() if channel.quantity == quantity]


def temperature_inputs(profile: Profile) -> list[str]:
    """None unless there is a pair."""
    sensors = _channels(profile, "resistance") or _channels(profile, "temperature")
    return sensors if len(sensors) > 1 else []


def site_text(given: Answers, meter: Profile, module: Profile | None) -> str:
    """What is not known is left as a comment. A premise of U that is not known gets its cautious value."""
    flows = _channels(meter, "flow") or _channels(meter, "mass flow")
    if not flows:
        raise InputError(f"--profile: {given.profile} measures no flow; name the flow meter's profile")
    if not (sensors := temperature_inputs(module or meter)):
        raise InputError(f"{(module or meter).name} has no two temperature inputs; give --temperature-profile")
    thermometer = "temperatures" if module else "clamp"
    point = toml_key(given.point)

    def table(text: str, is_known: bool) -> str:
        return text if is_known else "\n".join(f"# {line}".rstrip() for line in text.split("\n"))

    influx = f"""[influx]
url = {toml_text(given.influx_url or "http://127.0.0.1:8086")}
api = "v2"  # "v1" for InfluxDB before 1.8
org = "utility"
bucket = {toml_text(given.bucket)}  # the token goes in HEATCLAMP_INFLUX__TOKEN, or a systemd credential"""
    second = f"""
[devices.temperatures]
bus = "field"
profile = {toml_text(given.temperature_profile or "")}
unit = {given.temperature_unit}
"""

    def premise(key: str, answer: float | str | None, cautious: float | str, meaning: str) -> str:
        value = cautious if answer is None else answer
        text = toml_text(value) if isinstance(value, str) else f"{value:g}"
        return f"{key} = {text}  # {meaning}{'; a cautious guess' if answer is None else ''}"

    classes = '"calibrated", "AA", "A" or "B"'
    wall_mm = round(CAUTIOUS_WALL_SHARE * (given.wall_mm or 2.9), 3)
    damping = f"damping_s = {given.damping_s or 0:g}  # as set in the meter; stating it undoes all lag"
    contact = premise("mounting", given.mounting, "bare", '"foil", "paste", "dry" or "bare"')
    if given.contact_percent is not None:
        in_percent = f"contact_percent = {given.contact_percent:g}  # ± of water less air"
        contact = f"{contact}\n{in_percent}; mounting takes its place" if given.mounting else in_percent
    survey = f"""[points.{point}.pipe]
outer_diameter_mm = {given.outer_diameter_mm or 60.3}  # measured, not the nominal size
wall_mm = {given.wall_mm or 2.9}
material = "steel"
{premise("wall_tolerance_mm", given.wall_tolerance_mm, wall_mm, "± of wall_mm")}

[points.{point}.surface]  # leave out for sensors in the water
ambient_c = 20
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
framing = {toml_text(given.framing)}  # "tcp", "rtu" or "ascii"; heatclamp probe finds it

[devices.clamp]
bus = "field"
profile = {toml_text(given.profile)}
unit = {given.unit}
{second if module else ""}
[points.{point}]
interval_s = 1
flow = {toml_text(f"clamp.{flows[0]}")}
supply = {toml_text(f"{thermometer}.{sensors[0]}")}
return = {toml_text(f"{thermometer}.{sensors[1]}")}
flow_sensor_in = "return"  # the pipe that the transducers are on
{premise("straight_run_d", given.straight_run_d, CAUTIOUS_RUN_D, "straight pipe before them, in diameters")}

[points.{point}.flow_meter]
{premise("accuracy_percent", given.accuracy_percent, CAUTIOUS_ACCURACY_PERCENT, "± of the meter itself")}
{table(damping, given.damping_s is not None)}

[points.{point}.supply_sensor]
{premise("tolerance", given.tolerance, CAUTIOUS_TOLERANCE, classes)}

[points.{point}.return_sensor]
{premise("tolerance", given.tolerance, CAUTIOUS_TOLERANCE, classes)}

{table(survey, bool(given.outer_diameter_mm))}
"""
