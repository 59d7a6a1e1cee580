"""Look for signs in a log's values that its integral is not to be trusted: coarse rows, or an unlikely unit."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ....models import Installation
from ....models.rounding import format_duration
from ....models.spec import Floats
from ..channels import LogChannel, temperature_unit_question
from ..series import Doubt

COARSE_STEP_S = 900
_ROUGH_SHARE = 0.25  # a load is rough if it changes by this share of its mean from row to row
_MAX_SAMPLED_ROWS = 4000


class ValueChecks:
    """Checks on the flow and the temperatures, made on evenly spaced rows from all over the log."""

    def __init__(self, flow: LogChannel, supply: LogChannel, return_: LogChannel) -> None:
        self._flow = flow
        self._pair = supply, return_
        self._sampled = np.empty((3, 0))  # flow, supply and return
        self._stride = 1
        self._is_rough: bool | None = None

    def sample_frame(self, frame: pl.DataFrame) -> None:
        """Take a sample of the next frame's rows."""
        columns = [frame[channel.name].to_numpy() for channel in (self._flow, *self._pair)]
        if self._is_rough is None:
            flow, supply, return_ = _valid_rows(columns, slice(10_000))
            load = flow * (supply - return_)
            self._is_rough = len(load) > 10 and bool(np.abs(np.diff(load)).mean() > _ROUGH_SHARE * np.abs(load).mean())
        while self._sampled.shape[1] + len(frame) / self._stride > _MAX_SAMPLED_ROWS:
            self._sampled = self._sampled[:, ::2]
            self._stride *= 2
        self._sampled = np.concatenate((self._sampled, _valid_rows(columns, slice(None, None, self._stride))), axis=1)

    def warnings(self, step_s: float, installation: Installation) -> Iterator[str]:
        """Yield the warnings about a log whose rows are `step_s` apart."""
        step = format_duration(step_s)
        if step_s > COARSE_STEP_S:
            yield f"the log is coarse: rows {step} apart hide cycling, and U covers only what they show"
        elif step_s > 30 and self._is_rough:
            yield f"the log is coarse: the load jumps between rows {step} apart, and U misses a cycle in step with them"
        yield from self._flow_warnings(installation)
        if (medians_c := self._median_temperatures_c()) is None:
            return
        if any(channel.is_unit_assumed for channel in self._pair) and (
            question := temperature_unit_question(*medians_c)
        ):
            yield f"{question.cause}; they are taken as °C. See --temperature-unit"
        elif min(medians_c) < installation.fluid_table.lowest_c or max(medians_c) > 180:
            remedy = (
                "See --temperature-unit, or --fluid for a brine" if min(medians_c) < 0 else "See --temperature-unit"
            )
            supply_c, return_c = medians_c
            yield f"temperatures near {supply_c:.0f}/{return_c:.0f} °C are unusual; is their unit right? {remedy}"

    def fatal_problem(self) -> str:
        """Return why the temperatures cannot be in °C as assumed, or "".

        The preview can miss this, since the first rows may be of idle pipes at room temperature.
        """
        if (medians_c := self._median_temperatures_c()) and any(channel.is_unit_assumed for channel in self._pair):
            question = temperature_unit_question(*medians_c)
            if question and question.doubt is Doubt.UNLIKELY_CELSIUS:
                return f"{question.cause}; give --temperature-unit"
        return ""

    def _median_temperatures_c(self) -> tuple[float, float] | None:
        """Return the medians of supply and return, from the rows with flow if there are any."""
        if not self._sampled.size or any(channel.unit.quantity != "temperature" for channel in self._pair):
            return None
        flowing = self._sampled[:, self._sampled[0] > 0]
        supply_c, return_c = np.median((flowing if flowing.size else self._sampled)[1:], axis=1).tolist()
        return supply_c, return_c

    def _flow_warnings(self, installation: Installation) -> Iterator[str]:
        flowing = self._sampled[0][self._sampled[0] > 0]
        if self._flow.count_mode or not flowing.size:
            return
        high_m3h = float(np.quantile(flowing, 0.99)) * (3.6 if self._flow.name == "mass_flow_kg_s" else 1)
        if pipe := installation.flow_pipe:
            velocity_m_s = high_m3h / 3600 / pipe.area_m2
            is_odd = not 0.01 < velocity_m_s < 6
            shown = f"{velocity_m_s:.3g} m/s in this pipe"
        else:
            lowest_m3h, highest_m3h = (0.005, 10_000) if self._flow.series.unit else (0.02, 500)
            is_odd = not lowest_m3h < high_m3h < highest_m3h
            shown = f"{high_m3h:.4g} m³/h"
        if is_odd:
            yield f"the flow reaches {shown}, which is unusual; is its unit really {self._flow.unit}? See --flow-unit"


def _valid_rows(columns: list[Floats], rows: slice) -> Floats:
    values = np.array([column[rows] for column in columns])
    return values[:, (np.abs(values) < 1e15).all(axis=0)]
