"""What the outputs share. Each has its entry in `site/outputs.py`, and a package that is an `OutputPackage`."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any, Literal, NamedTuple, Protocol, cast

from ...common.alarms import Alarms
from ...config import OutputSettings, Site
from ...storage.recovery import Connections
from ..snapshot import TakeSnapshot
from .threaded_server import Server, listen, listening_failure

__all__ = ["Finding", "Level", "Output", "Server", "Wiring", "listen", "listening_failure", "package_of"]

Level = Literal["ok", "warning", "failure"]


class Finding(NamedTuple):
    """Of `heatclamp check`."""

    level: Level
    subject: str
    text: str


class Wiring(NamedTuple):
    """All that an output gets of the daemon."""

    snapshot: TakeSnapshot
    alarms: Alarms
    connections: Connections  # only for the uplink, which notes in the store what it has sent


class Output(Protocol):
    """It has threads of its own."""

    def start(self) -> None: ...
    def stop(self, grace_s: float) -> None: ...


class OutputPackage(Protocol):
    def make(self, settings: Any, wiring: Wiring) -> Output: ...
    def check(self, settings: Any, site: Site, sends_test: bool) -> Iterable[Finding]: ...


def package_of(settings: OutputSettings) -> OutputPackage:
    """Their libraries take much memory, so only a site that uses one loads it."""
    return cast(OutputPackage, import_module(f".{settings.package}", __package__))
