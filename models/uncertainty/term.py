"""One source of error in the power."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ..corrections.power import OperatingPoint
from ..spec import Floats

# published: by Adunka and Enzinger. extended: theirs in the reference case, our assumption away from it.
# assumed: ours throughout. site: from the site file.
Origin = Literal["published", "extended", "assumed", "site"]


@dataclass(frozen=True)
class Term:
    """One source of error. Its sizes are standard uncertainties.

    It contributes the largest of `percent` of the power, `kelvin` and `flow_m3h` (in quadrature), and `law`.
    """

    name: str
    acts_on: Literal["power", "delta_t", "flow"]
    distribution: str
    origin: Origin
    basis: str
    percent: float = 0.0
    kelvin: float = 0.0
    flow_m3h: float = 0.0
    law: Callable[[OperatingPoint], Floats] | None = None  # in kW
    is_signed: bool = False  # `law` alone gives it, so that what cancels in the energy cancels in U
    needs_time: bool = False  # it is 0 in steady flow

    @property
    def is_zero(self) -> bool:
        return not (self.percent or self.kelvin or self.flow_m3h or self.law)
