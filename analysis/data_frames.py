"""Taking a data frame of polars or pandas as a source. pandas is not imported, and pyarrow is not needed."""

from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from ..config import canonical_zone_name


def as_polars_frame(source: Any) -> pl.DataFrame | None:
    """Return a data frame as polars has it, or None if the source is no data frame."""
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return source.lazy().collect()
    if not (hasattr(source, "reset_index") and hasattr(source, "columns")):
        return None
    index = source.index
    if index.dtype.kind in "Mm" and index.name is None:
        source = source.rename_axis("time" if "time" not in source.columns else "index")
    names = source.index.names
    has_own_index = any(name is not None and name not in source.columns for name in names)
    columns = (source.reset_index() if has_own_index else source).items()
    return pl.DataFrame([_as_polars_column(str(name), column) for name, column in columns])


def _as_polars_column(name: str, column: Any) -> pl.Series:
    kind = column.dtype.kind
    if kind == "M":
        times = pl.Series(name, np.asarray(column, "datetime64[us]"))
        if (zone := getattr(column.dtype, "tz", None)) is None:
            return times
        return times.dt.replace_time_zone("UTC").dt.convert_time_zone(_known_zone(str(zone)) or "UTC")
    if kind == "m":
        return pl.Series(name, np.asarray(column, "timedelta64[us]"))
    if kind in "iu" and not column.hasnans:
        return pl.Series(name, np.asarray(column, np.int64))
    if kind in "fiu":
        return pl.Series(name, column.to_numpy(float, na_value=np.nan), nan_to_null=True)
    texts = [None if is_missing else str(value) for value, is_missing in zip(column, column.isna(), strict=True)]
    return pl.Series(name, texts, pl.String)


def _known_zone(name: str) -> str | None:
    with suppress(ValueError):
        return canonical_zone_name(name)
    return None


def frame_zone(frame: pl.DataFrame) -> str | None:
    """Return the time zone of the first column of times that has one."""
    zones = (dtype.time_zone for dtype in frame.dtypes if isinstance(dtype, pl.Datetime) and dtype.time_zone)
    return _known_zone(next(zones, ""))
