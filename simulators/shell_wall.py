"""A pipe's wall as concentric shells, through which heat takes time to pass."""

import numpy as np

from ..models import Pipe
from ..models.spec import Floats

_FILMS_PER_E = 50  # the film is rounded to 2 %, so that few systems need solving


class ShellWall:
    """The temperatures within a pipe's wall, which starts in its steady state.

    All figures are per square metre of the pipe's outside.
    """

    def __init__(self, pipe: Pipe, shells: int, loss_w_m2k: float) -> None:
        edges_m = np.linspace(pipe.bore_m / 2, pipe.outside_m / 2, shells + 1)
        nodes_m = np.concatenate((edges_m[:1], (edges_m[1:] + edges_m[:-1]) / 2, edges_m[-1:]))
        self._j_m2k = pipe.heat_capacity_j_m3k * np.diff(edges_m**2) / pipe.outside_m
        # From the bore to the first node, from node to node, and from the last to the outside.
        self._m2k_w = edges_m[-1] * np.diff(np.log(nodes_m)) / pipe.conductivity_w_mk
        self._loss_m2k_w = 1 / loss_w_m2k
        self._last: tuple[float, float, Floats] | None = None  # water, air and the shells

    def outside_c(self, steps_s: Floats, t_water_c: Floats, film_w_m2k: Floats, t_air_c: Floats) -> Floats:
        """Return the temperature of the wall's outside at the end of each step.

        It is exact where water and air change linearly within a step.
        """
        films, film_index = np.unique(np.round(np.log(film_w_m2k) * _FILMS_PER_E), return_inverse=True)
        shares, rates, to_modes, from_modes = self._modes(np.exp(films / _FILMS_PER_E))
        water_c, air_c, shells_c = self._last or (t_water_c[0], t_air_c[0], None)

        def steady_c(water_c: Floats, air_c: Floats) -> Floats:
            return air_c[:, None] + shares[film_index] * (water_c - air_c)[:, None]

        ends_c = steady_c(t_water_c, t_air_c)
        starts_c = steady_c(np.append(water_c, t_water_c[:-1]), np.append(air_c, t_air_c[:-1]))
        lags = np.maximum(steps_s[:, None] * rates[film_index], 1e-12)
        keep, ramp = (
            (from_modes[film_index] * factors[:, None, :]) @ to_modes[film_index]
            for factors in (np.exp(-lags), -np.expm1(-lags) / lags)
        )
        adds_c = ends_c - (keep @ starts_c[..., None] + ramp @ (ends_c - starts_c)[..., None])[..., 0]
        shells_c, last_c = ends_c[0] if shells_c is None else shells_c, []
        for step_keep, add_c in zip(keep, adds_c, strict=True):
            shells_c = step_keep.dot(shells_c) + add_c
            last_c.append(shells_c[-1])
        self._last = float(t_water_c[-1]), float(t_air_c[-1]), shells_c
        return t_air_c + (last_c - t_air_c) * self._loss_m2k_w / (self._loss_m2k_w + self._m2k_w[-1])

    def _modes(self, film_w_m2k: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return for each film: the steady shares of (water − air), the rates of decay, and the matrices to and from
        modes.
        """
        m2k_w = np.tile(self._m2k_w, (len(film_w_m2k), 1))
        m2k_w[:, 0] += 1 / film_w_m2k
        m2k_w[:, -1] += self._loss_m2k_w
        shares = 1 - m2k_w.cumsum(axis=1)[:, :-1] / m2k_w.sum(axis=1, keepdims=True)
        i, root = np.arange(len(self._j_m2k)), np.sqrt(self._j_m2k)
        flows = np.zeros((len(film_w_m2k), len(i), len(i)))
        flows[:, i, i] = 1 / m2k_w[:, :-1] + 1 / m2k_w[:, 1:]
        flows[:, i[1:], i[:-1]] = flows[:, i[:-1], i[1:]] = -1 / m2k_w[:, 1:-1]
        rates, vectors = np.linalg.eigh(flows / np.outer(root, root))
        return shares, rates, vectors.transpose(0, 2, 1) * root, vectors / root[:, None]
