"""`heatclamp budget`: the uncertainty budget of a point's power, or of a budget file."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from ..analysis.log_flags import parse_fluid
from ..analysis.power_budget import power_budget
from ..common.errors import InputError
from ..config import DAY_MS, load_site
from ..models import Installation, Totals
from ..models.assessment.contact_calibration import without_measured_contact
from ..models.assessment.load_case import Assessment, typical_load
from ..models.assessment.monte_carlo import run_monte_carlo
from ..models.rounding import format_with_u95
from ..models.screening.plausibility import MIN_DELTA_T_K
from ..storage.accounting import Account, read_status
from ..storage.store import NoStoreError, read_store
from .common import (
    JsonOption,
    Mounting,
    PointOption,
    SeedOption,
    echo,
    make_console,
    make_table,
    mounting_option,
    optional_site_option,
    print_json,
)
from .log_flags import FluidOption
from .parsers import number_option

_IMPROVEMENTS_SHOWN = 6
_ORIGINS_LEGEND = (
    "Origin: published by Adunka and Enzinger; extended by us beyond their reference case; "
    "assumed by us; or from the site file."
)


def budget(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="A budget of your own, in TOML.")] = None,
    config: Annotated[Path | None, optional_site_option("Default: none, for the published reference case.")] = None,
    point: PointOption = None,
    delta_t: Annotated[float | None, number_option("--delta-t", "K", "Supply less return temperature.")] = None,
    flow: Annotated[float | None, number_option("--flow", "M3H", "Flow in m³/h.", 0)] = None,
    supply: Annotated[float | None, number_option("--supply", "C", "Supply temperature in °C.")] = None,
    straight_run: Annotated[
        float | None, number_option("--straight-run", "D", "Straight pipe, in diameters.", 0)
    ] = None,
    fluid: FluidOption = None,
    mounting: Annotated[Mounting | None, mounting_option("the site file's, or the published ideal contact")] = None,
    monte_carlo: Annotated[bool, typer.Option("--monte-carlo", help="Check U by GUM Supplement 1.")] = False,
    trials: Annotated[int, typer.Option(min=1000, max=10**7, metavar="N", help="For --monte-carlo.")] = 10**6,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Show the uncertainty budget of the power, and what would lower it most.

    Without -c this is the published reference case: 15 m³/h at 90/85 °C in a steel pipe of 51 × 2.3 mm, with 60 D of
    straight pipe and surface sensors in ideal contact. With -c it is the point at its latest sample, or at an assumed
    load if that has no power. Each flag replaces one value of that case.

    Example: heatclamp budget --delta-t 30 --straight-run 20
    """
    if file:
        case_flags = config, point, delta_t, flow, supply, straight_run, fluid, mounting
        if monte_carlo or any(flag is not None for flag in case_flags):
            raise InputError("a budget file takes no other flag than --json; for a site file, write -c SITE")
        _print_file_budget(file, as_json)
        return
    title, start, last_day = _starting_case(config, point)
    installation = start.installation
    if straight_run is not None:
        installation = installation.replace(straight_run_d=straight_run)
    if fluid is not None:
        installation = installation.replace(fluid=parse_fluid(fluid))
    if mounting is not None:
        installation = _with_mounting(installation, mounting)
        title = f"{title}, with the mounting {mounting}"
    t_supply_c = start.t_supply_c if supply is None else supply
    delta_t_k = start.t_supply_c - start.t_return_c if delta_t is None else delta_t
    flow_m3h = start.flow_m3h if flow is None else flow
    is_published = config is None and mounting is None and installation.is_water
    case = Assessment(installation, flow_m3h, t_supply_c, t_supply_c - delta_t_k, is_published)
    try:
        result = dict(vars(power_budget(case, last_day)))
        if monte_carlo:
            spread = run_monte_carlo(case, trials, seed)
            difference = 100 * (spread.u95_kw / case.u95_kw - 1) if case.u95_kw else 0.0
            extra = {"u95": spread.u95_kw, "u95_percent": case.percent(spread.u95_kw), "difference_percent": difference}
            result["monte_carlo"] = spread._asdict() | extra | {"seed": seed}
    except ValueError as error:
        where = f"{case.flow_m3h:g} m³/h at {case.t_supply_c:g}/{case.t_return_c:g} °C"
        raise InputError(f"{where}: {error}; check --flow, --supply and --delta-t") from None
    if as_json:
        print_json(result)
    else:
        _print_budget(title, case, result)


def _with_mounting(installation: Installation, mounting: str) -> Installation:
    """Return the installation with its sensors mounted anew, which voids what was measured of their contact."""
    if not installation.has_surface_sensor:
        raise InputError("--mounting: this point's sensors are in the water; leave it out, or add a surface table")
    surfaces = without_measured_contact(installation).surfaces
    return installation.replace(
        in_place=None, **{key: surface.replace(mounting=mounting) for key, surface in surfaces.items()}
    )


