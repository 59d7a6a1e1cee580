"""Which points, sites and period of a recording a request is about."""

from typing import NamedTuple

from ...common.errors import InputError
from ...config import Window, parse_window
from ...storage.ledger import PointSelection
from .recording import Recording
from .store_recording import StoreRecording, select_points


class PointChoice(NamedTuple):
    """The values of --point, --period, --from, --to and --site."""

    point: str | None = None
    period: str | None = None
    start: str | None = None
    end: str | None = None
    sites: list[str] | None = None

    def window(self, timezone: str) -> Window:
        """Return the period in a time zone."""
        return parse_window(self.period, self.start, self.end, timezone)


def choose_period_and_site(recording: Recording, choice: PointChoice) -> tuple[Window, list[str]]:
    """Select the site that a period is about, and return its window in that site's time zone.

    The remarks name what is left out.
    """
    remarks = recording.select_site(choice.window(recording.timezone), choice.sites)
    if isinstance(recording, StoreRecording) and not recording.basis.is_recomputed:
        recording.timezone = min(recording.ledger.timezones(recording.chosen_sites))
    return choice.window(recording.timezone), remarks


def choose_points(
    source: Recording, choice: PointChoice, joins_sites: bool
) -> tuple[list[PointSelection], Window, list[str]]:
    """Return the points of a ledger, the period, and remarks on any site that is left out.

    With `joins_sites`, the points of several sources may be those of many sites. A source that is no ledger has none.
    """
    window, remarks, point = choice.window(source.timezone), [], choice.point
    if not isinstance(source, StoreRecording):
        if point is not None and source.point_names():
            select_points(source.name, source.point_names(), point)
        return [], window, source.select_site(window, choice.sites)
    ledger = source.ledger
    is_one_store = len(ledger.source_names) == len(ledger.stores) == 1
    if joins_sites and not (is_one_store or choice.sites):
        zones = sorted(ledger.timezones())
        if len(set(map(choice.window, zones))) > 1:
            raise InputError(
                f"the sites are in the time zones {' and '.join(zones)}, where the period means different moments; "
                "choose one with --site"
            )
        names = sorted(ledger.names(window))
        if point and names:
            select_points(source.name, sorted({name.point for name in names}), point)
        return [PointSelection.of(name) for name in names if point in (None, name.point)], window, remarks
    if choice.sites or not is_one_store:
        window, remarks = choose_period_and_site(source, choice)
    return [source.selection(name) for name in source.selected_points(point)], window, remarks
