"""A fleet's overview: the stations with problems first, a ranking of those most worth repairing, and the balances."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ...common.errors import InputError
from ...config import BalanceSettings, CustomerSettings, Window
from ...storage.balances import Balance, PointName, resolve_coefficients
from ...storage.ledger import BillingSource, Ledger, PointSelection, SettingsBasis
from ...ui import balances_as_dict, phrase
from ...ui.rendering import natural_sort_key
from .kits import KitUse, read_kit_uses
from .station import BillingStation, Station, read_stations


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
    window: Window  # as asked for, but an open end is that of the recordings
    basis: SettingsBasis
    kits: list[KitUse]

    def as_dict(self) -> dict[str, Any]:
        """Return the overview as `--json` prints it."""
        return {
            "points": [station.values for station in self.stations],
            "t_return_mean_c": self.t_return_mean_c,
            "ranking": [
                {**rank.station.name._asdict(), **{key: getattr(rank, key) for key in RankedStation._fields[1:]}}
                for rank in self.ranking
            ],
            "balances": balances_as_dict(self.balances),
            "kits": [use.as_dict() for use in self.kits],
            "warnings": self.warnings,
        }


def build_overview(
    ledger: Ledger,
    window: Window,
    plants: list[str],
    contract_overrides: dict[str, float],
    customers: CustomerSettings | None = None,
) -> FleetOverview:
    """Build the overview of all points of a ledger in a window, with the balances of its site file.

    `plants` names the points that feed the others. The points that a difference adds count as plants too.
    `contract_overrides` replaces keys in the contract of every other point. With billing meters and `plants`, there
    is also a balance of those less these.
    """
    stations = read_stations(ledger, window, customers)
    if not stations:
        raise InputError("there is nothing in that period; check the period")
    own_site, balances = (ledger.site.general.name, ledger.site.balances) if ledger.site else ("", {})
    plant_texts = _with_meters_as_points(plants, stations, ledger.billing) if ledger.billing else plants
    plant_names, warnings = _find_plants(stations, plant_texts, own_site, balances)
    balance_results: dict[str, Balance | str] = {}
    for title, settings in balances.items():
        try:
            balance_results[title] = ledger.balance(settings, own_site, window)
        except InputError as error:
            balance_results[title] = str(error)
    if ledger.billing and plants:
        try:
            network = BalanceSettings(add=plants)
            balance_results[phrase("billing balance")] = ledger.billing_balance(network, "", window, customers)
        except InputError as error:
            balance_results[phrase("billing balance")] = str(error)
    stations = [each if each.name in plant_names else each.with_contract(**contract_overrides) for each in stations]
    if ledger.billing and (mean_delta_t_k := _default_target_k(stations, plant_names)):
        warnings.append(phrase("billing target", delta_t=f"{mean_delta_t_k:.1f}"))
        stations = [
            each if _has_target(each, plant_names) else replace(each, default_target_k=mean_delta_t_k)
            for each in stations
        ]
    stations.sort(key=lambda station: (-station.severity, *map(natural_sort_key, station.name)))
    box_names = [station.name for station in stations if not isinstance(station, BillingStation)]
    selections = map(PointSelection.of, box_names)
    changes = [change for selection in selections for change in ledger.settings_changes(selection, window)]
    warnings = [*ledger.warnings, *warnings, *map(str, changes)]
    if not any(station.summary.measured_s for station in stations):
        warnings.append(phrase("fleet nothing"))
    if any(station.summary.has_safe_u95 for station in stations):
        warnings.append(phrase("fleet safe u95"))
    kits = read_kit_uses(ledger, box_names, window, customers)
    window = window.closed_by(*(station.summary.recorded for station in stations))
    t_return_mean_c, ranking = _rank_stations(stations, plant_names)
    basis = SettingsBasis(changes=changes)
    return FleetOverview(stations, t_return_mean_c, ranking, balance_results, warnings, window, basis, kits)


def _has_target(station: Station, plant_names: Collection[PointName]) -> bool:
    """Return whether a station has its target Δt, or needs none."""
    return station.name in plant_names or bool(station.summary.contract.target_delta_t_k)


def _heating(stations: list[Station], plant_names: Collection[PointName]) -> list[Station]:
    return [each for each in stations if each.name not in plant_names and (each.values["delta_t_mean_k"] or 0) > 0]


def _default_target_k(stations: list[Station], plant_names: Collection[PointName]) -> float | None:
    """Return the stations' mean Δt, weighted by volume, if any of them lacks a target."""
    heating = _heating(stations, plant_names)
    if all(_has_target(station, plant_names) for station in heating):
        return None
    kelvin_m3 = sum(station.summary.totals.volume_m3 * station.values["delta_t_mean_k"] for station in heating)
    return kelvin_m3 / sum(station.summary.totals.volume_m3 for station in heating)


def _with_meters_as_points(texts: list[str], stations: list[Station], billing: BillingSource) -> list[str]:
    """Replace each text that means a billing meter, and no box, by the full name of that meter's station."""
    meters = {each.billed.record.number: each.name for each in stations if isinstance(each, BillingStation)}
    boxes = (each.name for each in stations if not isinstance(each, BillingStation))
    box_spellings = {text for name in boxes for text in (name.point, str(name))}

    def full_name(text: str) -> str:
        record = None if text in box_spellings else billing.find(text)
        return str(meters.get(record.number, text)) if record else text

    return [full_name(text) for text in texts]


def _find_plants(
    stations: list[Station], plants: list[str], own_site: str, balances: Mapping[str, BalanceSettings]
) -> tuple[set[PointName], list[str]]:
    """Return the points that are named as plants or that a difference adds, with a warning for each that is absent."""
    names = {station.name for station in stations}
    plant_names = set(resolve_coefficients(BalanceSettings(add=plants), names)) if plants else set()
    warnings = []
    for added in dict.fromkeys(text for settings in balances.values() if settings.subtract for text in settings.add):
        matches = {name for name in names if added == str(name) or name == (own_site, added)}
        plant_names |= matches
        if not (matches or plants):
            warnings.append(
                f"the plant {added} is not among these points; if it had another name, give that as --plant"
            )
    return plant_names, warnings


def _rank_stations(
    stations: list[Station], plant_names: Collection[PointName]
) -> tuple[float | None, list[RankedStation]]:
    """Return the network's mean return temperature, and the stations ranked by their excess volume.

    The network's return is the mean of its heating stations' returns, weighted by volume. At its target Δt, a station
    would take the same heat from the same supply, with its volume less the excess. Billing meters tell no temperatures.
    With them, all stations are taken to have one supply, from which the temperatures count, and the mean is not known.
    """
    heating = _heating(stations, plant_names)
    volume_m3 = sum(station.summary.totals.volume_m3 for station in heating)
    if not volume_m3:
        return None, []
    has_temperatures = not any(isinstance(station, BillingStation) for station in heating)

    def supply_c(station: Station) -> float:
        return station.values["t_supply_mean_c"] if has_temperatures else 0.0

    return_c_m3 = sum(
        station.summary.totals.volume_m3 * (supply_c(station) - station.values["delta_t_mean_k"]) for station in heating
    )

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
        excess_c_m3 = excess_m3 * supply_c(station)
        cumulative_m3 += excess_m3
        cumulative_c_m3 += excess_c_m3
        ranking.append(
            RankedStation(station, excess_m3, fall_k(excess_m3, excess_c_m3), fall_k(cumulative_m3, cumulative_c_m3))
        )
    return return_c_m3 / volume_m3 if has_temperatures else None, ranking
