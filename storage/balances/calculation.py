"""One balance, wherever its hours come from."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ...common.errors import InputError
from ...common.toml_files import choices
from ...config import HOUR_MS, BalanceSettings
from ...models import Totals
from ...models.operation.balance import Kit, Share, Sum, combined

Times = tuple[int, int]


class Name(NamedTuple):
    site: str
    point: str

    def __str__(self) -> str:
        return f"{self.site}/{self.point}"


class Hour(NamedTuple):
    """A closed hour of one point."""

    times_ms: Times
    is_whole: bool  # all of it was measured, at times that can be trusted
    totals: Totals
    kit: Kit
    without_terms_u95_kwh: float = 0.0


class Part(NamedTuple):
    name: Name
    coefficient: int
    own: Sum  # in the hours that count
    totals: Totals  # likewise
    whole_hours: int


@dataclass(frozen=True)
class Balance:
    sum: Sum
    parts: list[Part]
    period_ms: Times
    hours: int
    measured_s: float

    @property
    def share(self) -> float:
        return self.measured_s / max((self.period_ms[1] - self.period_ms[0]) / 1000, self.measured_s)

    @property
    def is_difference(self) -> bool:
        return any(one.coefficient < 0 for one in self.parts)

    @property
    def is_significant(self) -> bool:
        return abs(self.sum.kwh) > self.sum.u95_kwh


def coefficients_of(settings: BalanceSettings, known: Collection[Name], own_site: str = "") -> dict[Name, int]:
    """Collected first, so that A − A is exactly 0. A site file's bare names are those of its own site."""
    by_text: dict[str, list[Name]] = {}
    for name in known:
        for text in (name.point, str(name)):
            by_text.setdefault(text, []).append(name)
    found: dict[Name, int] = {}
    for sign, texts in ((1, settings.add), (-1, settings.subtract)):
        for text in texts:
            fitting = [Name(own_site, text)] if Name(own_site, text) in known else by_text.get(text, [])
            if own_site and "/" not in text and Name(own_site, text) not in known:
                raise InputError(f"{own_site}/{text} has no closed hour in that period")
            if not fitting:
                raise InputError(f"there is no point {text} in that period; {choices(text, by_text)}")
            if len(fitting) > 1:
                raise InputError(f"several sites have a point {text}; write {' or '.join(map(str, fitting[:5]))}")
            found[fitting[0]] = found.get(fitting[0], 0) + sign
    return found


def balance(
    coefficients: Mapping[Name, int],
    hours_of: Callable[[Name], Iterable[Hour]],
    asked_ms: tuple[int | None, int | None],
) -> Balance:
    """`hours_of` is called twice for each point, so that no more than one point's hours are in memory."""
    closed: set[Times] = set()
    common: set[Times] | None = None
    whole_hours, offsets_ms = {}, {}
    for name in coefficients:
        is_whole = {hour.times_ms: hour.is_whole for hour in hours_of(name)}
        whole = {times_ms for times_ms in is_whole if is_whole[times_ms]}
        closed |= is_whole.keys()
        common = whole if common is None else common & whole
        whole_hours[name] = len(whole)
        offsets_ms[name] = {start_ms % HOUR_MS for start_ms, _ in whole}
    if not common:
        raise _no_common_hour(whole_hours, offsets_ms)
    shares = {
        name: _shares(name, (hour for hour in hours_of(name) if hour.times_ms in common)) for name in coefficients
    }
    weighted = [one._replace(coefficient=coefficients[name]) for name, own in shares.items() for one in own]
    parts = [
        Part(name, coefficients[name], combined(own), Totals.summed([one.totals for one in own]), whole_hours[name])
        for name, own in shares.items()
    ]
    start_ms = min(closed)[0] if asked_ms[0] is None else asked_ms[0]
    end_ms = max(closed)[1] if asked_ms[1] is None else asked_ms[1]
    measured_s = sum(last_ms - first_ms for first_ms, last_ms in common) / 1000
    return Balance(combined(weighted), parts, (start_ms, end_ms), len(common), measured_s)


def _shares(name: Name, hours: Iterable[Hour]) -> list[Share]:
    by_kit: dict[Kit, list[Hour]] = {}
    for hour in hours:
        by_kit.setdefault(hour.kit, []).append(hour)
    return [
        Share(*name, 1, kit, Totals.summed([one.totals for one in own]), sum(one.without_terms_u95_kwh for one in own))
        for kit, own in by_kit.items()
    ]


def _no_common_hour(whole_hours: dict[Name, int], offsets_ms: dict[Name, set[int]]) -> InputError:
    if idle := [str(name) for name, count in whole_hours.items() if not count]:
        cause = f"{', '.join(idle[:5])} measured no whole hour that is closed in that period"
    elif not set.intersection(*offsets_ms.values()):
        return InputError(
            "the hours of these sites begin at different minutes, since their time zones differ by part of an hour; "
            "give all sites of a balance one site.timezone"
        )
    else:
        cause = "there is no closed hour in that period which all these points have measured"
    return InputError(f"{cause}; check --from and --to")
