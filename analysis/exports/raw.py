"""The raw export: every reading with the settings and the starting state, so that it can be replayed anywhere.

A JSON header (the first line of a CSV file, the metadata of a Parquet file) holds the setups, the points and their
discontinuities. A row has its setup's number, and for each channel the columns N.CHANNEL and N.CHANNEL.fault, where N
is the device's position in that setup.
"""

import csv
import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from ...common.errors import InputError
from ...common.files import atomic_write
from ...config import PointSetup, Site, Window, setup_from_json, setup_to_json
from ...models import State, Totals
from ...models.meter import BATCH_SAMPLES
from ...storage.ledger import SettingsBasis
from ...storage.store import Discontinuity, Segment, TimedTotals, read_discontinuities, setups_between
from ..importers.tables import InputFile, TextFile, open_table, read_magic_bytes
from ..recordings import Recording, StoreRecording, Track, select_points, with_site_settings
from .tabular import write_parquet

RAW_EXPORT_MARKER = "heatclamp raw export"
FORMAT_VERSION = 4
_KEY_COLUMNS = {
    "time": pl.Datetime("ms", "UTC"),
    "point": pl.String,
    "setup": pl.Int64,
    "steady_ms": pl.Int64,
    "restart": pl.UInt8,
    "doubtful": pl.UInt8,
}
_MAX_HEADER_BYTES = 2**28
_TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%.3fZ"


def _columns_by_field(setup: PointSetup) -> dict[str, str]:
    """Map each field of a setup's records to its column in the export."""
    devices = enumerate(setup.fields.items(), 1)
    return {f"{device}.{name}": f"{position}.{name}" for position, (device, names) in devices for name in names}


def write_raw_export(
    source: StoreRecording, point: str | None, window: Window, path: Path | None, on_progress: Callable[[], None]
) -> int:
    """Write a raw export as Parquet if the name asks for that, and else as CSV. Return the number of its rows."""
    header, frames = _header_and_rows(source, point, window, on_progress)
    if path is None:
        return _write_csv(header, frames, sys.stdout.buffer)
    if path.suffix.lower() in (".parquet", ".pq"):
        return write_parquet(frames, path, {RAW_EXPORT_MARKER: header})
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        return _write_csv(header, frames, file)


def _write_csv(header: str, frames: Iterator[pl.DataFrame], file: BinaryIO) -> int:
    # The header is one quoted cell, and a name gets a leading apostrophe, so that a spreadsheet finds no formula.
    file.write(b'"# %s %s"\n' % (RAW_EXPORT_MARKER.encode(), header.replace('"', '""').encode()))
    count = 0
    for index, frame in enumerate(frames):
        escaped = frame.with_columns(pl.col("point").str.replace(r"^([=+\-@'])", "'$1"))
        file.write(escaped.write_csv(include_header=not index, datetime_format=_TIME_FORMAT).encode())
        count += len(frame)
    return count


def _header_and_rows(
    source: StoreRecording, point: str | None, window: Window, on_progress: Callable[[], None]
) -> tuple[str, Iterator[pl.DataFrame]]:
    """Return the header of a raw export, and the rows of every hour that the window touches."""
    tracks = list(source.tracks(point, window))
    setups = list(
        dict.fromkeys(setup for track in tracks for _, _, setup in setups_between(source.store, track.name, *Window()))
    )
    numbers = {setup: number for number, setup in enumerate(setups)}
    schema: dict[str, Any] = dict(_KEY_COLUMNS)
    for column in (column for setup in setups for column in _columns_by_field(setup).values()):
        schema |= {column: pl.Float64, f"{column}.fault": pl.UInt8}
    points = {
        track.name: {
            "site": track.site,
            "timezone": track.timezone,
            "window": track.window,
            "state": track.state.as_dict(),
            "settled_ms": track.initial_totals and track.initial_totals.time_ms,
            "totals": track.stored_totals and vars(track.stored_totals),
            "goes_back": track.has_clock_fallback,
            "joints": {
                at_ms: discontinuity.as_json()
                for at_ms, discontinuity in read_discontinuities(source.store, track.name).items()
            },
        }
        for track in tracks
    }
    header = {
        "format": FORMAT_VERSION,
        "points": points,
        "setups": [json.loads(setup_to_json(setup)) for setup in setups],
    }
    sites = (site for track in tracks for site in source.sites_within(track.window, track.name))
    header |= {"sites": list(dict.fromkeys(sites)), "offset_ms": source.offset_ms}

    def frames() -> Iterator[pl.DataFrame]:
        yield pl.DataFrame(schema=schema)
        for track in tracks:
            for segment in track.batches:
                assert isinstance(segment, Segment)
                on_progress()
                data = {"time": segment.time_ms, "steady_ms": segment.steady_ms}
                data["restart"] = (np.arange(len(segment.time_ms)) == 0) * int(segment.restart)
                data["doubtful"] = np.full(len(segment.time_ms), int(segment.doubtful))
                for name, column in _columns_by_field(segment.setup).items():
                    data |= {
                        column: segment.records[name]["raw"].copy(),
                        f"{column}.fault": segment.records[name]["fault"].copy(),
                    }
                frame = pl.DataFrame(data).with_columns(point=pl.lit(track.name), setup=numbers[segment.setup])
                yield frame.select(
                    (pl.col(name) if name in frame else pl.lit(None)).cast(dtype).alias(name)
                    for name, dtype in schema.items()
                )
                # The step across the window's end needs the samples on its far side.
                needed_until_ms = track.window.end_ms + 1000 * segment.installation.max_gap_s
                if segment.time_ms[-1] > needed_until_ms and not track.has_clock_fallback:
                    break

    return json.dumps(header, separators=(",", ":")), frames()


