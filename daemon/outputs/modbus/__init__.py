"""A read-only Modbus TCP server, for a plant's control system."""

from collections.abc import Iterator

from ....config import ModbusServerSettings, Site, is_running
from ....config.alarm_kinds import MODBUS_SERVER
from .. import Finding, Wiring
from ..threaded_server import listen, listening_failure
from .server import ModbusServer

__all__ = ["check", "make"]

_UNITS_LISTED = 10


def make(settings: ModbusServerSettings, wiring: Wiring) -> ModbusServer:
    return ModbusServer(settings, wiring.snapshot, wiring.alarms)


def check(settings: ModbusServerSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    units = [f"{name} is unit {unit}" for unit, name in site.modbus_units.items()]
    listed = units if len(units) <= _UNITS_LISTED else [*units[:_UNITS_LISTED], "…"]
    try:
        if not is_running(site.state_dir):
            listen(*settings.address).close()
        yield Finding("ok", MODBUS_SERVER.name, f"{settings.destinations()[MODBUS_SERVER]}; {', '.join(listed)}")
    except OSError as error:
        yield Finding(
            "failure", MODBUS_SERVER.name, str(listening_failure(error, "modbus_server.listen", *settings.address))
        )
    if beyond := len(site.points) - len(units):
        yield Finding("warning", MODBUS_SERVER.name, f"{beyond} points lie beyond unit 247, and are not served")
