"""`heatclamp balance`: add and subtract the heat of points, with the uncertainty of the result."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from ..common.errors import InputError
from ..common.toml_files import suggest_choices
from ..config import MAX_BALANCE_POINTS, BalanceSettings, Site, Window
from ..models.operation.billed_heat import billing_budget_kwh
from ..models.rounding import format_energy
from ..models.uncertainty.budget import COVERAGE_FACTOR, TERM_TITLES
from ..storage.balances import Balance
from ..storage.ledger import PointSelection, SettingsBasis
from ..ui import balance_as_dict, balance_sentences, balance_text
from . import fleet_sources, recordings
from .billing_flags import with_billing_flags
from .common import JsonOption, OptionalSiteOption, echo, localize_times, make_console, make_table, print_json
from .parsers import text_option

_TERMS_SHOWN = 6


@with_billing_flags
def balance(
    sources: recordings.StoresArgument = None,
    config: OptionalSiteOption = None,
    add: Annotated[
        list[str] | None, typer.Option(metavar="P", help="A point, SITE/POINT or a billing meter; as often as needed.")
    ] = None,
    subtract: Annotated[list[str] | None, typer.Option(metavar="P", help="Likewise.")] = None,
    name: Annotated[str | None, text_option("--name", "NAME", "A balance of the site file, in their place.")] = None,
    with_bucket: recordings.InfluxOption = False,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    zone: fleet_sources.ZoneOption = None,
    customer: fleet_sources.CustomersOption = None,
    as_json: JsonOption = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Add and subtract the heat of points, with the uncertainty of the result: what a network loses, for example.

    Example: heatclamp balance -c site.toml --add plant --subtract school --subtract dairy --period 2026-01
    """
    customers = fleet_sources.read_customers_for_billing(customer, flags)
    opened = fleet_sources.open_fleet(sources, config, with_bucket, (period, start, end), zone, flags)
    with opened as (ledger, window, timezone):
        settings, default_site_name = _choose_balance(ledger.site, add or [], subtract or [], name)
        if ledger.billing:
            result = ledger.billing_balance(settings, default_site_name, window, customers)
        else:
            result = ledger.balance(settings, default_site_name, window)
        selections = (PointSelection.of(part.name) for part in result.parts)
        changes = [change for selection in selections for change in ledger.settings_changes(selection, window)]
    scope = recordings.ResultScope(
        window.closed_by(Window(*result.period_ms)), timezone, SettingsBasis(changes=changes)
    )
    warnings = [*ledger.warnings, *map(str, changes)]
    if as_json:
        print_json(balance_as_dict(result) | scope.as_dict() | {"warnings": warnings})
        return
    _print_balance(result, timezone)
    recordings.print_scope(scope, warnings)


def _choose_balance(
    site: Site | None, add: list[str], subtract: list[str], name: str | None
) -> tuple[BalanceSettings, str]:
    """Return the balance that the flags give or name, and the site to which its bare point names belong."""
    if max(len(add), len(subtract)) > MAX_BALANCE_POINTS:
        raise InputError(f"a balance adds and subtracts at most {MAX_BALANCE_POINTS} points each")
    if add and not name:
        return BalanceSettings(add=add, subtract=subtract), ""
    if add or subtract or not (site and site.balances):
        raise InputError("give --add and any --subtract; or leave both out, for a [balances.NAME] of the site file")
    if name is None and len(site.balances) == 1:
        name = next(iter(site.balances))
    if name not in site.balances:
        raise InputError(
            f"{site.path}: give one of its balances as --name: {suggest_choices(name or '', site.balances)}"
        )
    return site.balances[name], site.general.name


def _print_balance(result: Balance, timezone: str) -> None:
    values = balance_as_dict(result)
    echo(localize_times(f"{values['start']} to {values['end']}", timezone))
    rows = make_table("", "Site", "Point", ">Heat", ">Whole hours")
    for part in result.parts:
        sign = {1: "+", -1: "−"}.get(part.coefficient, f"{part.coefficient:+d} ×")
        rows.add_row(sign, *part.name, format_energy(part.heat.kwh, part.heat.u95_kwh), str(part.measured_hours))
    for coefficient, sign in ((1, "+"), (-1, "−")):
        if parts := [part for part in result.billed_parts if part.coefficient == coefficient]:
            title = str(parts[0].record) if len(parts) == 1 else f"{len(parts)} meters"
            u95_kwh = COVERAGE_FACTOR * math.hypot(*billing_budget_kwh([(1, part.heat) for part in parts]).values())
            rows.add_row(sign, "billing", title, format_energy(sum(part.heat_kwh for part in parts), u95_kwh), "")
    rows.add_row("=", "", "", balance_text(result), str(result.common_hours))
    make_console().print(rows)
    echo(" ".join(balance_sentences(result)))
    if values["budget"]:
        echo()
        rows = make_table("Largest terms", ">u in kWh", ">Share")
        for term in values["budget"][:_TERMS_SHOWN]:
            title = TERM_TITLES.get(term["name"], term["name"].replace("_", " "))
            rows.add_row(title, f"{term['u_kwh']:.1f}", f"{100 * term['share']:.0f} %")
        make_console().print(rows)


def print_balances(balances: Mapping[str, Balance | str]) -> None:
    """Print each balance in a few sentences. A text in place of a balance says why it could not be computed."""
    for title, result in balances.items():
        text = result if isinstance(result, str) else f"{balance_text(result)}. {' '.join(balance_sentences(result))}"
        echo(f"\nBalance {title}: {text}")
