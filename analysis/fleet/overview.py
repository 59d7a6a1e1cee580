"""The stations with trouble first, those that are most worth mending, and the balances."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...common.errors import InputError
from ...config import BalanceSettings
from ...models.rounding import counted
from ...storage.balances import Balance, Name, coefficients_of
from ...ui import balances_as_dict
from ...ui.rendering import natural
from ..recordings import Window
from .station import Fleet, Station


class Rank(NamedTuple):
    station: Station
    excess_volume_m3: float
    return_fall_k: float | None  # of the network, if this station met its target
    together_k: float | None  # and if all those above it did too


@dataclass(frozen=True)
class Overview:
    stations: list[Station]
    t_return_mean_c: float | None  # of the network
    ranking: list[Rank]
    balances: dict[str, Balance | str]  # each, or why it cannot be drawn up
    warnings: list[str]

    def as_dict(self) -> dict[str, Any]:
        return {
            "points": [{**one.values, "state": one.state} for one in self.stations],
            "t_return_mean_c": self.t_return_mean_c,
            "ranking": [
                {**one.station.name._asdict(), **{key: getattr(one, key) for key in Rank._fields[1:]}}
                for one in self.ranking
            ],
            "balances": balances_as_dict(self.balances),
            "warnings": self.warnings,
        }


def overview_of(
    fleet: Fleet,
    window: Window,
    own_site: str,
    balances: Mapping[str, BalanceSettings],
    plants: list[str],
    agreed: dict[str, float],
) -> Overview:
    """`plants` feed the others, as do the points that a difference adds. `agreed` replaces keys of every contract."""
    stations = fleet.stations(window)
    if not stations:
        raise InputError("there is nothing in that period; check --from and --to")
    names = {one.name for one in stations}
    feeding = set(coefficients_of(BalanceSettings(add=plants), names)) if plants else set()
    drawn_up: dict[str, Balance | str] = {}
    for title, settings in balances.items():
        for text in settings.add if settings.subtract else ():
            own = {name for name in names if text == str(name) or name == (own_site, text)}
            feeding |= own
            if not (own or plants):
                fleet.warnings.append(
                    f"the plant {text} is not among these points; if it had another name, give that as --plant"
                )
        try:
            drawn_up[title] = fleet.balance(settings, own_site, window)
        except InputError as error:
            drawn_up[title] = str(error)
    for one in stations:
        if one.name not in feeding:
            one.contract = one.contract.replace(**agreed)
    stations.sort(key=lambda one: (-one.gravity, natural(one.name.site), natural(one.name.point)))
    warnings = list(dict.fromkeys(fleet.warnings))
    if not any(one.measured_s for one in stations):
        warnings.append("nothing was measured in that period; check --from and --to")
    if count := sum(one.values["has_safe_u95"] for one in stations):
        warnings.append(
            f"with periods from an earlier release, the ± of {counted(count, 'point')} is on the safe side (marked *)"
        )
    return Overview(stations, *_ranked(stations, feeding), drawn_up, warnings)


def _ranked(stations: list[Station], feeding: Collection[Name]) -> tuple[float | None, list[Rank]]:
    """The network's return is the mean of its heating stations', weighted by volume.

    At its target Δt, a station takes the same heat from the same supply, with its volume less the excess.
    """
    heated = [one for one in stations if one.name not in feeding and (one.values["delta_t_mean_k"] or 0) > 0]
    volume_m3 = sum(one.totals.volume_m3 for one in heated)
    if not volume_m3:
        return None, []
    return_c_m3 = sum(one.totals.volume_m3 * one.values["t_return_mean_c"] for one in heated)

    def fall_k(less_m3: float, less_c_m3: float) -> float | None:
        rest_m3 = volume_m3 - less_m3
        return return_c_m3 / volume_m3 - (return_c_m3 - less_c_m3) / rest_m3 if rest_m3 > 0 else None

    ranking, all_m3, all_c_m3 = [], 0.0, 0.0
    for one in sorted(heated, key=lambda one: -(one.values["excess_volume_m3"] or 0)):
        if (excess_m3 := one.values["excess_volume_m3"] or 0) <= 0:
            break
        # The excess is water that comes back as hot as it went out.
        excess_c_m3 = excess_m3 * one.values["t_supply_mean_c"]
        all_m3, all_c_m3 = all_m3 + excess_m3, all_c_m3 + excess_c_m3
        ranking.append(Rank(one, excess_m3, fall_k(excess_m3, excess_c_m3), fall_k(all_m3, all_c_m3)))
    return return_c_m3 / volume_m3, ranking
