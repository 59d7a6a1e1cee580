"""A read-only Modbus TCP server, for a plant's control system.

Each point is one unit of the `ModbusServer`, and `registers` encodes its latest state. Modbus has no login, so only the
clients in `modbus_server.allow` may connect.
"""

from collections.abc import Iterator

from ....config import ModbusServerSettings, Site, is_daemon_running
from ....config.alarm_kinds import MODBUS_SERVER
from .. import Finding, OutputContext
from ..threaded_server import listening_failure, open_listener
from .server import ModbusServer

__all__ = ["check", "make"]

_MAX_UNITS_LISTED = 10


def make(settings: ModbusServerSettings, context: OutputContext) -> ModbusServer:
    """Create the output, without starting it."""
    return ModbusServer(settings, context.snapshot, context.alarms)


def check(settings: ModbusServerSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    """List the units for `heatclamp check`, and try the port unless the daemon holds it."""
    units = [f"{name} is unit {unit}" for unit, name in site.modbus_units.items()]
    listed = units if len(units) <= _MAX_UNITS_LISTED else [*units[:_MAX_UNITS_LISTED], "…"]
    try:
        if not is_daemon_running(site.state_dir):
            open_listener(*settings.address).close()
        yield Finding("ok", MODBUS_SERVER.name, f"{settings.destinations()[MODBUS_SERVER]}; {', '.join(listed)}")
    except OSError as error:
        failure = listening_failure(error, "modbus_server.listen", *settings.address)
        yield Finding("failure", MODBUS_SERVER.name, str(failure))
    if unserved := len(site.points) - len(units):
        yield Finding("warning", MODBUS_SERVER.name, f"{unserved} points lie beyond unit 247, and are not served")
