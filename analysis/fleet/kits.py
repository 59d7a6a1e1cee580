"""Which kit was at which customer, and which calibrations are due."""

from collections.abc import Iterable
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from ...config import CalibrationStatus, CustomerSettings, Window, calibration_statuses, format_iso, to_datetime
from ...storage.balances import PointName
from ...storage.ledger import Ledger, PointSelection
from ...ui import Translator, describe_instruments

KIT_COLUMNS = ("site", "point", "customer", "time", "instruments", "due")


class KitUse(NamedTuple):
    """The instruments that measured one point, with their calibrations as they stood at its end."""

    name: PointName
    customer: str
    window: Window
    instruments: list[CalibrationStatus]
    due_now: list[CalibrationStatus]  # those whose latest calibration in any source is overdue today

    @property
    def calibration_due(self) -> str | None:
        """The first date on which one of these calibrations is due."""
        return min((instrument.due for instrument in self.instruments if instrument.due), default=None)

    def as_dict(self) -> dict[str, Any]:
        """Return it as `--json` prints it."""
        return self.name._asdict() | {
            "customer": self.customer,
            "start": format_iso(self.window.start_ms),
            "end": format_iso(self.window.end_ms),
            "instruments": [instrument._asdict() for instrument in self.instruments],
            "calibration_due": self.calibration_due,
            "due_now": [instrument.item for instrument in self.due_now],
        }

    def cells(self, zone: ZoneInfo, t: Translator) -> list[str]:
        """Return the texts for `KIT_COLUMNS`."""
        start, end = (t.format_date(to_datetime(at_ms, zone)) for at_ms in self.window)
        due = ", ".join(t.text_or(instrument.item, instrument.item) for instrument in self.due_now)
        return [*self.name, self.customer, f"{start} {t('to')} {end}", describe_instruments(self.instruments, t), due]


def read_kit_uses(
    ledger: Ledger, names: Iterable[PointName], window: Window, customers: CustomerSettings | None
) -> list[KitUse]:
    """Return the instruments of each point that names any, in the order of time. The bucket does not know them."""
    uses = []
    for name in names:
        selection = PointSelection.of(name)
        setup, recorded = ledger.last_setup(selection, window), ledger.recorded(selection, window)
        if setup and recorded and (instruments := calibration_statuses(setup, ledger.now_ms)):
            customer = str(ledger.customer(name, customers).name)
            uses.append(KitUse(name, customer, recorded, instruments, []))
    latest_due: dict[str, CalibrationStatus] = {}
    all_instruments = (instrument for use in uses for instrument in use.instruments)
    for instrument in sorted(all_instruments, key=lambda instrument: instrument.due or ""):
        if instrument.serial:
            latest_due[instrument.serial] = instrument

    def is_due_now(instrument: CalibrationStatus) -> bool:
        return latest_due.get(instrument.serial or "", instrument).overdue

    return [
        use._replace(
            due_now=list(filter(is_due_now, use.instruments)),
            instruments=[instrument._replace(overdue=is_due_now(instrument)) for instrument in use.instruments],
        )
        for use in sorted(uses, key=lambda use: use.window)
    ]
