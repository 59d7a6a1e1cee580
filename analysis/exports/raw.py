"""The raw export: every reading with the settings and the starting state, so that it replays anywhere.

A JSON header (in CSV the first line, in Parquet the metadata) holds the setups, the points and their breaks. A row has
its setup's number, and for each channel N.CHANNEL and N.CHANNEL.fault, N being the device's place in that setup.
"""

import csv
import json
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ...common.errors import InputError
from ...config import Setup, Site, setup_from_json, setup_to_json
from ...models import State, Totals
from ...models.meter import BATCH_SAMPLES
from ...storage.store import Break, Mark, Stretch, breaks_of, setups_between
from ..importers.tables import File, TextFile, magic, open_table
from ..recordings import OwnStore, Recording, Track, Window, chosen_points, sites_within, under_new_settings

MARK = "heatclamp raw export"
FORMAT = 3
_KEYS = {
    "time": pl.Datetime("ms", "UTC"),
    "point": pl.String,
    "setup": pl.Int64,
    "steady_ms": pl.Int64,
    "restart": pl.UInt8,
    "doubtful": pl.UInt8,
}
_MAX_HEADER_BYTES = 2**28


def _columns(setup: Setup) -> dict[str, str]:
    """From each field of a record to its column."""
    devices = enumerate(setup.fields.items(), 1)
    return {f"{device}.{name}": f"{place}.{name}" for place, (device, names) in devices for name in names}


def raw_rows(source: OwnStore, point: str | None, window: Window) -> tuple[str, Iterator[pl.DataFrame]]:
    """The header, and the rows of every hour that the window touches."""
    tracks = list(source.tracks(point, window))
    setups = list(
        dict.fromkeys(setup for track in tracks for _, _, setup in setups_between(source.store, track.name, *Window()))
    )
    numbers = {setup: number for number, setup in enumerate(setups)}
    schema: dict[str, Any] = dict(_KEYS)
    for column in (column for setup in setups for column in _columns(setup).values()):
        schema |= {column: pl.Float64, f"{column}.fault": pl.UInt8}
    points = {
        track.name: {
            "site": track.site,
            "timezone": track.timezone,
            "window": track.window,
            "state": track.state.as_dict(),
            "settled_ms": track.mark and track.mark.time_ms,
            "totals": track.stored and vars(track.stored),
            "goes_back": track.goes_back,
            "joints": {at_ms: one.as_json() for at_ms, one in breaks_of(source.store, track.name).items()},
        }
        for track in tracks
    }
    header = {"format": FORMAT, "points": points, "setups": [json.loads(setup_to_json(setup)) for setup in setups]}
    stays = (sites_within({one.name: source.accounts[one.name]}, one.window) for one in tracks)
    header |= {"sites": list({site: None for own in stays for site in own}), "offset_ms": source.offset_ms}

    def frames() -> Iterator[pl.DataFrame]:
        yield pl.DataFrame(schema=schema)
        for track in tracks:
            for stretch in track.batches:
                assert isinstance(stretch, Stretch)
                data = {"time": stretch.time_ms, "steady_ms": stretch.steady_ms}
                data["restart"] = (np.arange(len(stretch.time_ms)) == 0) * int(stretch.restart)
                data["doubtful"] = np.full(len(stretch.time_ms), int(stretch.doubtful))
                for name, column in _columns(stretch.setup).items():
                    data |= {
                        column: stretch.records[name]["raw"].copy(),
                        f"{column}.fault": stretch.records[name]["fault"].copy(),
                    }
                frame = pl.DataFrame(data).with_columns(point=pl.lit(track.name), setup=numbers[stretch.setup])
                yield frame.select(
                    (pl.col(name) if name in frame else pl.lit(None)).cast(kind).alias(name)
                    for name, kind in schema.items()
                )
                # The step across the window's end needs the samples on its far side.
                if (
                    stretch.time_ms[-1] > track.window.end_ms + 1000 * stretch.installation.max_gap_s
                    and not track.goes_back
                ):
                    break

    return json.dumps(header, separators=(",", ":")), frames()


def read_header(path: Path) -> str | None:
    """None if the file is no raw export."""
    if magic(path).startswith(b"PAR1"):
        try:
            return pl.read_parquet_metadata(path).get(MARK)
        except (pl.exceptions.PolarsError, OSError):
            return None  # the table reader has the message for a damaged file
    try:
        file = TextFile(File.at(path), _MAX_HEADER_BYTES)
    except InputError:
        return None
    if MARK not in file.head[:40]:
        return None
    csv.field_size_limit(_MAX_HEADER_BYTES)
    return next(csv.reader(file.first_lines(1)))[0].partition(MARK)[2]


