"""The error and uncertainty of an analog transmitter at one point, after JJF(Zhejiang) 1126-2016."""

import math
import statistics
from typing import NamedTuple

from ..uncertainty.budget import COVERAGE_FACTOR


class TransmitterScale(NamedTuple):
    """The ends of the output signal, and the values that they stand for."""

    output_low: float
    output_high: float
    low: float
    high: float

    @property
    def gain(self) -> float:
        """The range's span over the output's span.

        One appendix of the standard divides by the output's top instead, which is a slip.
        """
        return (self.high - self.low) / (self.output_high - self.output_low)


class CalibratedPoint(NamedTuple):
    """The result at one calibration point. The field names are keys of JSON output."""

    reference: float
    reference_u95: float
    readings: int
    output: float  # the mean of the readings
    indicated: float
    error: float
    u95: float


def calibrate_point(
    scale: TransmitterScale, references: list[float], outputs: list[float], u_reference: float, output_step: float
) -> CalibratedPoint:
    """Evaluate repeated readings at one point.

    U combines the reference's uncertainty with the larger of a single reading's repeatability and the resolution.
    """
    indicated = [scale.low + (output - scale.output_low) * scale.gain for output in outputs]
    errors = [shown - reference for shown, reference in zip(indicated, references, strict=True)]
    u_output = max(statistics.stdev(errors), abs(scale.gain) * output_step / math.sqrt(12))
    return CalibratedPoint(
        reference=statistics.fmean(references),
        reference_u95=COVERAGE_FACTOR * u_reference,
        readings=len(outputs),
        output=statistics.fmean(outputs),
        indicated=statistics.fmean(indicated),
        error=statistics.fmean(errors),
        u95=COVERAGE_FACTOR * math.hypot(u_output, u_reference),
    )
