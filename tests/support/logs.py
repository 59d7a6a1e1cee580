"""Made-up logs with a known heat, and replaying them in this process."""

import json
import math
import shlex
from datetime import UTC, datetime, timedelta

import numpy as np
from CoolProp.CoolProp import PropsSI
from typer.testing import CliRunner

from heatclamp.cli.main import app
from heatclamp.common.errors import InputError

START = datetime(2026, 1, 15, 11, tzinfo=UTC)


def flow_m3h(minute):
    return 2.4 + 0.3 * math.sin(minute / 21)


def supply_c(minute):
    return 75 + 1.5 * math.cos(minute / 26)


def return_c(minute):
    return 45 + math.sin(minute / 17)


def power_kw(flow, supply, return_):
    """Return the true power by CoolProp's IF97 at 16 bar, with the flow sensor in the return."""

    def water(name, t_c):
        return PropsSI(name, "T", np.asarray(t_c, float) + 273.15, "P", 16e5, "IF97::Water")

    return np.asarray(flow) / 3600 * water("D", return_) * (water("H", supply) - water("H", return_)) / 1000


def heat_kwh(minutes):
    """Return the true heat of the made-up load, sampled at these minutes."""
    minutes = list(minutes)
    kw = power_kw(*([column(minute) for minute in minutes] for column in (flow_m3h, supply_c, return_c)))
    return float(np.trapezoid(kw, minutes)) / 60


MINUTES = range(0, 125, 5)
HEAT_KWH = heat_kwh(MINUTES)
PLAIN_COLUMNS = {"flow [m3/h]": flow_m3h, "supply": supply_c, "return": return_c}


def format_minute(minute, spelling="%Y-%m-%d %H:%M:%S"):
    """Return the time of this minute as text."""
    return (START + timedelta(minutes=minute)).strftime(spelling)


def csv_text(columns, minutes=MINUTES, time=format_minute, separator=","):
    """Return the text of a CSV log. `columns` gives each name its value, or a function of the minute."""

    def cell(source, minute):
        value = source(minute) if callable(source) else source
        text = f"{value:.7g}" if isinstance(value, float) else str(value)
        return text.replace(".", ",") if separator == ";" and isinstance(value, float) else text

    columns = ({"time": time} if time else {}) | columns
    rows = [list(columns), *([cell(source, minute) for source in columns.values()] for minute in minutes)]
    return "".join(separator.join(row) + "\n" for row in rows)


def run_json(line):
    """Run a command line with --json, and return its object; or, where it would exit 2, its message."""
    result = CliRunner().invoke(app, [*shlex.split(line), "--json"])
    if isinstance(result.exception, InputError):
        return str(result.exception)
    if result.exit_code:
        raise AssertionError(result.output) from result.exception
    return json.loads(result.stdout)
