"""Parse dates and times of day that are written as text, in any usual spelling.

The functions work on whole columns. A date's three fields are called a, b and c, since their order (one of
`DATE_ORDERS`) is often known only later. header.py has a narrower pattern of its own, with which it finds the first
row of data.
"""

import re

import polars as pl

DATE_ORDERS = ("ymd", "dmy", "mdy")
_MONTH_NAME = r"[[:alpha:]ä]{3,9}"
_DATE = rf"(?P<a>\d{{1,4}}|{_MONTH_NAME})(?P<mark>[./ -])\s*(?P<b>\d{{1,2}}|{_MONTH_NAME})[./, -]+(?P<c>\d{{1,4}})\.?"
WEEKDAY_PATTERN = r"(?:(?:mon?|tue?|wed?|thu?|fri?|sat?|sun?|di|mi|do|so|[a-z]{3,6}(?:day|tag)|mittwoch)\.?,? )?"
_TIME_OF_DAY = r"(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d))?"
# What may follow the seconds: a fraction, AM or PM, and a zone's name or offset.
_TAIL = (
    r"(?:[.,:](?P<fraction>\d+))?\s*(?:(?P<half>[ap])\.?\s?m\.?)?\s*(?:uhr)?\s*(?P<zone>z|utc|me?s?z|msk|[a-z]{2,3}t)?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?:\s*[(\[].*|\s+[a-z]{3,4})?)?\s*$"
)
_DATETIME = rf"(?i)^\s*{WEEKDAY_PATTERN}{_DATE}(?:[T ,_-]+{_TIME_OF_DAY}{_TAIL}|\s*$)"

