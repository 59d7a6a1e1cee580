"""The outputs, which carry results and alarms out of the daemon: InfluxDB, MQTT, Modbus, notices and the web page.

Each has an `OutputSettings` in `config/outputs.py`, and a package here with the functions of an `OutputPackage`. An
`Output` runs in threads of its own and sees the daemon only through an `OutputContext`, so none can slow the polling.
"""

from collections.abc import Iterable
from importlib import import_module
from typing import Any, Literal, NamedTuple, Protocol, cast

from ...common.alarms import Alarms
from ...config import OutputSettings, Site
from ...storage.recovery import StoreConnections
from ..snapshot import TakeSnapshot
from .threaded_server import ThreadedServer, listening_failure, open_listener

__all__ = [
    "Finding",
    "Level",
    "Output",
    "OutputContext",
    "ThreadedServer",
    "import_output_package",
    "listening_failure",
    "open_listener",
]

Level = Literal["ok", "warning", "failure"]


class Finding(NamedTuple):
    """One line of the result of `heatclamp check`."""

    level: Level
    subject: str
    text: str


class OutputContext(NamedTuple):
    """All that an output gets of the daemon."""

    snapshot: TakeSnapshot
    alarms: Alarms
    connections: StoreConnections  # only for InfluxDB's output, which notes in the store what it has sent


class Output(Protocol):
    """An output that the daemon starts and stops."""

    def start(self) -> None:
        """Start the output's threads, and return at once."""

    def stop(self, grace_s: float) -> None:
        """Stop the output, and give it about this long to finish its work."""


class OutputPackage(Protocol):
    """The functions that each output's package has."""

    def make(self, settings: Any, context: OutputContext) -> Output:
        """Create the output, without starting it."""
        ...

    def check(self, settings: Any, site: Site, sends_test: bool) -> Iterable[Finding]:
        """Try whether the output would work, for `heatclamp check`."""
        ...


def import_output_package(settings: OutputSettings) -> OutputPackage:
    """Import an output's package. Their libraries take much memory, so only a site that uses one loads it."""
    return cast(OutputPackage, import_module(f".{settings.package}", __package__))
