"""Writes recording.csv: three simulated winter days as a German logger would save them.

The inline meter in it reads 1.2 % high, and the logger was off for an hour on the second night.
"""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from heatclamp.config import load_site
from heatclamp.simulators.loads import DAY_S, LOADS
from heatclamp.simulators.plant import Plant

folder = Path(__file__).parent
time_s = np.arange(0, 3 * DAY_S + 1, 10)
trace = Plant(load_site(folder / "site.toml").point(None).settings, LOADS["day"], seed=1).advance(time_s)
lines = ["Übergabestation Nord (simuliert)", "Datum;Uhrzeit;Durchfluss [m³/h];Vorlauf [°C];Rücklauf [°C];Zähler [kWh]"]
for row in range(0, len(time_s), 30):
    if not 49 < time_s[row] / 3600 < 50:
        when = datetime.fromisoformat("2026-01-15") + timedelta(seconds=time_s[row])
        values = [f"{trace.readings[name][row]:.2f}".replace(".", ",") for name in ("flow", "t_supply", "t_return")]
        lines.append(";".join([f"{when:%d.%m.%Y;%H:%M}", *values, f"{482_113 + int(1.012 * trace.heat_kwh[row])}"]))
(folder / "recording.csv").write_text("\n".join(lines) + "\n", "utf-8")