# CST and IST each name several zones, so they are not among these.
ZONE_OFFSETS_H = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
ZONE_OFFSETS_H |= {"eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
ZONE_OFFSETS_H |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# Rarer spellings, and how to rewrite each so that `_DATETIME` matches it.
_REWRITES = {
    # Thu Jan 15 08:00:00 2026
    r"^\s*(?:\w{3} )?(\w{3}) +(\d\d?) (\d\d:\d\d:\d\d(?: [A-Z]{3,4})?) (\d{4})\s*$": "${1} ${2} ${4} ${3}",
    # 08:00 15.01.2026
    r"^\s*(\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?),? +(\d+[./-]\w+[./-]\d+)\s*$": "${2} ${1}",
    # 2026年1月15日 08:00, and 2026. 01. 15. 08:00
    r"^\s*(\d{4})(?:年|\. )(\d\d?)(?:月|\. )(\d\d?)(?:日|\.) ?": "${1}-${2}-${3} ",
    # 20260115 0800
    r"^\s*((?:19|20)\d\d)(\d\d)(\d\d)[ T_-](\d\d):?(\d\d)": "${1}-${2}-${3} ${4}:${5}",
    # DT#2026-01-15-08:00:00, and 2026-01-15_08-00-00
    r"^(?:DT#)?(\d{4}-\d\d-\d\d)[ _T-](\d\d)[:-](\d\d)[:-](\d\d)": "${1} ${2}:${3}:${4}",
    # 15JAN2026:08:00:00
    r"^(\d\d)([A-Za-z]{3})(\d{4})[: ]": "${1} ${2} ${3} ",
    # 2026-01-15 08:0000, which is what the rule for 20260115 080000 leaves
    r"^(\S+ \d\d:\d\d)(\d\d)": "${1}:${2}",
}
_ENGLISH_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTHS = {name: number for number, name in enumerate(_ENGLISH_MONTHS, 1)} | {"jän": 1, "mär": 3, "mrz": 3}
_MONTHS |= {"mai": 5, "okt": 10, "dez": 12, "maj": 5, "mei": 5, "mrt": 3, "des": 12}
_FIXED_WIDTH = re.compile(r"(?:\d{4}([./-])\d\d\1\d\d|\d\d([./-])\d\d\2\d{4})([ T])\d\d:\d\d:\d\d")


def possible_date_orders(cell: str) -> list[str]:
    """Return the orders of year, month and day that the spelling of this one cell allows."""
    date = re.match(rf"(?i)\s*{WEEKDAY_PATTERN}(\w+)([./ -])\s*(\w+)[./, -]+(\d+)", _respell(pl.Series([cell]))[0])
    if not date:
        return ["ymd"]
    first, separator, second, third = date.groups()
    if first.isdecimal() and len(first) == 4:
        return ["ymd"]
    if not first.isdecimal():
        return ["mdy"]
    if not second.isdecimal() or separator == ".":
        return ["dmy"]
    return ["dmy", "mdy"] if len(third) == 4 else list(DATE_ORDERS)


def split_datetimes(cells: pl.Series) -> pl.DataFrame:
    """Split each cell into the named groups of `_DATETIME`, which are null where a cell is no date."""
    parts = cells.str.extract_groups(_DATETIME).struct.unnest()
    if parts["a"].null_count() > cells.null_count():
        parts = _respell(cells).str.extract_groups(_DATETIME).struct.unnest()
    return parts


def _respell(cells: pl.Series) -> pl.Series:
    for pattern, spelling in _REWRITES.items():
        cells = cells.str.replace(pattern, spelling)
    return cells


def parse_datetimes(cells: pl.Series, order: str) -> pl.DataFrame:
    """Parse cells whose dates are in this order of year, month and day.

    The result has the columns `clock_ms`, the time as written, and `offset_ms`, its distance from UTC where that is
    written too.
    """
    times = _parse_fixed_width(cells, order)
    failed = (times["clock_ms"].is_null() & cells.is_not_null()).arg_true()
    if not len(failed):
        return times
    retried = _parse_any_spelling(cells[failed], order)
    return pl.DataFrame([times[name].scatter(failed, retried[name]) for name in times.columns])


def _parse_fixed_width(cells: pl.Series, order: str) -> pl.DataFrame:
    """Parse the fixed-width spelling that large logs have, ten times as fast. Other cells come out null."""
    shape = _FIXED_WIDTH.match(cells[len(cells) // 2] or "")
    if not shape or bool(shape[1]) != (order == "ymd"):
        nulls = pl.repeat(None, len(cells), dtype=pl.Int64, eager=True)
        return pl.DataFrame({"clock_ms": nulls, "offset_ms": nulls.clone()})
    pattern = (shape[1] or shape[2]).join({"y": "%Y", "m": "%m", "d": "%d"}[part] for part in order)
    pattern += f"{shape[3]}%H:%M:%S"
    # What follows the seconds takes few values, so each is parsed once. A single value becomes part of the pattern.
    distinct_tails = cells.gather_every(len(cells) // 50 + 1).str.slice(19).drop_nulls().unique()
    if len(distinct_tails) == 1 and "%" not in distinct_tails[0]:
        clock = cells.str.to_datetime(pattern + distinct_tails[0], time_unit="ms", strict=False, cache=False)
        fraction_ms, offset_ms = (values.new_from_index(0, len(cells)) for values in _parse_tails(distinct_tails))
    else:
        clock = cells.str.head(19).str.to_datetime(pattern, time_unit="ms", strict=False, cache=False)
        tails = cells.str.slice(19)
        distinct_tails = tails.unique().drop_nulls()
        fraction_ms, offset_ms = (
            tails.replace_strict(distinct_tails, values, default=None) for values in _parse_tails(distinct_tails)
        )
    clock_ms = clock.cast(pl.Int64) + fraction_ms
    # polars takes a year of two digits literally. Such cells are left to the general parser.
    is_ancient = clock_ms < -(10**12)
    clock_ms = clock_ms.set(is_ancient, None) if is_ancient.any() else clock_ms
    return pl.DataFrame({"clock_ms": clock_ms, "offset_ms": offset_ms.cast(pl.Int64)})


def _parse_tails(tails: pl.Series) -> pl.DataFrame:
    """Return `fraction_ms` and `offset_ms` for each text that follows the seconds."""
    if tails.to_list() in ([""], ["Z"]):
        return pl.DataFrame({"fraction_ms": [0], "offset_ms": pl.Series([0 if tails[0] else None], dtype=pl.Int64)})
    return (
        tails.str.extract_groups(f"(?i)^(?P<all>){_TAIL}")
        .struct.unnest()
        .select(
            fraction_ms=pl.when(pl.col("all").is_not_null() & pl.col("half").is_null()).then(_fraction_ms()),
            offset_ms=_offset_ms(),
        )
    )


def _parse_any_spelling(cells: pl.Series, order: str) -> pl.DataFrame:
    parts = split_datetimes(cells)
    field = dict(zip(order, "abc", strict=True))
    year = _integer_field(field["y"])
    month_name = pl.col(field["m"]).str.to_lowercase().str.head(3)
    digits = pl.col(field["y"]).str.len_chars()
    year = pl.when(digits == 4).then(year).when(digits == 2).then(year + pl.when(year < 70).then(2000).otherwise(1900))
    month = _integer_field(field["m"]).fill_null(
        month_name.replace_strict(_MONTHS, default=None, return_dtype=pl.Int64)
    )
    day = pl.format("{}-{}-{}", year, month, _integer_field(field["d"])).str.to_date("%Y-%m-%d", strict=False)

    hour, minute, second = (_integer_field(name).fill_null(0) for name in ("hour", "minute", "second"))
    am_or_pm = pl.col("half").str.to_lowercase()
    is_valid = (minute < 60) & (second <= 60) & (hour * 3600 + minute * 60 + second <= 86_400)
    hour = pl.when(am_or_pm.is_null() | (hour > 12)).then(hour).otherwise(hour % 12 + 12 * (am_or_pm == "p"))
    clock_ms = day.cast(pl.Int64) * 86_400_000 + ((hour * 60 + minute) * 60 + second) * 1000 + _fraction_ms()
    return parts.select(clock_ms=pl.when(is_valid).then(clock_ms), offset_ms=_offset_ms())


def _integer_field(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Int64, strict=False)


def _fraction_ms() -> pl.Expr:
    return pl.col("fraction").str.pad_end(3, "0").str.head(3).cast(pl.Int64, strict=False).fill_null(0)


def _offset_ms() -> pl.Expr:
    """Return the distance from UTC. An offset in digits takes precedence over a zone's name."""
    named_min = (
        pl.col("zone").str.to_lowercase().replace_strict(ZONE_OFFSETS_H, default=None, return_dtype=pl.Int64) * 60
    )
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    written_min = (_integer_field("hours") * 60 + _integer_field("minutes").fill_null(0)) * sign
    return written_min.fill_null(named_min) * 60_000
