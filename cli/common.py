"""The options that most commands have, and their output: text, tables, JSON, the log and a progress bar.

rich is imported only where it is used, since it is slow to load and `run` does not need it.
"""

import asyncio
import json
import logging
import os
import re
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal
from zoneinfo import ZoneInfo

import typer

from ..common.errors import InputError
from ..common.log import is_verbose, log
from .parsers import number_option

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text


INSTALLED_SITE = Path("/etc/heatclamp/site.toml")


def default_site_path() -> Path:
    """Return the site file to use without -c: $HEATCLAMP_CONFIG, ./site.toml, or the installed one."""
    if from_environment := os.environ.get("HEATCLAMP_CONFIG"):
        return Path(from_environment)
    for path in (Path("site.toml"), INSTALLED_SITE):
        try:
            path.stat()
        except FileNotFoundError:
            continue
        except OSError:  # it may well be there, and reading it will say what is wrong
            pass
        return path
    raise InputError(
        f"there is no site.toml here, and no {INSTALLED_SITE}; give -c SITE, or write one with `heatclamp init`"
    )


SiteOption = Annotated[
    Path,
    typer.Option(
        "--config",
        "-c",
        metavar="SITE",
        help=f"Default: $HEATCLAMP_CONFIG, ./site.toml, or {INSTALLED_SITE}.",
        default_factory=default_site_path,
        show_default=False,
    ),
]


def optional_site_option(help: str) -> Any:
    """Return the option -c for a command that can do without a site file."""
    return typer.Option("--config", "-c", metavar="SITE", help=help)


def mounting_option(default: str) -> Any:
    """Return the option --mounting. `default` says what the command does without it."""
    choices = "foil: foil sensors on paste, insulated. paste: probes, likewise. dry: no paste. bare: not insulated."
    return typer.Option(case_sensitive=False, help=f"{choices} Default: {default}.")


Mounting = Literal["foil", "paste", "dry", "bare"]
OptionalSiteOption = Annotated[Path | None, optional_site_option("A site file.")]
PointOption = Annotated[str | None, typer.Option("--point", metavar="NAME", help="Which point, if there are several.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
DurationOption = Annotated[
    float | None, number_option("--duration", "S", "Stop after this time, such as 90 or 1h.", 0, 1e9)
]
SeedOption = Annotated[int, typer.Option(min=0, metavar="N", help="Seed of the random numbers.")]


def _printable(text: str) -> str:
    """Replace control characters, so that a name from a bucket, a file or a device cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def make_console() -> "Console":
    """Return a console for stdout that takes no text as markup, and cuts nothing to fit when it is piped."""
    from rich.console import Console  # slow to load

    class PlainConsole(Console):
        def render_str(self, text: str, **options: Any) -> "Text":
            return super().render_str(_printable(text), **options)

    return PlainConsole(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)


def echo(text: str = "") -> None:
    """Print text on stdout, without wrapping it."""
    make_console().print(text, soft_wrap=True)


def localize_times(text: str | None, timezone: str) -> str:
    """Return the text with each ISO time in it rewritten as local time."""

    def as_local_time(match: re.Match[str]) -> str:
        return f"{datetime.fromisoformat(match[0]).astimezone(ZoneInfo(timezone)):%Y-%m-%d %H:%M:%S %Z}"

    return re.sub(r"\b(19|2\d)\d\d-(0[1-9]|1[0-2])-[0-3]\dT[0-2]\d(:[0-5]\d){2}\.\d{3}Z", as_local_time, text or "")


def echo_err(text: str) -> None:
    """Print text on stderr, where it never mixes with a result."""
    print(_printable(text), file=sys.stderr)


def make_table(*headers: str) -> "Table":
    """Return an empty table. A header that begins with > marks a column of numbers, which is aligned right."""
    from rich.table import Column, Table  # slow to load

    columns = [
        Column(header.lstrip(">"), justify="right" if header.startswith(">") else "left", overflow="fold")
        for header in headers
    ]
    return Table(*columns, box=None, pad_edge=False, show_header=any(header.lstrip(">") for header in headers))


def print_json(result: Mapping[str, object]) -> None:
    """Print a command's result as one JSON object."""
    print(json.dumps(result, indent=2, allow_nan=False))


class _JournalFormatter(logging.Formatter):
    """A formatter for journald, which adds the time itself and reads the syslog priority from the line's start."""

    def format(self, record: logging.LogRecord) -> str:
        priority = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}.get(record.levelno, 3)
        return f"<{priority}>{super().format(record)}"


def start_logging(level: str = "INFO") -> None:
    """Send the log to stderr, in journald's format if that is where stderr goes. `--verbose` overrides the level."""
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_JournalFormatter() if _logs_to_journal() else plain)
    logging.basicConfig(handlers=[handler], force=True)
    if not is_verbose():
        log.setLevel(level)


def _logs_to_journal() -> bool:
    if "JOURNAL_STREAM" not in os.environ:
        return False
    stream = os.fstat(sys.stderr.fileno())
    return os.environ["JOURNAL_STREAM"] == f"{stream.st_dev}:{stream.st_ino}"


def on_stop_signal(stop: Callable[[], object]) -> None:
    """Have the running event loop call `stop` on SIGTERM and SIGINT."""
    for stop_signal in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(stop_signal, stop)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, and yield a function that takes the share done, from 0 to 1.

    The bar shows only on a terminal, and leaves no trace.
    """
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console  # slow to load
    from rich.progress import Progress  # slow to load

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=1)
        yield lambda share: bar.update(task, completed=share)
