"""The command `heatclamp`."""

import gc
import os
import sys
import warnings
from itertools import takewhile
from types import ModuleType
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from . import (
    accept,
    backup,
    balance,
    budget,
    calibrate,
    check,
    common,
    compare,
    correct,
    demo,
    export,
    finish,
    fleet,
    init,
    probe,
    replay,
    report,
    resend,
    restore,
    run,
    settle,
    setup,
    simulate,
    statement,
    status,
    verify,
)

_GROUPS = {
    "Set up": {
        demo: "Meter a simulated pipe, and compare with the truth",
        setup: "Commission a point from a phone",
        probe: "Find the devices on a port",
        init: "Write a site file",
        check: "Read every channel once, and judge the installation",
        simulate: "Serve a site file's devices, or play a recording",
    },
    "Measure": {
        run: "Poll the devices, store the heat, send it to InfluxDB",
        status: "Show the latest values, totals and alarms",
        accept: "Accept that a device was exchanged or set up anew",
        finish: "End a campaign: write its archive, and leave the box at 0",
    },
    "Evaluate": {
        statement: "Write one page for the customer",
        report: "Write a report, with how large a connection is needed",
        fleet: "Show many boxes side by side, with trouble first",
        balance: "Add and subtract points: what a network loses, with its uncertainty",
        export: "Write samples, hours or days as CSV or Parquet",
        verify: "Check an inline heat meter",
        replay: "Compute the heat of a recording or of another logger's files",
    },
    "Look after the data": {
        backup: "Copy the store, and check the copy",
        restore: "Rebuild the store from a backup",
        correct: "Recompute a stretch of time with the present settings",
        resend: "Send stored data to InfluxDB again",
        settle: "Decide on hours and days for which InfluxDB has other figures",
    },
    "Uncertainty": {
        budget: "Show the uncertainty budget, and what would lower it",
        calibrate: "Calibrate sensors, transmitters or a whole point",
        compare: "Evaluate a comparison between labs or kits",
    },
}


_ONLY_ONE = ("config", "point")  # a second one would be meant as "both"


def _name(module: ModuleType) -> str:
    return module.__name__.rpartition(".")[2]


def _refuse_repeats(command: Any, arguments: list[str], context: Any) -> None:
    """The parser would silently keep the last."""
    options = {flag: one for one in command.params for flag in one.opts if flag.startswith("-")}
    seen: dict[str, str] = {}
    words = iter(arguments)
    for word in takewhile(lambda word: word != "--", words):
        flag, _, value = word.partition("=") if word.startswith("--") else (word[:2], "", word[2:])
        option = options.get(flag)
        if option is None or option.is_flag:
            continue
        value = value or next(words, "")
        if option.name in _ONLY_ONE and not option.multiple and seen.setdefault(option.name, value) != value:
            context.fail(f"{flag} takes one value, and was given {seen[option.name]} and {value}; run it once for each")


class _Grouped(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command:
            _refuse_repeats(command, rest, ctx)
        return name, command, rest

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, modules in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{_name(module):9}", text) for module, text in modules.items()])


app = typer.Typer(
    cls=_Grouped,
    help="Clamp-on heat metering with a stated uncertainty.\n\nExample: heatclamp demo",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for module, text in (one for modules in _GROUPS.values() for one in modules.items()):
    if module is calibrate:
        app.add_typer(calibrate.app, name="calibrate", short_help=text)
    else:
        app.command(short_help=text)(getattr(module, _name(module)))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"heatclamp {version('heatclamp')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


_OLD_PROCESSOR = "Missing required CPU features"


def main() -> None:
    """Exit 0 on success, 1 if the work failed, 2 for bad input; always with one message and no traceback."""
    # numpy's BLAS would start a thread per core that nothing here has work for.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # polars already parses beside the computation; more threads of its own would only compete with that.
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    # Little here makes cycles. At the usual pace, full passes would stop 500 points for 0.2 s after each commit.
    gc.set_threshold(700, 10, 500)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
    # polars warns of this just before it would crash.
    warnings.filterwarnings("error", _OLD_PROCESSOR, RuntimeWarning)
    try:
        app()
    except Exception as error:
        import sqlite3

        from ..common.errors import Failure, InputError
        from ..storage.recovery import SALVAGE_REMEDY, is_damage

        if is_damage(error):
            message = f"the store is damaged ({error}); if it is not a backup, {SALVAGE_REMEDY}"
        elif isinstance(error, RuntimeWarning) and str(error).startswith(_OLD_PROCESSOR):
            from importlib.metadata import version

            remedy = f"{sys.executable} -m pip install polars-runtime-compat=={version('polars')}"
            message = f"this processor lacks AVX2, which the usual build of polars needs; run: {remedy}"
        elif isinstance(error, sqlite3.Error):
            message = f"the store failed: {error}; check the disk that holds the state directory"
        elif isinstance(error, OSError):
            message = f"{error.filename or 'the system says'}: {error.strerror or error}"
        elif isinstance(error, InputError | Failure):
            message = str(error)
        else:
            raise
        common.tell(f"heatclamp: {message}")
        sys.exit(2 if isinstance(error, InputError) else 1)
