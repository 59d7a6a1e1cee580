from collections.abc import Mapping
from typing import Annotated

import typer

from ..common.errors import InputError
from ..common.toml_files import choices
from ..config import MAX_BALANCED, BalanceSettings, Site
from ..models.rounding import energy
from ..models.uncertainty.budget import TITLES
from ..storage.balances import Balance
from ..ui import balance_as_dict, balance_sentences, balance_text
from . import fleet_sources, recordings
from .common import JsonOption, OptionalSiteOption, console, local, print_json, say, table
from .parsers import text_option

_TERMS_SHOWN = 6


def balance(
    sources: fleet_sources.SourcesArgument = None,
    config: OptionalSiteOption = None,
    add: Annotated[
        list[str] | None, typer.Option(metavar="P", help="A point, or SITE/POINT; as often as needed.")
    ] = None,
    subtract: Annotated[list[str] | None, typer.Option(metavar="P", help="Likewise.")] = None,
    name: Annotated[str | None, text_option("--name", "NAME", "A balance of the site file, in their place.")] = None,
    is_bucket: fleet_sources.InfluxOption = False,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    zone: fleet_sources.ZoneOption = None,
    as_json: JsonOption = False,
) -> None:
    """Add and subtract the heat of points, with the uncertainty of the result: what a network loses, for example.

    Example: heatclamp balance -c site.toml --add plant --subtract school --subtract dairy --from 2026-01 --to 2026-02
    """
    with fleet_sources.opened(sources, config, is_bucket, start, end, zone) as (fleet, site, window, timezone):
        found = fleet.balance(*_settings(site, add or [], subtract or [], name), window)
    if as_json:
        print_json(balance_as_dict(found) | {"warnings": fleet.warnings})
        return
    _show(found, timezone)
    recordings.say_warnings(fleet.warnings)


def _settings(site: Site | None, add: list[str], subtract: list[str], name: str | None) -> tuple[BalanceSettings, str]:
    """With the site whose points its bare names are."""
    if max(len(add), len(subtract)) > MAX_BALANCED:
        raise InputError(f"a balance adds and subtracts at most {MAX_BALANCED} points each")
    if add and not name:
        return BalanceSettings(add=add, subtract=subtract), ""
    if add or subtract or not (site and site.balances):
        raise InputError("give --add and any --subtract; or leave both out, for a [balances.NAME] of the site file")
    if name is None and len(site.balances) == 1:
        name = next(iter(site.balances))
    if name not in site.balances:
        raise InputError(f"{site.path}: give one of its balances as --name: {choices(name or '', site.balances)}")
    return site.balances[name], site.general.name


def _show(found: Balance, timezone: str) -> None:
    result = balance_as_dict(found)
    say(local(f"{result['start']} to {result['end']}", timezone))
    rows = table("", "Site", "Point", ">Heat", ">Whole hours")
    for part in found.parts:
        sign = {1: "+", -1: "−"}.get(part.coefficient, f"{part.coefficient:+d} ×")
        rows.add_row(sign, *part.name, energy(part.own.kwh, part.own.u95_kwh), str(part.whole_hours))
    rows.add_row("=", "", "", balance_text(found), str(found.hours))
    console().print(rows)
    say(" ".join(balance_sentences(found)))
    if result["budget"]:
        say()
        rows = table("Largest terms", ">u in kWh", ">Share")
        for term in result["budget"][:_TERMS_SHOWN]:
            title = TITLES.get(term["name"], term["name"].replace("_", " "))
            rows.add_row(title, f"{term['u_kwh']:.1f}", f"{100 * term['share']:.0f} %")
        console().print(rows)


def show_balances(balances: Mapping[str, Balance | str]) -> None:
    for title, one in balances.items():
        say(
            f"\nBalance {title}: "
            + (one if isinstance(one, str) else f"{balance_text(one)}. {' '.join(balance_sentences(one))}")
        )