def _print_file_budget(path: Path, as_json: bool) -> None:
    from ..analysis.free_budgets import evaluate_budget_file  # needs GTC, which is optional

    evaluated = evaluate_budget_file(path)
    if as_json:
        print_json(evaluated)
        return
    echo(evaluated["title"] or path.name)
    for name, result in evaluated["results"].items():
        relative = "" if result["u95_percent"] is None else f", U = {result['u95_percent']:.3g} %"
        dof = "∞" if result["dof"] is None else f"{result['dof']:.1f}"
        echo(f"\n{name} = {format_with_u95(result['value'], result['u95'], result['unit'])}{relative}")
        echo(f"u = {result['u']:.3g}, k = {result['k']:.2f}, effective degrees of freedom {dof}")
        rows = make_table("  Input", ">Value", ">u", "Distribution", ">Sensitivity", ">Contribution", ">Share")
        for term in result["terms"]:
            input_cells = f"{term['value']:.6g}", f"{term['input_u']:.3g}", term["distribution"]
            rows.add_row(
                f"  {term['name']}",
                *input_cells,
                f"{term['sensitivity']:.4g}",
                f"{term['u']:.3g}",
                f"{term['share']:.1%}",
            )
        if result["terms"]:
            make_console().print(rows)


def _starting_case(config: Path | None, point: str | None) -> tuple[str, Assessment, Totals]:
    """Return a title, the case that the flags then change, and the totals of the last day that was recorded.

    The case is the point at its latest sample under load, or at an assumed load; without a site file, the published
    one.
    """
    if config is None:
        if point is not None:
            raise InputError("--point names a point of a site file; give that with -c")
        return "The published installation", Assessment(), Totals()
    site = load_site(config)
    setup = site.point(point)
    last = read_status(site)["points"][setup.name]["last"]
    last_day = Totals()
    with suppress(NoStoreError), read_store(site.state_dir) as store:
        if block := store.latest_block(setup.name):
            setup = setup.with_device_info_from(store.setups[block.setup_id])
            last_day = block.totals - Account(store, block).totals_at(block.end_ms - DAY_MS)
    if last and last["power_kw"]:
        case = Assessment(setup.installation, last["flow_m3h"], last["t_supply_c"], last["t_return_c"])
        return f"Point {setup.name}, from its sample of {last['time']}", case, last_day
    flow_m3h, supply_c, _ = typical_load(setup.installation)
    title = f"Point {setup.name} has no sample under load, so the load is assumed (--delta-t and --flow set it)"
    return title, Assessment(setup.installation, flow_m3h, supply_c, supply_c - 5), last_day


def _print_budget(title: str, case: Assessment, result: dict[str, Any]) -> None:
    delta_t_k = case.t_supply_c - case.t_return_c
    echo(title)
    echo(
        f"{case.flow_m3h:.4g} m³/h at {case.t_supply_c:.4g}/{case.t_return_c:.4g} °C, "
        f"Δt {delta_t_k:.3g} K, {case.installation.straight_run_d:g} D of straight pipe\n"
    )
    rows = make_table("Term", "Distribution", ">u in %", ">u in kW", ">Share", "Origin", "Basis")
    for term in result["terms"]:
        percent = "–" if term["u_percent"] is None else f"{term['u_percent']:.3f}"
        numbers = percent, f"{term['u']:.4f}", f"{term['share']:.1%}"
        rows.add_row(term["name"], term["distribution"], *numbers, term["origin"], term["basis"])
    make_console().print(rows)
    echo(_ORIGINS_LEGEND)

    relative = "" if result["u95_percent"] is None else f", U = {result['u95_percent']:.2f} %"
    echo(f"\nP = {format_with_u95(case.power_kw, case.u95_kw, 'kW')}{relative} (k = 2)")
    if round(abs(delta_t_k), 9) < MIN_DELTA_T_K:
        echo(f"Δt is under {MIN_DELTA_T_K:g} K, which is outside the method's stated range.")
    if spread := result.get("monte_carlo"):
        echo(
            f"Monte Carlo, {spread['trials']} trials: "
            f"{spread['low_kw']:.5g} to {spread['high_kw']:.5g} kW holds 95.45 %, "
            f"so U = {spread['u95_percent']:.2f} %, {spread['difference_percent']:+.1f} % of the linear result."
        )
    if result["premises"]:
        echo(f"\nThat rests on premises that are not stated. Cautiously, U = {result['cautious_u95_percent']:.1f} %.")
        rows = make_table("  Key", "Taken as", "Cautious", ">U with that alone")
        for premise in result["premises"]:
            percent = "–" if premise["u95_percent"] is None else f"{premise['u95_percent']:.2f} %"
            rows.add_row(f"  {premise['key']}", premise["taken_as"], premise["cautious"], percent)
        make_console().print(rows)
    if result["improvements"]:
        echo("\nWhat would lower U, the most first:")
    for improvement in result["improvements"][:_IMPROVEMENTS_SHOWN]:
        gain = improvement["before_percent"] - improvement["u95_percent"]
        scope = "; of the last day's energy" if improvement["of"] == "energy" else ""
        echo(f"  to {improvement['u95_percent']:.2f} % (by {gain:.2f})  {improvement['change']}{scope}")
    for warning in result["warnings"]:
        echo(f"\nNote: {warning}.")
