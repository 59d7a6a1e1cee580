"""Deposits and roughness inside a pipe, and how they make a clamp-on meter read high.

It shares nothing with the budget's term for the inside of a pipe, which it is there to test.
"""

from dataclasses import dataclass

import numpy as np

from ..models.spec import Floats

SLUDGE, HARD_SCALE = 1.0, 0.23  # the water's sound speed over that in the deposit
# By class: the thickest deposit, the range of the roughness, and the ± of the scattering in percent.
_CLASSES = {"treated": (0.1, (0.05, 0.2), 0.5), "corroded": (0.5, (0.2, 1.0), 2.0)}


@dataclass(frozen=True)
class PipeWall:
    """The inside of a used pipe."""

    deposit_mm: float
    roughness_mm: float
    sound_speed_ratio: float = SLUDGE
    scattering_percent: float = 0.0  # the bias from sound that the rough wall scatters

    def reading_ratio(self, clean_bore_mm: float, reynolds: Floats) -> Floats:
        """Return the meter's reading over the true flow.

        It is (d₀/d)² · d/(d + 2·s·ρ) · (1 + 1.25·√(f_rough/8))/(1 + 1.25·√(f_smooth/8)), with the bore d = d₀ − 2·s.
        The three factors are the narrower bore, the sound's way through the deposit, and the sharper profile.
        """
        bore_mm = clean_bore_mm - 2 * self.deposit_mm
        area = (clean_bore_mm / bore_mm) ** 2
        path = bore_mm / (bore_mm + 2 * self.deposit_mm * self.sound_speed_ratio)
        rough, smooth = (
            1 + 1.25 * np.sqrt(friction_factor(reynolds, roughness_mm / bore_mm) / 8)
            for roughness_mm in (self.roughness_mm, 0.0)
        )
        return area * path * rough / smooth * (1 + self.scattering_percent / 100)


def friction_factor(reynolds: Floats, relative_roughness: float) -> Floats:
    """Return Darcy's f by Colebrook, 1/√f = −2·log10(k/(3.7·d) + 2.51/(Re·√f)), with Re taken as 4000 or more."""
    reynolds = np.maximum(reynolds, 4000)
    inverse_root = np.full(np.shape(reynolds), 7.0)
    for _ in range(8):
        inverse_root = -2 * np.log10(relative_roughness / 3.7 + 2.51 * inverse_root / reynolds)
    return inverse_root**-2


def draw_pipe_wall(inside: str | None, random: np.random.Generator) -> PipeWall | None:
    """Draw the inside of a pipe of this class. A clean one has None."""
    if inside not in _CLASSES:
        return None
    deposit_mm, roughness_mm, scattering_percent = _CLASSES[inside]
    return PipeWall(
        random.uniform(0, deposit_mm),
        random.uniform(*roughness_mm),
        SLUDGE if random.random() < 0.5 else HARD_SCALE,
        random.uniform(-scattering_percent, scattering_percent),
    )
