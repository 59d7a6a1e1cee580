"""All the series of a campaign. A column that goes on from file to file is one series."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from ....common.errors import InputError
from ....common.toml_files import choices
from ....config import HOUR_MS
from ....models.spec import Floats
from ..tables import GARBLED, ORDERS, Campaign, NoTable, Scale, Table, listed, matching, open_table, plain
from .doubts import Candidate
from .log_file import LogFile
from .names import Meaning, meaning, name_words
from .options import LogOptions
from .part import Part
from .questions import Question
from .vocabulary import GENERIC

# A first look takes this many rows of a file, or of all files together.
_FIRST_ROWS, _ALL_FIRST_ROWS, _FEWEST_FIRST_ROWS = 10_000, 100_000, 100


@dataclass(eq=False)
class Series:
    name: str
    parts: list[Part]  # in the order of time
    meaning: Meaning

    @property
    def unit(self) -> Scale | None:
        return next((part.stated.unit for part in self.parts if part.stated.unit), None)

    @cached_property
    def sample(self) -> tuple[Floats, Floats]:
        """Times and values of the first look, in order, and in `unit`. Times are NaN while the clock is in doubt."""
        unit = self.unit
        time_ms = np.concatenate([part.time_ms for part in self.parts])
        values = np.concatenate([_converted(part, unit) for part in self.parts])
        kept = np.flatnonzero((np.abs(values) < 1e15) & (np.isfinite(time_ms) | ~np.isfinite(time_ms).any()))
        kept = kept[np.argsort(time_ms[kept], kind="stable")]
        return time_ms[kept], values[kept]

    @property
    def values(self) -> Floats:
        return self.sample[1]

    @property
    def extent(self) -> str:
        return f"{self.values.min():.6g} to {self.values.max():.6g}" if len(self.values) else "empty at first"


def candidates(series: list[Series]) -> tuple[Candidate, ...]:
    """Each with its column's number, the words that tell its circuit from the others', its unit and its range."""
    common = frozenset.intersection(*(one.meaning.unknown for one in series)) if series else frozenset()
    circuits = [[*sorted(one.meaning.circuits), *sorted(one.meaning.unknown - common)] for one in series]
    found = []
    for one, words in zip(series, circuits, strict=True):
        details = [str(one.unit or "no unit"), one.extent]
        if any(circuits):
            details.insert(0, f"circuit {' '.join(words)[:40]}" if words else "")
        if len(one.parts) == 1 and not one.parts[0].where:
            details.insert(0, f"column {one.parts[0].column + 1}")
        found.append(Candidate(one.name, tuple(details)))
    return tuple(found)


def _converted(part: Part, unit: Scale | None) -> Floats:
    own = part.stated.unit
    with np.errstate(all="ignore"):
        return (
            (part.values * own.scale + (own.offset - unit.offset)) / unit.scale
            if own and unit and own != unit
            else part.values
        )


class Catalogue:
    def __init__(self, campaign: Campaign, options: LogOptions, zone: str) -> None:
        self.files: list[LogFile] = []
        self.warnings: list[str] = []
        refusals = []
        for file in campaign.files:
            try:
                self.files.append(
                    LogFile(open_table(file, options.sheet, options.decimal, options.encoding), options, zone)
                )
            except NoTable as error:
                # A folder may hold a note or an empty day. A log that is damaged or needs a flag must not slip by.
                if file.path in campaign.named:
                    raise
                refusals.append(error)
                self.warnings.append(f"{file.path} holds no table, and is left out")
            if len(campaign.files) > 1 and self.files:
                self.files[-1].table.rest()
        if not self.files:
            raise refusals[0]
        self.questions = self._share_date_order()
        row_count = max(min(_FIRST_ROWS, _ALL_FIRST_ROWS // len(self.files)), _FEWEST_FIRST_ROWS)
        self.parts: list[Part] = []
        for file in self.files:
            self.parts += file.parts(row_count)
            if len(self.files) > 1:
                file.table.rest()
        if all(file.misfit for file in self.files):
            self.questions += [file.misfit for file in self.files if file.misfit]
        for flag, name in (*(("--time", name) for name in options.time), ("--meter-column", options.meter_column)):
            if name and not any(file.table.columns_called(name) for file in self.files):
                raise InputError(
                    f"{self.files[0].table.path}: has no column {name}; check {flag}: {self.files[0].table.listing()}"
                )

    def _share_date_order(self) -> list[Question]:
        """A file of one day may not show its order. Another file does, or the way in which they follow each other."""
        clocks = [clock for file in self.files for clock in file.timestamps.values()]
        if not (unsure := [clock for clock in clocks if clock.orders]):
            return []
        fitting = {
            clock.spelling
            for clock in clocks
            if clock.shows_order and clock.spelling in ORDERS and clock.is_like(unsure[0])
        }
        fitting = fitting or {
            order for order in unsure[0].orders if _follow_on([clock.orders.get(order) for clock in unsure])
        }
        if len(fitting) != 1 or not all(fitting <= clock.orders.keys() for clock in unsure):
            return [unsure[0].order_question()]
        for clock in unsure:
            (clock.spelling,) = fitting
        return []

    @cached_property
    def meters(self) -> list[str]:
        """Those that each have a series of the same name. One device for the flow and one for the rest are no two."""
        filled = [part for part in self.parts if part.meter and np.isfinite(part.values).any()]
        filled = [part for part in filled if part.meaning.role in ("flow", "supply", "return")] or filled
        by_name: dict[str, dict[str, None]] = {}
        for part in filled:
            by_name.setdefault(plain(part.stated.name), {})[part.meter] = None
        return list({meter: None for meters in by_name.values() if len(meters) > 1 for meter in meters})

    def series(self, meters: Sequence[str] = ()) -> list[Series]:
        """Those of these meters, and those that belong to none."""
        parts = [part for part in self.parts if part.meter in meters or part.meter not in self.meters]
        parts = [part for part in parts if not part.where or np.isfinite(part.values).any()]
        groups: dict[object, list[Part]] = {}
        for key, part in zip(_keys(parts), parts, strict=True):
            groups.setdefault(key, []).append(part)
        stems = _stems([file.table for file in self.files])
        found = [one for own in groups.values() for one in self._joined(own, stems)]
        counts = Counter(one.name for one in found)
        for one in found:
            if counts[one.name] > 1:
                first = one.parts[0]
                one.name = f"{stems[first.table]}:{first.column + 1}" if len(self.files) > 1 else str(first.column + 1)
        return found

    def _joined(self, parts: list[Part], stems: dict[Table, str]) -> list[Series]:
        """Parts of one name are one series, unless they clash. A lone "value" is named after its file."""
        parts = sorted(parts, key=_start_ms)
        is_generic = name_words(parts[0].stated.name) in GENERIC and len(self.files) > 1
        if any(_clash(one, two) for one, two in pairwise(parts)) or (is_generic and len(parts) == 1):
            return [_of_one_file(part, stems[part.table], is_generic) for part in parts]
        with_unit = next((part for part in parts if part.stated.unit), parts[0])
        return [Series(parts[0].label, parts, with_unit.meaning)]

    def listing(self, series: list[Series]) -> str:
        if len(self.files) == 1 and all(part.label == part.table.label(part.column) for part in self.parts):
            return self.files[0].table.column_list()
        return f"the series are {listed([one.name for one in series])}"

    @property
    def is_garbled(self) -> bool:
        return any(file.table.is_garbled for file in self.files)

    def find(self, series: list[Series], wanted: str, flag: str) -> Series:
        """By name or number, with FILE: before it if need be. A|B joins two, and * stands for any text."""
        if len(found := _matches(series, wanted)) > 1:
            names = " or ".join(one.name for one in found)
            raise InputError(f"{self.files[0].table.path}: several columns fit {wanted}; give {flag} {names}")
        if not found:
            for name in wanted.split("|"):
                own = _matches(series, name) or [
                    one for one in series if fnmatchcase(one.name.casefold(), name.casefold().replace("[", "[[]"))
                ]
                if not own:
                    raise self._no_column(series, name, flag)
                found += own
        if len(found) == 1:
            return found[0]
        parts = sorted({part: None for one in found for part in one.parts}, key=_start_ms)
        return Series(wanted, parts, parts[0].meaning)

    def _no_column(self, series: list[Series], name: str, flag: str) -> InputError:
        table = self.files[0].table
        names = [one.name for one in series]
        remedies = [f"check {flag}: {self.listing(series)}"]
        if self.is_garbled:
            remedies.append(GARBLED)
        if not table.is_garbled and get_close_matches(name.lower(), [one.lower() for one in names]):
            remedies.append(choices(name, names))
        return InputError(f"{table.path}: has no column {name}; {'; '.join(remedies)}")


def _start_ms(part: Part) -> float:
    return float(np.nanmin(part.time_ms, initial=np.inf))


def _matches(series: list[Series], wanted: str) -> list[Series]:
    if "*" in wanted or "|" in wanted:
        return [one for one in series if one.name == wanted]
    if places := matching(wanted, [one.name for one in series]):
        return [series[place] for place in places]
    stem, _, name = wanted.rpartition(":")
    owners = {part: one for one in series for part in one.parts}
    parts = [part for part in owners if not stem or stem in (part.table.path.stem, part.table.path.name)]
    return list(dict.fromkeys(owners[part] for part in _parts_called(name, parts)))


def _parts_called(name: str, parts: list[Part]) -> list[Part]:
    """By the label, the name without its unit, the column's number, or the last word of one such as sensor.flow."""
    places = matching(name, [part.label for part in parts]) or matching(name, [part.stated.name for part in parts])
    if places:
        return [parts[place] for place in places]
    return [part for part in parts if name in (str(part.column + 1), part.label.rpartition(".")[2])]


