"""The script that an engineer would write: pandas, CoolProp's IF97, trapezoids, and no uncertainty."""

import sys

import numpy as np
import pandas as pd
from CoolProp.CoolProp import PropsSI

log = pd.read_csv(sys.argv[1], parse_dates=["time"])
supply_k, return_k = log["supply"].to_numpy() + 273.15, log["return"].to_numpy() + 273.15
delta_h = PropsSI("H", "T", supply_k, "P", 16e5, "IF97::Water") - PropsSI("H", "T", return_k, "P", 16e5, "IF97::Water")
power_kw = log["flow_m3h"] * PropsSI("D", "T", return_k, "P", 16e5, "IF97::Water") * delta_h / 3.6e6
print(np.trapezoid(power_kw, (log["time"] - log["time"][0]).dt.total_seconds() / 3600))
