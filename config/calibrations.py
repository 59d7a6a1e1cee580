"""The calibrations that a point has on record."""

from typing import NamedTuple

from .calendar import moment
from .setup import Setup


class Calibration(NamedTuple):
    item: str
    certificate: str | None
    due: str | None
    overdue: bool

    def __str__(self) -> str:
        number = f" {self.certificate}" if self.certificate else ""
        when = f" was due on {self.due}, and is overdue" if self.overdue else f" is due on {self.due}"
        return f"the {self.item}'s calibration{number}{when if self.due else ' has no due date'}"


def calibrations_of(setup: Setup, time_ms: int) -> list[Calibration]:
    """As they stand at this time."""
    point, today = setup.settings, moment(time_ms, setup.zone).date()
    items = {"supply sensor": point.supply_sensor, "return sensor": point.return_sensor, "flow meter": point.flow_meter}
    wired = ((f"{device}.{name}", setup.profiles[device].analog.get(name)) for device, name in setup.sources.values())
    return [
        Calibration(name, item.certificate, item.due and str(item.due), bool(item.due and item.due < today))
        for name, item in (*items.items(), *wired)
        if item and (item.certificate or item.due)
    ]