def read_raw_header(path: Path) -> str | None:
    """Return the JSON header of a raw export, or None if the file is not one."""
    if read_magic_bytes(path).startswith(b"PAR1"):
        try:
            return pl.read_parquet_metadata(path).get(RAW_EXPORT_MARKER)
        except (pl.exceptions.PolarsError, OSError):
            return None  # the table reader will report a damaged file
    try:
        file = TextFile(InputFile.from_path(path), _MAX_HEADER_BYTES)
    except InputError:
        return None
    if RAW_EXPORT_MARKER not in file.head[:40]:
        return None
    csv.field_size_limit(_MAX_HEADER_BYTES)
    return next(csv.reader(file.first_lines(1)))[0].partition(RAW_EXPORT_MARKER)[2]


class RawExport(Recording):
    """A raw export, opened as a recording. With a site, its settings replace the recorded ones."""

    def __init__(self, path: Path, header: str, site: Site | None = None) -> None:
        super().__init__(path)
        self._site = site
        self.basis = SettingsBasis(bool(site), site and site.path)
        try:
            document = json.loads(header)
            if document["format"] > FORMAT_VERSION:
                raise InputError(f"{path}: written by a newer heatclamp; upgrade this one")
            self._setups = [setup_from_json(json.dumps(setup_json)) for setup_json in document["setups"]]
            self._tracks = {name: _track_from_header(name, point) for name, point in document["points"].items()}
            self._discontinuities = {
                name: {
                    int(at_ms): Discontinuity.from_json(0, entry) for at_ms, entry in point.get("joints", {}).items()
                }
                for name, point in document["points"].items()
            }
            self._sites = [str(name) for name in document.get("sites", ())]
            self.offset_ms = int(document.get("offset_ms", 0))
            self._layouts = [(setup.record_type, _columns_by_field(setup)) for setup in self._setups]
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise self._damage_error("its settings") from None

        self.timezone = site.general.timezone if site else next((setup.timezone for setup in self._setups), "UTC")

    def point_names(self) -> list[str]:
        return list(self._tracks)

    def multi_site_warnings(self, window: Window) -> list[str]:
        text = f"it holds the sites {' and '.join(self._sites)}; export one of them with --site"
        return [text] if len(self._sites) > 1 else []

    def select_site(self, window: Window, names: list[str] | None) -> list[str]:
        if causes := self.multi_site_warnings(window):
            raise InputError(f"{self.path}: {causes[0]}")
        return super().select_site(window, names)

    def _damage_error(self, where: str) -> InputError:
        return InputError(f"{self.path}: a raw export that is cut off or was changed, in {where}; export it again")

    def tracks(self, point: str | None, window: Window) -> Iterator[Track]:
        wanted = select_points(self.path, list(self._tracks), point)
        for name, segments in groupby(self._read_segments(), lambda segment: segment.setup.name):
            if name in wanted:
                wanted.remove(name)
                exported = self._tracks[name]
                overlap = Window(
                    max(window.start_ms, exported.window.start_ms), min(window.end_ms, exported.window.end_ms)
                )
                # The stored totals are only those of the whole exported window.
                stored = exported.stored_totals if overlap == exported.window else None
                track = replace(exported, window=overlap, stored_totals=stored)
                yield with_site_settings(track, segments, self._site, self.warnings)
        for name in wanted:  # these points had no rows
            stored = self._tracks[name].stored_totals
            if stored and stored.samples:
                raise self._damage_error(f"the rows of {name}")

    def _read_frames(self) -> Iterator[pl.DataFrame]:
        """Yield the file's rows in frames, with the columns named."""
        if read_magic_bytes(self.path).startswith(b"PAR1"):
            reader = open_table(self.path)
            names = reader.labels
            frames = reader.frames(list(range(len(names))))
        else:
            reader = TextFile(InputFile.from_path(self.path), _MAX_HEADER_BYTES)
            names = next(csv.reader(reader.first_lines(2)[1:]), [])
            frames = reader.frames(",", len(names), 2, list(range(len(names))))
        for frame in frames:
            self.progress = reader.share_read
            yield frame.rename({str(column): name for column, name in enumerate(names)})
        if reader.truncated_line:
            raise self._damage_error(f"line {reader.truncated_line}")

    def _read_segments(self) -> Iterator[Segment]:
        """Yield the rows as segments, and check that each point's steady time rises.

        A new segment begins at a change of the setup or of `doubtful`, at a restart, at a discontinuity, and where
        the time falls back.
        """
        where = "its first rows"
        last_name, last_steady_ms = "", 0
        try:
            for frame in self._read_frames():
                where = f"the rows from line {frame['line'][0]}"
                if frame["time"].dtype == pl.String:
                    frame = frame.with_columns(pl.col("time").str.to_datetime(_TIME_FORMAT, time_unit="ms"))
                frame = frame.drop("point", "spill").cast({"time": pl.Int64}).cast(pl.Float64)
                if "doubtful" not in frame:  # format 1 lacks this column
                    frame = frame.with_columns(doubtful=0.0)
                discontinuities_ms = [float(at_ms) for by_time in self._discontinuities.values() for at_ms in by_time]
                is_start = ((frame["setup"].diff() != 0) | (frame["doubtful"].diff() != 0)).fill_null(True)
                is_start |= (
                    (frame["restart"] != 0)
                    | frame["steady_ms"].is_in(discontinuities_ms)
                    | (frame["time"].diff() < 0).fill_null(False)
                )
                starts = sorted({*is_start.arg_true(), *range(0, len(frame), BATCH_SAMPLES)})
                for start, stop in zip(starts, [*starts[1:], len(frame)], strict=True):
                    segment = self._segment_from_rows(frame[start:stop])
                    name, steady_ms = segment.setup.name, segment.steady_ms
                    if name == last_name:
                        floor_ms = last_steady_ms
                    else:
                        floor_ms = 1000 * (self._tracks[name].state.edge.time_s or 0)
                    if (np.diff(steady_ms, prepend=floor_ms) <= 0).any():
                        raise self._damage_error(where)
                    last_name, last_steady_ms = name, int(steady_ms[-1])
                    yield segment
        except (pl.exceptions.PolarsError, IndexError, KeyError, ValueError):
            raise self._damage_error(where) from None

    def _segment_from_rows(self, rows: pl.DataFrame) -> Segment:
        """Build a segment from rows of one setup. Raise ValueError if a cell that it needs is empty."""

        def column(name: str) -> np.ndarray:
            if rows[name].null_count():
                raise ValueError(name)
            return rows[name].to_numpy()

        setup_number = int(column("setup")[0])
        layout, columns = self._layouts[setup_number]
        records = np.zeros(len(rows), layout)
        for name, column_name in columns.items():
            records[name]["raw"], records[name]["fault"] = column(column_name), column(f"{column_name}.fault")
        time_ms, steady_ms = column("time").astype(np.int64), column("steady_ms").astype(np.int64)
        setup = self._setups[setup_number]
        restart, doubtful = bool(column("restart")[0]), bool(column("doubtful")[0])
        discontinuity = self._discontinuities[setup.name].get(int(steady_ms[0]))
        return Segment(setup, time_ms, steady_ms, records, restart, doubtful=doubtful, discontinuity=discontinuity)


def _track_from_header(name: str, point: dict[str, Any]) -> Track:
    """Build a track without batches from a point's entry in the header."""
    state = State.from_dict(point["state"])
    mark = None if point["settled_ms"] is None else TimedTotals(point["settled_ms"], state.totals)
    stored = point["totals"] and Totals(**point["totals"])
    window = Window(*point["window"])
    return Track(name, point["site"], point["timezone"], (), window, state, mark, stored, point.get("goes_back", False))
