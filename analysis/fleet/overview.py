"""A fleet's overview: the stations with problems first, a ranking of those most worth repairing, and the balances."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...common.errors import InputError
from ...config import BalanceSettings
from ...models.rounding import format_count
from ...storage.balances import Balance, PointName, resolve_coefficients
from ...ui import balances_as_dict
from ...ui.rendering import natural_sort_key
from ..recordings import Window
from .station import Fleet, Station


class RankedStation(NamedTuple):
    """A station that takes more water than its target Δt allows, and what the network would gain without that."""

    station: Station
    excess_volume_m3: float
    return_fall_k: float | None  # how far the network's return would fall if this station met its target
    together_k: float | None  # the same, if all stations above it in the ranking did too


@dataclass(frozen=True)
class FleetOverview:
    """Everything that `heatclamp fleet` shows."""

    stations: list[Station]
    t_return_mean_c: float | None  # of the network
    ranking: list[RankedStation]
    balances: dict[str, Balance | str]  # a text says why one could not be computed
    warnings: list[str]

    def as_dict(self) -> dict[str, Any]:
        """Return the overview as `--json` prints it."""
        return {
            "points": [{**station.values, "state": station.state} for station in self.stations],
            "t_return_mean_c": self.t_return_mean_c,
            "ranking": [
                {**rank.station.name._asdict(), **{key: getattr(rank, key) for key in RankedStation._fields[1:]}}
                for rank in self.ranking
            ],
            "balances": balances_as_dict(self.balances),
            "warnings": self.warnings,
        }


def build_overview(
    fleet: Fleet,
    window: Window,
    own_site: str,
    balances: Mapping[str, BalanceSettings],
    plants: list[str],
    contract_overrides: dict[str, float],
) -> FleetOverview:
    """Build the overview of a fleet in a window.

    `plants` names the points that feed the others. The points that a difference adds count as plants too.
    `contract_overrides` replaces keys in the contract of every other point.
    """
    stations = fleet.stations(window)
    if not stations:
        raise InputError("there is nothing in that period; check --from and --to")
    names = {station.name for station in stations}
    plant_names = set(resolve_coefficients(BalanceSettings(add=plants), names)) if plants else set()
    balance_results: dict[str, Balance | str] = {}
    for title, settings in balances.items():
        for added in settings.add if settings.subtract else ():
            matches = {name for name in names if added == str(name) or name == (own_site, added)}
            plant_names |= matches
            if not (matches or plants):
                fleet.warnings.append(
                    f"the plant {added} is not among these points; if it had another name, give that as --plant"
                )
        try:
            balance_results[title] = fleet.balance(settings, own_site, window)
        except InputError as error:
            balance_results[title] = str(error)
    for station in stations:
        if station.name not in plant_names:
            station.contract = station.contract.replace(**contract_overrides)
    stations.sort(
        key=lambda station: (
            -station.severity,
            natural_sort_key(station.name.site),
            natural_sort_key(station.name.point),
        )
    )
    warnings = list(dict.fromkeys(fleet.warnings))
    if not any(station.measured_s for station in stations):
        warnings.append("nothing was measured in that period; check --from and --to")
    if count := sum(station.values["has_safe_u95"] for station in stations):
        warnings.append(
            f"with periods from an earlier release, the ± of {format_count(count, 'point')} is "
            "on the safe side (marked *)"
        )
    return FleetOverview(stations, *_rank_stations(stations, plant_names), balance_results, warnings)


def _rank_stations(
    stations: list[Station], plant_names: Collection[PointName]
) -> tuple[float | None, list[RankedStation]]:
    """Return the network's mean return temperature, and the stations ranked by their excess volume.

    The network's return is the mean of its heating stations' returns, weighted by volume. At its target Δt, a station
    would take the same heat from the same supply, with its volume less the excess.
    """
    heating = [
        station
        for station in stations
        if station.name not in plant_names and (station.values["delta_t_mean_k"] or 0) > 0
    ]
    volume_m3 = sum(station.totals.volume_m3 for station in heating)
    if not volume_m3:
        return None, []
    return_c_m3 = sum(station.totals.volume_m3 * station.values["t_return_mean_c"] for station in heating)

    def fall_k(less_m3: float, less_c_m3: float) -> float | None:
        """Return how far the network's return falls without this volume and its sum of temperature × volume."""
        rest_m3 = volume_m3 - less_m3
        return return_c_m3 / volume_m3 - (return_c_m3 - less_c_m3) / rest_m3 if rest_m3 > 0 else None

    ranking = []
    cumulative_m3 = cumulative_c_m3 = 0.0
    for station in sorted(heating, key=lambda station: -(station.values["excess_volume_m3"] or 0)):
        if (excess_m3 := station.values["excess_volume_m3"] or 0) <= 0:
            break
        # The excess is water that comes back as hot as it went out.
        excess_c_m3 = excess_m3 * station.values["t_supply_mean_c"]
        cumulative_m3 += excess_m3
        cumulative_c_m3 += excess_c_m3
        ranking.append(
            RankedStation(station, excess_m3, fall_k(excess_m3, excess_c_m3), fall_k(cumulative_m3, cumulative_c_m3))
        )
    return return_c_m3 / volume_m3, ranking
