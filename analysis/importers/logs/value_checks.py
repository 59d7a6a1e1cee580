"""Signs in a log's values that its integral is not to be trusted."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ....models import Installation
from ....models.rounding import duration
from ....models.spec import Floats
from ..channels import Channel, temperature_doubt
from ..series import Doubt

COARSE_STEP_S = 900
_ROUGH_SHARE = 0.25  # of the mean power, changing from row to row
_MOST_KEPT = 4000


class ValueChecks:
    """It keeps rows from all over the log, evenly spaced."""

    def __init__(self, flow: Channel, supply: Channel, return_: Channel) -> None:
        self._flow, self._pair = flow, (supply, return_)
        self._kept, self._every = np.empty((3, 0)), 1
        self._is_rough: bool | None = None

    def see(self, frame: pl.DataFrame) -> None:
        columns = [frame[one.name].to_numpy() for one in (self._flow, *self._pair)]
        if self._is_rough is None:
            flow, supply, return_ = _whole(columns, slice(10_000))
            load = flow * (supply - return_)
            self._is_rough = len(load) > 10 and bool(np.abs(np.diff(load)).mean() > _ROUGH_SHARE * np.abs(load).mean())
        while self._kept.shape[1] + len(frame) / self._every > _MOST_KEPT:
            self._kept, self._every = self._kept[:, ::2], 2 * self._every
        self._kept = np.concatenate((self._kept, _whole(columns, slice(None, None, self._every))), axis=1)

    def warnings(self, step_s: float, own: Installation) -> Iterator[str]:
        step = duration(step_s)
        if step_s > COARSE_STEP_S:
            yield f"the log is coarse: rows {step} apart hide cycling, and U covers only what they show"
        elif step_s > 30 and self._is_rough:
            yield f"the log is coarse: the load jumps between rows {step} apart, and U misses a cycle in step with them"
        yield from self._of_flow(own)
        if (usual := self._usual_c()) is None:
            return
        if any(one.is_unit_assumed for one in self._pair) and (question := temperature_doubt(*usual)):
            yield f"{question.cause}; they are taken as °C. See --temperature-unit"
        elif min(usual) < own.fluid_table.lowest_c or max(usual) > 180:
            remedy = "See --temperature-unit, or --fluid for a brine" if min(usual) < 0 else "See --temperature-unit"
            yield f"temperatures near {usual[0]:.0f}/{usual[1]:.0f} °C are unusual; is their unit right? {remedy}"

    def fault(self) -> str:
        """The first rows may have been of pipes that stood, at the temperature of the room."""
        if (usual := self._usual_c()) and any(one.is_unit_assumed for one in self._pair):
            question = temperature_doubt(*usual)
            if question and question.doubt is Doubt.HARDLY_CELSIUS:
                return f"{question.cause}; give --temperature-unit"
        return ""

    def _usual_c(self) -> tuple[float, float] | None:
        if not self._kept.size or any(one.unit.quantity != "temperature" for one in self._pair):
            return None
        flowing = self._kept[:, self._kept[0] > 0]
        supply_c, return_c = np.median((flowing if flowing.size else self._kept)[1:], axis=1).tolist()
        return supply_c, return_c

    def _of_flow(self, own: Installation) -> Iterator[str]:
        if self._flow.counts or not (flowing := self._kept[0][self._kept[0] > 0]).size:
            return
        high_m3h = float(np.quantile(flowing, 0.99)) * (3.6 if self._flow.name == "mass_flow_kg_s" else 1)
        if pipe := own.flow_pipe:
            velocity_m_s = high_m3h / 3600 / pipe.area_m2
            is_odd, shown = not 0.01 < velocity_m_s < 6, f"{velocity_m_s:.3g} m/s in this pipe"
        else:
            lowest_m3h, highest_m3h = (0.005, 10_000) if self._flow.series.unit else (0.02, 500)
            is_odd, shown = not lowest_m3h < high_m3h < highest_m3h, f"{high_m3h:.4g} m³/h"
        if is_odd:
            yield f"the flow reaches {shown}, which is unusual; is its unit really {self._flow.unit}? See --flow-unit"


def _whole(columns: list[Floats], rows: slice) -> Floats:
    values = np.array([column[rows] for column in columns])
    return values[:, (np.abs(values) < 1e15).all(axis=0)]
