"""The calibrations that the site file has on record for a point, and whether they are overdue."""

from typing import NamedTuple

from .calendar import to_datetime
from .setup import PointSetup


class CalibrationStatus(NamedTuple):
    """One instrument's calibration, with the keys that it has in JSON."""

    item: str  # such as "supply sensor", or DEVICE.CHANNEL of an analog input
    certificate: str | None
    due: str | None
    overdue: bool

    def __str__(self) -> str:
        number = f" {self.certificate}" if self.certificate else ""
        subject = f"the {self.item}'s calibration{number}"
        if not self.due:
            return f"{subject} has no due date"
        if self.overdue:
            return f"{subject} was due on {self.due}, and is overdue"
        return f"{subject} is due on {self.due}"


def calibration_statuses(setup: PointSetup, time_ms: int) -> list[CalibrationStatus]:
    """Return the status at this time of each of a point's instruments that has a certificate or a due date."""
    point = setup.settings
    today = to_datetime(time_ms, setup.zone).date()
    items = {"supply sensor": point.supply_sensor, "return sensor": point.return_sensor, "flow meter": point.flow_meter}
    analog = ((f"{device}.{name}", setup.profiles[device].analog.get(name)) for device, name in setup.sources.values())
    return [
        CalibrationStatus(name, item.certificate, item.due and str(item.due), bool(item.due and item.due < today))
        for name, item in (*items.items(), *analog)
        if item and (item.certificate or item.due)
    ]
