"""The command `heatclamp`."""

import os
import sys
from typing import Annotated

import typer

from . import (
    backup,
    budget,
    calibrate,
    check,
    compare,
    correct,
    demo,
    export,
    init,
    probe,
    replay,
    report,
    resend,
    restore,
    run,
    simulate,
    status,
    verify,
)

app = typer.Typer(
    help="Clamp-on heat metering with a stated uncertainty.\n\nExample: heatclamp demo",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for module in (
    demo,
    init,
    probe,
    check,
    run,
    simulate,
    status,
    backup,
    restore,
    correct,
    resend,
    export,
    report,
    replay,
    verify,
    budget,
    compare,
):
    app.command()(getattr(module, module.__name__.rpartition(".")[2]))
app.add_typer(calibrate.app, name="calibrate")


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


def main() -> None:
    """Exit 0 on success, 1 if the work failed, 2 for bad input; always with one message and no traceback."""
    # numpy's BLAS would start a thread per core that nothing here has work for.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # polars already parses beside the computation; more threads of its own would only compete with that.
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
    try:
        app()
    except Exception as error:
        import sqlite3

        from ..daemon.errors import Failure, InputError
        from ..daemon.recovery import SALVAGE_REMEDY, is_damage

        if is_damage(error):
            message = f"the store is damaged ({error}); if it is not a backup, {SALVAGE_REMEDY}"
        elif isinstance(error, sqlite3.Error):
            message = f"the store failed: {error}; check the disk that holds the state directory"
        elif isinstance(error, OSError):
            message = f"{error.filename or 'the system says'}: {error.strerror or error}"
        elif isinstance(error, InputError | Failure):
            message = str(error)
        else:
            raise
        print(f"heatclamp: {message}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
