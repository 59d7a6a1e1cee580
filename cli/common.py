"""Options and output that the commands share."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from .parsers import number

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text


INSTALLED_SITE = Path("/etc/heatclamp/site.toml")


def default_site() -> Path:
    if named := os.environ.get("HEATCLAMP_CONFIG"):
        return Path(named)
    for path in (Path("site.toml"), INSTALLED_SITE):
        try:
            path.stat()
        except FileNotFoundError:
            continue
        except OSError:  # it may well be there, and reading it will say what is wrong
            pass
        return path
    from ..common.errors import InputError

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
        default_factory=default_site,
        show_default=False,
    ),
]
OptionalSiteOption = Annotated[Path | None, typer.Option("--config", "-c", metavar="SITE", help="A site file.")]
PointOption = Annotated[str | None, typer.Option("--point", metavar="NAME", help="Which point, if there are several.")]
MountingOption = Annotated[
    Literal["foil", "paste", "dry", "bare"] | None,
    typer.Option(
        case_sensitive=False,
        help="foil: foil sensors on paste, insulated. paste: probes, likewise. dry: no paste. bare: not insulated.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
DurationOption = Annotated[float | None, number("--duration", "S", "Stop after this time, such as 90 or 1h.", 0, 1e9)]
SeedOption = Annotated[int, typer.Option(min=0, metavar="N", help="Seed of the random numbers.")]


def _printable(text: str) -> str:
    """A name from a bucket, a file or a device must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def console() -> "Console":
    """Users' text is never taken as markup, and nothing is cut to fit when the output is piped."""
    from rich.console import Console

    class Plain(Console):
        def render_str(self, text: str, **options: Any) -> "Text":
            return super().render_str(_printable(text), **options)

    return Plain(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)


def say(text: str = "") -> None:
    console().print(text, soft_wrap=True)


def local(text: str | None, timezone: str) -> str:
    """The text with each time in it as the clock on the wall shows it."""
    from datetime import datetime
    from zoneinfo import ZoneInfo

    def spelt(found: re.Match[str]) -> str:
        return f"{datetime.fromisoformat(found[0]).astimezone(ZoneInfo(timezone)):%Y-%m-%d %H:%M:%S %Z}"

    return re.sub(r"\b(19|2\d)\d\d-(0[1-9]|1[0-2])-[0-3]\dT[0-2]\d(:[0-5]\d){2}\.\d{3}Z", spelt, text or "")


def tell(text: str) -> None:
    """On stderr, so that it never mixes with a result."""
    print(_printable(text), file=sys.stderr)


def table(*headers: str) -> "Table":
    """A header that begins with > belongs to a column of numbers."""
    from rich.table import Column, Table

    columns = [
        Column(header.lstrip(">"), justify="right" if header.startswith(">") else "left", overflow="fold")
        for header in headers
    ]
    return Table(*columns, box=None, pad_edge=False, show_header=any(header.lstrip(">") for header in headers))


def print_json(result: Mapping[str, object]) -> None:
    import json

    print(json.dumps(result, indent=2, allow_nan=False))


def start_logging(level: str = "INFO") -> None:
    """To stderr. Under systemd, journald adds the time and reads the priority from the line's start."""
    import logging

    class Journal(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            priority = {logging.INFO: 6, logging.WARNING: 4}.get(record.levelno, 3)
            return f"<{priority}>{super().format(record)}"

    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(Journal() if _logs_to_journal() else plain)
    logging.basicConfig(handlers=[handler])
    logging.getLogger("heatclamp").setLevel(level)


def _logs_to_journal() -> bool:
    stream = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def on_stop_signal(stop: Callable[[], object]) -> None:
    """Call from within the event loop."""
    import asyncio
    import signal

    for one in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(one, stop)


@contextmanager
def progress(what: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share done. The bar shows only on a terminal, and leaves no trace."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=1)
        yield lambda share: bar.update(task, completed=share)
