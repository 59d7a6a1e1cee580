"""Reading a table's column of uncertainties as U with k = 2, in the unit of its values.

A table may state them with another coverage factor or level of confidence, in another unit, or as relative ones.
"""

import re
from collections.abc import Sequence
from statistics import NormalDist

from ...common.errors import InputError
from ...common.numbers import parse_number
from ..importers.tables import Worksheet, common_unit_suffix, parse_stated_unit, parse_unit

_NUMBER = r"(\d(?:[.,]\d+)?)"
_K_PATTERN = (
    rf"(?i)(?:(?<![a-z])k ?[=:_]? ?|coverage factor\W*|erweiterungsfaktor\W*){_NUMBER}(?![\d%])"
    rf"|{_NUMBER}[ -]?(?:σ|sigma)"
)
_LEVEL_PATTERN = r"(?i)(?:p ?= ?)?(68|90|95|99)([.,]\d+)? ?%|(?<=u)_?(68|90|95|99)"
_STANDARD_PATTERN = r"(?i)standard|\bstd|(?<![a-z])u_?c\b|combined"
_RELATIVE_UNITS = {"%": 1e-2, "‰": 1e-3, "ppm": 1e-6, "rel": 1.0, "relative": 1.0}
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "c": 1e-2, "m": 1e-3, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "n": 1e-9}
# These two match a column's name after its punctuation was removed.
UNCERTAINTY_NAME_PATTERN = r"(standard|std|expanded|erweiterte)?(uc?|uncertainty|(mess)?unsicherheit)(68|90|95|99)?"
COVERAGE_SUFFIX_PATTERN = r"(k\d+|\d(σ|sigma))?"


def factors_to_k2(sheet: Worksheet, column: int) -> list[float]:
    """Return for each row the factor that converts its uncertainty to k = 2.

    The stated k comes from a column k, or else from the column's header, or else from the table's title. If none
    states it, it is 2.
    """
    header = _header_text(sheet, column)
    header_ks = _stated_coverage_factors(sheet, header)
    if not header_ks and re.search(_STANDARD_PATTERN, header):
        header_ks = {1.0}
    stated_ks = header_ks or _stated_coverage_factors(sheet, sheet.table.preamble, with_levels=False)
    if not stated_ks and re.search(r"(?i)standard[ -]?(uncertaint|(mess)?unsicherh)", sheet.table.preamble):
        stated_ks = {1.0}
    if len(stated_ks) > 1:
        raise InputError(
            f"{sheet.path}: states k as {' and '.join(f'{k:.3g}' for k in sorted(stated_ks))}; "
            f"write one in the header of {header.strip()}"
        )
    default_k = next(iter(stated_ks), 2)
    factors = []
    for line, k in zip(
        sheet.line_numbers, sheet.optional_numbers(sheet.find("k", "k|coveragefactork?|kfactor")), strict=True
    ):
        if k is not None and (not 0.5 <= k <= 15 or (header_ks and k not in header_ks)):
            raise sheet.line_error(line, f"k = {k:g} is no coverage factor, or not that of the header; correct it")
        factors.append(2 / (k or default_k))
    return factors


def _header_text(sheet: Worksheet, column: int) -> str:
    layout = sheet.table.layout
    return " ".join([layout.names[column], layout.units[column]])


def _stated_coverage_factors(sheet: Worksheet, text: str, with_levels: bool = True) -> set[float]:
    """Return the coverage factors that a text states, as k or σ, or failing that as levels of confidence."""
    factors = {
        parse_number(after_k or before_sigma, may_have_thousands=False)
        for after_k, before_sigma in re.findall(_K_PATTERN, text)
    }
    if 0 in factors:
        raise InputError(f"{sheet.path}: k = 0 is no coverage factor; correct it")
    levels = {
        int(percent or suffix) + parse_number("0" + fraction)
        for percent, fraction, suffix in re.findall(_LEVEL_PATTERN, text)
    }
    # 68 and 95 % are the usual words for k = 1 and 2.
    return factors or {
        {68: 1, 95: 2}.get(int(level)) or NormalDist().inv_cdf(0.5 + level / 200) for level in levels if with_levels
    }


def column_unit(sheet: Worksheet, column: int) -> str:
    """Return a column's unit as it is spelt in its header or its cells, or "" if it has none."""
    table = sheet.table
    name, unit_row = (
        re.sub(f"{_K_PATTERN}|{_LEVEL_PATTERN[4:]}", "", text)
        for text in (table.layout.names[column], table.layout.units[column])
    )
    spellings = [
        *re.findall(r"[\[(]([^\])]*)[\])]", name),
        unit_row,
        common_unit_suffix(row[column] for row in table.head),
    ]
    texts = (re.sub(r"^[\s,;\[(]+|[\s,;\])]+$|^in ", "", text) for text in spellings)
    return next((text for text in texts if text.strip("-")), str(parse_stated_unit(name, []).unit or ""))


def relative_unit_size(unit: str) -> float | None:
    """Return the share of the value that one of this unit stands for, as 0.01 for %.

    Return None if it is not relative.
    """
    if not unit:
        return None
    bare_unit = re.sub(r"\s*(of (value|reading)|rel\.?|v\. ?m\.?w?\.?)$|^rel\.? ", "", unit.lower())
    return _RELATIVE_UNITS.get(bare_unit or "rel")


def conversion_factor(unit: str, target: str, is_difference: bool = True) -> float | None:
    """Return the factor from `unit` to `target`, or None if there is none.

    A number without a unit is taken to have the other's. Units with different zeros, such as °C and K, convert only
    for a difference.
    """
    if not (unit and target) or unit.replace(" ", "") == target.replace(" ", ""):
        return 1.0
    for from_name, from_prefix in _prefix_readings(unit):
        for to_name, to_prefix in _prefix_readings(target):
            from_unit, to_unit = parse_unit(from_name), parse_unit(to_name)
            if from_unit and to_unit and from_unit.quantity == to_unit.quantity != "other":
                if not is_difference and from_unit.offset != to_unit.offset:
                    return None
                return from_prefix * from_unit.scale / (to_prefix * to_unit.scale)
            if from_name == to_name:
                return from_prefix / to_prefix
    return None


def _prefix_readings(unit: str) -> Sequence[tuple[str, float]]:
    """Return the ways to read a unit, each with its prefix's size: as it is, and then without its prefix.

    A unit in mW is not read as it is, since only the case tells it from MW.
    """
    readings = [
        (unit.removeprefix(prefix), size)
        for prefix, size in _PREFIXES.items()
        if unit.startswith(prefix) and unit != prefix
    ]
    return readings[1:] if unit.startswith("mW") else readings


def read_u95_column(sheet: Worksheet, column: int, target: str, values: Sequence[float | None]) -> list[float | None]:
    """Return a column's uncertainties at k = 2, as absolute numbers in the unit `target`."""
    unit = column_unit(sheet, column)
    share = relative_unit_size(unit) if unit != target else None
    scale = share or conversion_factor(unit, target)
    if scale is None:
        raise InputError(
            f"{sheet.path}: the values are in {target}, and {sheet.table.label(column)} is in {unit}; "
            "give both in one unit"
        )
    return [
        None if u is None else u * factor * scale * (abs(value or 0) if share else 1)
        for u, factor, value in zip(sheet.optional_numbers(column), factors_to_k2(sheet, column), values, strict=True)
    ]
