"""The calibrations that the site file has on record for a point, and whether they are overdue."""

from datetime import tzinfo
from typing import NamedTuple

from .calendar import to_datetime
from .setup import PointSetup


class CalibrationStatus(NamedTuple):
    """One instrument's identity and calibration, with the keys that it has in JSON."""

    item: str  # such as "supply sensor", or DEVICE.CHANNEL of an analog input
    certificate: str | None
    due: str | None
    overdue: bool
    serial: str | None = None

    @property
    def identity(self) -> tuple[str | None, ...]:
        """What tells this instrument and calibration from any other of a point."""
        return self.item, self.serial, self.certificate

    def __str__(self) -> str:
        number = f" {self.certificate}" if self.certificate else ""
        subject = f"the {self.item}'s calibration{number}"
        if self.serial and not (self.certificate or self.due):
            return f"the {self.item} {self.serial} has no calibration on record"
        if self.serial:
            subject += f" (serial number {self.serial})"
        if not self.due:
            return f"{subject} has no due date"
        if self.overdue:
            return f"{subject} was due on {self.due}, and is overdue"
        return f"{subject} is due on {self.due}"


def calibration_statuses(setup: PointSetup, time_ms: int) -> list[CalibrationStatus]:
    """Return the status at this time of a point's instruments with a serial, a certificate or a due date."""
    point = setup.settings
    items = {"supply sensor": point.supply_sensor, "return sensor": point.return_sensor, "flow meter": point.flow_meter}
    analog = ((f"{device}.{name}", setup.profiles[device].analog.get(name)) for device, name in setup.sources.values())
    statuses = []
    for name, item in (*items.items(), *analog):
        if item and (item.serial or item.certificate or item.due):
            due = str(item.due) if item.due else None
            statuses.append(
                CalibrationStatus(name, item.certificate, due, is_overdue(due, time_ms, setup.zone), item.serial)
            )
    return statuses


def earliest_due(setup: PointSetup) -> str | None:
    """Return the first date on which a calibration of the point is due, as in 2027-03-01, or None if none has one."""
    return min((status.due for status in calibration_statuses(setup, 0) if status.due), default=None)


def is_overdue(due: str | None, time_ms: int, zone: tzinfo) -> bool:
    """Return whether a due date in ISO form has passed at this time."""
    return bool(due) and due < str(to_datetime(time_ms, zone).date())
