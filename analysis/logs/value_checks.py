"""Signs in a log's first rows that its integral is not to be trusted."""

import numpy as np
import polars as pl

from ...models import Installation, Pipe
from ...models.rounding import duration

_COARSE_STEP_S = 900
_ROUGH_SHARE = 0.25  # of the mean power, changing from row to row


class ValueChecks:
    def __init__(self, frame: pl.DataFrame, readings: dict[str, tuple[int, str]], own: Installation) -> None:
        steps_ms = np.diff(frame["time_ms"].to_numpy())
        self.step_s = float(np.median(steps_ms)) / 1000 if len(steps_ms) else 1.0
        self.warnings: list[str] = []
        names = list(readings)[:3]
        whole = frame.select(names).drop_nulls().filter(pl.all_horizontal(pl.all().abs() < 1e15))
        if len(whole):
            flow, supply, return_ = (whole[name].to_numpy() for name in names)
            self._check_step(flow * (supply - return_))
            self._check_flow(flow * (3.6 if names[0] == "mass_flow_kg_s" else 1), readings[names[0]][1], own.flow_pipe)
            if names[1:] == ["t_supply_c", "t_return_c"]:
                self._check_temperatures(float(np.median(supply)), float(np.median(return_)), own.fluid_table.lowest_c)

    def _check_step(self, load: np.ndarray) -> None:
        step = duration(self.step_s)
        if self.step_s > _COARSE_STEP_S:
            self.warnings.append(f"the log is coarse: rows {step} apart hide cycling, and U covers only what they show")
        elif self.step_s > 30 and len(load) > 10 and np.abs(np.diff(load)).mean() > _ROUGH_SHARE * np.abs(load).mean():
            self.warnings.append(
                f"the log is coarse: the load jumps between rows {step} apart, and U misses a cycle in step with them"
            )

    def _check_flow(self, flow_m3h: np.ndarray, unit: str, pipe: Pipe | None) -> None:
        if not (flowing := flow_m3h[flow_m3h > 0]).size:
            return
        high_m3h = float(np.quantile(flowing, 0.9))
        if pipe:
            velocity_m_s = high_m3h / 3600 / pipe.area_m2
            is_odd, shown = not 0.01 < velocity_m_s < 6, f"{velocity_m_s:.3g} m/s in this pipe"
        else:
            is_odd, shown = not 0.02 < high_m3h < 500, f"{high_m3h:.4g} m³/h"
        if is_odd:
            self.warnings.append(
                f"the flow reaches {shown}, which is unusual; is its unit really {unit}? See --flow-unit"
            )

    def _check_temperatures(self, supply_c: float, return_c: float, lowest_c: float) -> None:
        low_c = min(supply_c, return_c)
        if low_c > 100 or low_c < lowest_c or max(supply_c, return_c) > 150:
            likely = "C" if low_c < 0 else "K" if 270 < low_c < 450 else "F or ohm"
            self.warnings.append(
                f"temperatures near {supply_c:.0f}/{return_c:.0f} °C are unusual; is their unit {likely}? "
                + ("See --temperature-unit, or --fluid for a brine" if low_c < 0 else "See --temperature-unit")
            )
