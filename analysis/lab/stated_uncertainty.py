"""A table's column of uncertainties as U with k = 2, in the unit of its values, whatever it states itself."""

import re
from collections.abc import Sequence
from statistics import NormalDist

from ...common.errors import InputError
from ..importers.tables import Worksheet, cell_unit, read_unit, stated_in

_NUMBER = r"(\d(?:[.,]\d+)?)"
_K = (
    rf"(?i)(?:(?<![a-z])k ?[=:_]? ?|coverage factor\W*|erweiterungsfaktor\W*){_NUMBER}(?![\d%])"
    rf"|{_NUMBER}[ -]?(?:σ|sigma)"
)
_LEVEL = r"(?i)(?:p ?= ?)?(68|90|95|99)([.,]\d+)? ?%|(?<=u)_?(68|90|95|99)"
_STANDARD = r"(?i)standard|\bstd|(?<![a-z])u_?c\b|combined"
_RELATIVE = {"%": 1e-2, "‰": 1e-3, "ppm": 1e-6, "rel": 1.0, "relative": 1.0}
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "c": 1e-2, "m": 1e-3, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "n": 1e-9}
# Of a name without its punctuation.
NAME = r"(standard|std|expanded|erweiterte)?(uc?|uncertainty|(mess)?unsicherheit)(68|90|95|99)?"
COVERAGE = r"(k\d+|\d(σ|sigma))?"


def to_k2(sheet: Worksheet, column: int) -> list[float]:
    """For each row the factor that gives k = 2, by a column k, the column's own header, or the title."""
    header = _header(sheet, column)
    own = _coverages(sheet, header) or ({1.0} if re.search(_STANDARD, header) else set())
    said = own or _coverages(sheet, sheet.table.preamble, with_levels=False)
    said = said or (
        {1.0} if re.search(r"(?i)standard[ -]?(uncertaint|(mess)?unsicherh)", sheet.table.preamble) else said
    )
    if len(said) > 1:
        raise InputError(
            f"{sheet.path}: states k as {' and '.join(f'{k:.3g}' for k in sorted(said))}; "
            f"write one in the header of {header.strip()}"
        )
    factors = []
    for line, k in zip(sheet.lines, sheet.optional_numbers(sheet.find("k", "k|coveragefactork?|kfactor")), strict=True):
        if k is not None and (not 0.5 <= k <= 15 or (own and k not in own)):
            raise sheet.refusal(line, f"k = {k:g} is no coverage factor, or not that of the header; correct it")
        factors.append(2 / (k or next(iter(said), 2)))
    return factors


def _header(sheet: Worksheet, column: int) -> str:
    layout = sheet.table.layout
    return " ".join([layout.names[column], layout.units[column]])


def _coverages(sheet: Worksheet, text: str, with_levels: bool = True) -> set[float]:
    found = {float((one or two).replace(",", ".")) for one, two in re.findall(_K, text)}
    if 0 in found:
        raise InputError(f"{sheet.path}: k = 0 is no coverage factor; correct it")
    levels = {int(one or two) + float("0" + part.replace(",", ".")) for one, part, two in re.findall(_LEVEL, text)}
    # 68 and 95 % are the usual words for k = 1 and 2.
    return found or {
        {68: 1, 95: 2}.get(int(level)) or NormalDist().inv_cdf(0.5 + level / 200) for level in levels if with_levels
    }


def unit_of(sheet: Worksheet, column: int) -> str:
    """As it is spelt; "" for none."""
    table = sheet.table
    name, below = (
        re.sub(f"{_K}|{_LEVEL[4:]}", "", text) for text in (table.layout.names[column], table.layout.units[column])
    )
    places = [*re.findall(r"[\[(]([^\])]*)[\])]", name), below, cell_unit(row[column] for row in table.head)]
    texts = (re.sub(r"^[\s,;\[(]+|[\s,;\])]+$|^in ", "", text) for text in places)
    return next((text for text in texts if text.strip("-")), str(stated_in(name, []).unit or ""))


def relative_size(unit: str) -> float | None:
    """What share of the value a U of 1 is, if it is relative."""
    return (
        _RELATIVE.get(re.sub(r"\s*(of (value|reading)|rel\.?|v\. ?m\.?w?\.?)$|^rel\.? ", "", unit.lower()) or "rel")
        if unit
        else None
    )


def conversion(unit: str, target: str, is_difference: bool = True) -> float | None:
    """From one unit to the other; None if they cannot be compared. Without a unit, a number has the other's."""
    if not (unit and target) or unit.replace(" ", "") == target.replace(" ", ""):
        return 1.0
    for own, own_size in _prefixed(unit):
        for other, other_size in _prefixed(target):
            one, two = read_unit(own), read_unit(other)
            if one and two and one.quantity == two.quantity != "other":
                return (
                    own_size * one.scale / (other_size * two.scale)
                    if is_difference or one.offset == two.offset
                    else None
                )
            if own == other:
                return own_size / other_size
    return None


def _prefixed(unit: str) -> Sequence[tuple[str, float]]:
    """The unit as it is, and then without its prefix. Only its case tells mW from MW."""
    found = [
        (unit.removeprefix(prefix), size)
        for prefix, size in _PREFIXES.items()
        if unit.startswith(prefix) and unit != prefix
    ]
    return found[1:] if unit.startswith("mW") else found


def in_unit_of(sheet: Worksheet, column: int, target: str, values: Sequence[float | None]) -> list[float | None]:
    """The column's uncertainties with k = 2, as absolute numbers in the unit `target`."""
    unit = unit_of(sheet, column)
    share = relative_size(unit) if unit != target else None
    if (scale := share or conversion(unit, target)) is None:
        raise InputError(
            f"{sheet.path}: the values are in {target}, and {sheet.table.label(column)} is in {unit}; "
            "give both in one unit"
        )
    return [
        None if u is None else u * factor * scale * (abs(value or 0) if share else 1)
        for u, factor, value in zip(sheet.optional_numbers(column), to_k2(sheet, column), values, strict=True)
    ]