def _follow_on(spans_ms: list[tuple[int, int] | None]) -> bool:
    known = sorted(span for span in spans_ms if span)
    return any(
        0 < two[0] - one[1] <= HOUR_MS and one[1] // (24 * HOUR_MS) != two[0] // (24 * HOUR_MS)
        for one, two in pairwise(known)
    )


def _keys(parts: list[Part]) -> list[object]:
    """What is the same for a series in every file: its role, or else its name with or without the unit."""
    options = [_possible_keys(part) for part in parts]
    counts = Counter((part.table, part.meter, key) for part, keys in zip(parts, options, strict=True) for key in keys)
    shared = {key for (_, _, key), count in counts.items() if count > 1}
    return [next(key for key in keys if key not in shared) for keys in options]


def _possible_keys(part: Part) -> list[object]:
    """From the widest to the narrowest."""
    role = part.meaning.role
    keys: list[object] = [(plain(part.stated.name), role), (part.label,), (part.label, part.column, part.where)]
    return [role, *keys] if part.meaning.is_whole and role in ("flow", "supply", "return") else keys


def _clash(one: Part, two: Part) -> bool:
    """Whether they tell of the same time, and differently. Exports that overlap agree."""
    kept, others = (np.isfinite(part.time_ms + part.values) for part in (one, two))
    if not (kept.any() and others.any()):
        return False
    time_ms = two.time_ms[others]
    within = (time_ms > one.time_ms[kept].min()) & (time_ms < one.time_ms[kept].max())
    if within.sum() < min(max(len(time_ms) / 2 - 1, 1), 20):
        return False
    _, here, there = np.intersect1d(one.time_ms[kept], time_ms[within], return_indices=True)
    same = np.isclose(one.values[kept][here], _converted(two, one.stated.unit)[others][within][there], rtol=1e-3)
    return same.sum() < 0.8 * within.sum()


def _stems(tables: list[Table]) -> dict[Table, str]:
    counts = Counter(table.path.stem for table in tables)
    return {
        table: table.path.stem if counts[table.path.stem] == 1 else str(Path(*table.path.parts[-2:]))
        for table in tables
    }


def _of_one_file(part: Part, stem: str, is_generic: bool) -> Series:
    """The file's name tells it from others, and says what a column called "value" is."""
    if is_generic:
        return Series(f"{stem}:{part.label}", [part], meaning(stem, part.stated.unit and part.stated.unit.quantity))
    return Series(f"{stem}:{part.label}", [part], part.meaning._replace(unknown=part.meaning.unknown | {stem}))
