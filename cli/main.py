"""The command `heatclamp`: the list of its commands, each of which is imported only when it is needed.

The commands load numpy, pydantic and more. This module loads little but typer, so that `heatclamp --help` is quick.
"""

import gc
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module
from itertools import takewhile
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup
from typer.main import get_command, get_group

from . import OLD_PROCESSOR_WARNING

# The commands with their summaries, by the heading under which --help lists them. The command NAME is the function
# NAME of the module NAME, or that module's `app` if it has subcommands.
_SECTIONS = {
    "Set up": {
        "demo": "Meter a simulated pipe, and compare with the truth",
        "setup": "Start, change or end a campaign from a phone",
        "probe": "Find the devices on a port",
        "init": "Write a site file",
        "check": "Read every channel once, and judge the installation",
        "simulate": "Serve a site file's devices, or play a recording",
    },
    "Measure": {
        "run": "Poll the devices, store the heat, send it to InfluxDB",
        "status": "Show the latest values, totals and alarms",
        "reading": "Record what the billing meter's display shows",
        "accept": "Accept that a device was exchanged or set up anew",
        "finish": "End a campaign: write its archive, and leave the box at 0",
    },
    "Evaluate": {
        "statement": "Write one page for the customer",
        "report": "Write a report, with how large a connection is needed",
        "fleet": "Show many boxes side by side, with trouble first",
        "balance": "Add and subtract points: what a network loses, with its uncertainty",
        "export": "Write samples, hours or days as CSV, a workbook or Parquet",
        "verify": "Check an inline heat meter",
        "replay": "Compute the heat of a recording or of another logger's files",
    },
    "Look after the data": {
        "backup": "Copy the store, and check the copy",
        "restore": "Rebuild the store from a backup",
        "correct": "Recompute a period or an archive with other settings",
        "resend": "Send stored data to InfluxDB again",
        "settle": "Decide on hours and days for which InfluxDB has other figures",
    },
    "Uncertainty": {
        "budget": "Show the uncertainty budget, and what would lower it",
        "calibrate": "Calibrate sensors, transmitters or a whole point",
        "compare": "Evaluate a comparison between labs or kits",
    },
}
_SUMMARIES = {name: summary for section in _SECTIONS.values() for name, summary in section.items()}
_SINGLE_VALUE_OPTIONS = ("config", "point")  # whoever gives two of these means "both"


@cache
def _load_command(name: str) -> Any:
    """Import the module of a command, and return its parser."""
    module = import_module(f".{name}", __package__)
    holder = typer.Typer(rich_markup_mode=None)
    if hasattr(module, "app"):
        holder.add_typer(module.app, name=name, short_help=_SUMMARIES[name])
    else:
        holder.command(name, short_help=_SUMMARIES[name])(getattr(module, name))
    command = get_group(holder).commands[name]
    for leaf in command.commands.values() if isinstance(command, TyperGroup) else [command]:
        leaf.params.append(_verbose_option())
        leaf.__class__ = _GroupedHelpCommand
    return command


class _GroupedHelpCommand(TyperCommand):
    """A command whose --help lists the usual options first, and then each group under its heading."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                sections.setdefault(getattr(parameter, "rich_help_panel", None) or usual, []).append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def _log_warnings_plainly() -> None:
    """Show warnings as bare lines on stderr. Without this, importing pyMeterBus would set up the log in its own way."""
    import logging  # --help does not need it

    logging.basicConfig(format="%(message)s")


def _start_debug_log(is_given: bool) -> None:
    if is_given:
        from .common import start_logging  # --help does not need it

        start_logging("DEBUG")


def _verbose_option() -> Any:
    """Return `--verbose`, which every command takes without having to know of it."""

    # typer builds options only from the parameters of a function.
    def command_with_the_option(
        verbose: Annotated[
            bool,
            typer.Option(
                "--verbose",
                callback=_start_debug_log,
                is_eager=True,
                expose_value=False,
                help="Log each frame on a bus, each request, and the causes of an error.",
            ),
        ] = False,
    ) -> None: ...

    holder = typer.Typer(add_completion=False, rich_markup_mode=None)
    holder.command()(command_with_the_option)
    return get_command(holder).params[0]


class _LazyCommands(Mapping[str, Any]):
    """The commands by name. Listing the names imports nothing, and looking one up imports its module."""

    def __getitem__(self, name: str) -> Any:
        if name not in _SUMMARIES:
            raise KeyError(name)
        return _load_command(name)

    def __iter__(self) -> Iterator[str]:
        return iter(_SUMMARIES)

    def __len__(self) -> int:
        return len(_SUMMARIES)


class _LazyGroup(TyperGroup):
    """The top-level group, which imports a command only to run it or to show its own help."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.commands: Any = _LazyCommands()

    def list_commands(self, ctx: Any) -> list[str]:
        return list(_SUMMARIES)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        """Return a stand-in with the name and the summary, since shell completion asks this for every command."""
        return TyperCommand(cmd_name, short_help=_SUMMARIES[cmd_name]) if cmd_name in _SUMMARIES else None

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        """Return the name of the command that was typed, the real command, and its arguments."""
        name, _, arguments = super().resolve_command(ctx, args)
        if name is None:  # an unknown command, during shell completion
            return None, None, arguments
        _log_warnings_plainly()
        command = self.commands[name]
        _refuse_repeated_options(command, arguments, ctx)
        return name, command, arguments

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, summaries in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{name:9}", summary) for name, summary in summaries.items()])


def _refuse_repeated_options(command: Any, arguments: list[str], context: Any) -> None:
    """Fail if --config or --point is given two different values. The parser would silently keep the last."""
    options = {flag: option for option in command.params for flag in option.opts if flag.startswith("-")}
    first_values: dict[str, str] = {}
    words = iter(arguments)
    for word in takewhile(lambda word: word != "--", words):
        if word.startswith("--"):
            flag, _, value = word.partition("=")
        else:
            flag, value = word[:2], word[2:]
        option = options.get(flag)
        if option is None or option.is_flag:
            continue
        value = value or next(words, "")
        if option.name in _SINGLE_VALUE_OPTIONS and not option.multiple:
            first = first_values.setdefault(option.name, value)
            if first != value:
                context.fail(f"{flag} takes one value, and was given {first} and {value}; run it once for each")


app = typer.Typer(
    cls=_LazyGroup,
    help="Clamp-on heat metering with a stated uncertainty.\n\nExample: heatclamp demo",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        from importlib.metadata import version  # slow to load, and --help does not need it

        print(f"heatclamp {version('heatclamp')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line. Exit 0 on success, 1 if the work failed and 2 for bad input, with one message.

    The environment is set first, since numpy and polars read it when a command's module imports them.
    """
    # numpy's BLAS would start a thread per core that nothing here has work for.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # polars already parses beside the computation; more threads of its own would only compete with that.
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    # Little here makes cycles. At the usual pace, full passes would stop 500 points for 0.2 s after each commit.
    gc.set_threshold(700, 10, 500)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
    warnings.filterwarnings("error", OLD_PROCESSOR_WARNING, RuntimeWarning)
    try:
        app()
    except Exception as error:
        from .errors import exit_if_expected  # loads numpy, which --help does not need

        exit_if_expected(error)
        raise
