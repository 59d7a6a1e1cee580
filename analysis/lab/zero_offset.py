"""`calibrate zero`: an offset from a part of a recording in which the true value is known to be 0."""

import math
from collections.abc import Callable
from typing import Literal, TypedDict

import numpy as np

from ...common.errors import InputError
from ...common.toml_files import toml_key
from ...config import Window
from ...models import Installation, Results
from ...models.corrections.power import operating_point
from ...models.flags import FLAG_BITS, VOIDING_BITS
from ...models.spec import Bools, Floats
from ...models.uncertainty.flow_terms import BEST_ZERO_M_S
from ...ui import phrase
from ..recordings import Recording, ReplayBatch, StoreRecording, replay

MAX_SAMPLES = 2_000_000
_PART_COUNT = 10
_MIN_U_K = 0.01  # the two sensors are never at quite one temperature; our assumption
_MAX_OFFSET_M_S, _MAX_OFFSET_M3H, _MAX_OFFSET_K = 0.1, 1.0, 2.0  # beyond these it is no offset, but a real value


class ZeroOffsetResult(TypedDict):
    """The result, as `calibrate zero --json` prints it."""

    of: str
    offset: float
    u95: float
    unit: str
    samples: int
    t_c: float
    site_lines: str  # empty if the readings state nothing
    warnings: list[str]


def calibrate_zero(
    recording: Recording,
    point: str | None,
    window: Window,
    quantity: Literal["flow", "pair"],
    on_progress: Callable[[], None],
) -> ZeroOffsetResult:
    """Replay a window in which the flow or the pair's Δt is known to be 0, and return the offset."""
    track = next(recording.tracks(recording.require_single_point(point), window))
    if isinstance(recording, StoreRecording) and not recording.basis.is_recomputed:
        # The lines will apply from now on, so the latest settings count as well as those in the window.
        _require_no_later_calibration(recording.latest_setup(track.name).installation, quantity)
    observer = _ZeroOffsetObserver(quantity)
    replay(track, [observer], on_progress)
    recording.finish_track()
    result = observer.result(track.name if track.site else point or "main")
    result["warnings"] += recording.warnings
    return result


def _require_no_later_calibration(installation: Installation, quantity: Literal["flow", "pair"]) -> None:
    """Raise InputError if a calibration is in force that holds this offset already."""
    if installation.in_place:
        raise InputError(
            phrase("zero after in place"), "remove the table in_place, take the zero, and then calibrate in place again"
        )
    if quantity == "pair" and installation.has_measured_contact:
        raise InputError(
            phrase("zero after contact"),
            "no zero is needed, unless the sensors were moved. Then remove the keys that begin with loss_ first",
        )


class _ZeroOffsetObserver:
    """A replay observer that measures the zero offset of the flow, or of the pair's Δt.

    It first removes the offset that is in force, so the new one replaces that rather than adding to it.
    """

    def __init__(self, quantity: Literal["flow", "pair"]) -> None:
        self._quantity: Literal["flow", "pair"] = quantity
        self._values: list[Floats] = []
        self._installation = Installation()
        self._sum_c = 0.0

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Collect the batch's flows or temperature differences, with earlier zeros taken out."""
        if not inside.any():
            return
        installation = self._installation = batch.installation
        _require_no_later_calibration(installation, self._quantity)
        uncorrected = installation.replace(
            flow_meter=installation.flow_meter.replace(zero_offset_m3h=0, curve=(), cutoff_m3h=0),
            supply_sensor=installation.supply_sensor.replace(offset_k=0),
        )
        point = operating_point(uncorrected, batch.samples)
        values = point.flow_m3h if self._quantity == "flow" else point.t_supply_sensor_c - point.t_return_sensor_c
        # A reading that stands still is expected here, so `frozen` does not void a sample.
        used = inside & (results.flags & (VOIDING_BITS ^ FLAG_BITS["frozen"]) == 0)
        self._values.append(values[used])
        self._sum_c += float(point.t_return_sensor_c[used].sum())
        if sum(map(len, self._values)) > MAX_SAMPLES:
            raise InputError(f"that is over {MAX_SAMPLES} samples; give the period with --from and --to")

    def result(self, point: str) -> ZeroOffsetResult:
        """Return the offset with its uncertainty and the lines for the site file.

        Raise InputError if there are too few samples, or if the reading is too large to be an offset.
        """
        values = np.concatenate([np.zeros(0), *self._values])
        if len(values) < _PART_COUNT:
            raise InputError(phrase("too few samples", count=len(values), needed=_PART_COUNT), "check --from and --to")
        # Neighbouring samples are not independent, so the scatter is that of ten parts' means.
        means = np.array([part.mean() for part in np.array_split(values, _PART_COUNT)])
        offset = float(values.mean())
        u95 = 2 * float(means.std(ddof=1)) / math.sqrt(_PART_COUNT)
        t_c = self._sum_c / len(values)
        installation = self._installation
        drifts = np.ptp(means) > 10 * np.abs(np.diff(values)).mean() / math.sqrt(len(values) / _PART_COUNT)
        warnings: list[str] = []
        if drifts:
            warnings.append(phrase("zero drifts"))
        if self._quantity == "flow":
            limit = installation.flow_at_m3h(_MAX_OFFSET_M_S, without_pipe_m3h=_MAX_OFFSET_M3H)
            unit, condition = "m³/h", "the water stands"
            lines = f"[points.{toml_key(point)}.flow_meter]\nzero_offset_m3h = {offset:.5f}"
            if np.mean(values == 0) > 0.5:
                lines = ""
                warnings.insert(0, phrase("hidden offset"))
            elif pipe := installation.flow_pipe:
                spread_m_s = float(np.abs(means - offset).max()) / 3600 / pipe.area_m2
                lines += f"\nzero_stability_m_s = {max(spread_m_s, BEST_ZERO_M_S):.2g}"
        else:
            limit, unit, condition = _MAX_OFFSET_K, "K", "both sensors are in one flask, or on one pipe"
            lines = f"[points.{toml_key(point)}.supply_sensor]\noffset_k = {offset:.4f}\n"
            lines += f"zeroed_at_c = {t_c:.1f}\nzeroed_u_k = {max(u95 / 2, _MIN_U_K):.4f}"
            if installation.losses[0] != installation.losses[1]:
                warnings.append(phrase("unlike sensors"))
        if np.abs(means).max() > limit:
            raise InputError(
                phrase("no offset", value=f"{np.abs(means).max():.3g} {unit}"),
                f"give --from and --to of a period in which {condition}",
            )
        return {
            "of": self._quantity,
            "offset": offset,
            "u95": u95,
            "unit": unit,
            "samples": len(values),
            "t_c": t_c,
            "site_lines": lines,
            "warnings": warnings,
        }