class RawExport(Recording):
    def __init__(self, path: Path, header: str, site: Site | None = None) -> None:
        super().__init__(path)
        self._site = site
        try:
            document = json.loads(header)
            if document["format"] > FORMAT:
                raise InputError(f"{path}: written by a newer heatclamp; upgrade this one")
            self._setups = [setup_from_json(json.dumps(one)) for one in document["setups"]]
            self._tracks = {name: _track(name, point) for name, point in document["points"].items()}
            self._breaks = {
                name: {int(at_ms): Break.from_json(0, one) for at_ms, one in point.get("joints", {}).items()}
                for name, point in document["points"].items()
            }
            self._sites, self.offset_ms = [*map(str, document.get("sites", ()))], int(document.get("offset_ms", 0))
            self._layouts = [(setup.record_type, _columns(setup)) for setup in self._setups]
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise self._damaged("its settings") from None

        self.timezone = site.general.timezone if site else next((one.timezone for one in self._setups), "UTC")

    def point_names(self) -> list[str]:
        return list(self._tracks)

    def several_sites(self, window: Window) -> list[str]:
        text = f"it holds the sites {' and '.join(self._sites)}; export one of them with --site"
        return [text] if self._sites[1:] else []

    def keep_to_one_site(self, window: Window, names: list[str] | None) -> list[str]:
        if causes := self.several_sites(window):
            raise InputError(f"{self.path}: {causes[0]}")
        return super().keep_to_one_site(window, names)

    def _damaged(self, where: str) -> InputError:
        return InputError(f"{self.path}: a raw export that is cut off or was changed, in {where}; export it again")

    def tracks(self, point: str | None, window: Window) -> Iterator[Track]:
        wanted = chosen_points(self.path, list(self._tracks), point)
        for name, source in groupby(self._stretches(), lambda stretch: stretch.setup.name):
            if name in wanted:
                wanted.remove(name)
                whole = self._tracks[name]
                own = Window(max(window.start_ms, whole.window.start_ms), min(window.end_ms, whole.window.end_ms))
                track = Track(**vars(whole) | {"window": own, "stored": whole.stored if own == whole.window else None})
                yield under_new_settings(track, source, self._site, self.warnings)
        if lost := [name for name in wanted if (stored := self._tracks[name].stored) and stored.samples]:
            raise self._damaged(f"the rows of {lost[0]}")

    def _frames(self) -> Iterator[pl.DataFrame]:
        if magic(self.path).startswith(b"PAR1"):
            reader = open_table(self.path)
            names = reader.labels
            frames = reader.frames(list(range(len(names))))
        else:
            reader = TextFile(File.at(self.path), _MAX_HEADER_BYTES)
            names = next(csv.reader(reader.first_lines(2)[1:]), [])
            frames = reader.frames(",", len(names), 2, list(range(len(names))))
        for frame in frames:
            self.share_read = reader.share_read
            yield frame.rename({str(column): name for column, name in enumerate(names)})
        if reader.cut_line:
            raise self._damaged(f"line {reader.cut_line}")

    def _stretches(self) -> Iterator[Stretch]:
        where, last = "its first rows", ("", 0)
        try:
            for frame in self._frames():
                where = f"the rows from line {frame['line'][0]}"
                if frame["time"].dtype == pl.String:
                    frame = frame.with_columns(pl.col("time").str.to_datetime("%Y-%m-%dT%H:%M:%S%.3fZ", time_unit="ms"))
                frame = frame.drop("point", "spill").cast({"time": pl.Int64}).cast(pl.Float64)
                frame = frame if "doubtful" in frame else frame.with_columns(doubtful=0.0)  # as in format 1
                joined_ms = [float(at_ms) for own in self._breaks.values() for at_ms in own]
                opens = ((frame["setup"].diff() != 0) | (frame["doubtful"].diff() != 0)).fill_null(True)
                opens |= (
                    (frame["restart"] != 0)
                    | frame["steady_ms"].is_in(joined_ms)
                    | (frame["time"].diff() < 0).fill_null(False)
                )
                starts = sorted({*opens.arg_true(), *range(0, len(frame), BATCH_SAMPLES)})
                for start, stop in zip(starts, [*starts[1:], len(frame)], strict=True):
                    stretch = self._stretch(frame[start:stop])
                    name, steady_ms = stretch.setup.name, stretch.steady_ms
                    floor_ms = last[1] if name == last[0] else 1000 * (self._tracks[name].state.edge.time_s or 0)
                    if (np.diff(steady_ms, prepend=floor_ms) <= 0).any():
                        raise self._damaged(where)
                    last = name, int(steady_ms[-1])
                    yield stretch
        except (pl.exceptions.PolarsError, IndexError, KeyError, ValueError):
            raise self._damaged(where) from None

    def _stretch(self, rows: pl.DataFrame) -> Stretch:
        def column(name: str) -> np.ndarray:
            if rows[name].null_count():
                raise ValueError(name)
            return rows[name].to_numpy()

        number = int(column("setup")[0])
        layout, columns = self._layouts[number]
        records = np.zeros(len(rows), layout)
        for name, own in columns.items():
            records[name]["raw"], records[name]["fault"] = column(own), column(f"{own}.fault")
        time_ms, steady_ms = column("time").astype(np.int64), column("steady_ms").astype(np.int64)
        setup, restart, doubtful = self._setups[number], bool(column("restart")[0]), bool(column("doubtful")[0])
        before = self._breaks[setup.name].get(int(steady_ms[0]))
        return Stretch(setup, time_ms, steady_ms, records, restart, doubtful=doubtful, after_break=before)


def _track(name: str, point: dict[str, Any]) -> Track:
    state = State.from_dict(point["state"])
    mark = None if point["settled_ms"] is None else Mark(point["settled_ms"], state.totals)
    stored, window = point["totals"] and Totals(**point["totals"]), Window(*point["window"])
    return Track(name, point["site"], point["timezone"], (), window, state, mark, stored, point.get("goes_back", False))
