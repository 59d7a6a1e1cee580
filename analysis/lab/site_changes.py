"""What the calibrations on site share: a track under changed settings, and lines for the site file."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from ...common.toml_files import toml_string
from ...config import PointSetup
from ...models import Meter
from ...models.edition import CURRENT_EDITION
from ...storage.store import Segment
from ..importers.logs import LogBatch
from ..recordings import ReplayBatch, Track


def with_changed_installation(track: Track, change: Callable[[Any], Any]) -> Track:
    """Return the track with `change` applied to each installation, computed by the current edition of the method.

    `change` takes an installation and returns another.
    """

    @cache
    def meter_for(meter: Meter) -> Meter:
        return Meter(change(meter.installation))

    @cache
    def setup_for(setup: PointSetup) -> PointSetup:
        return replace(setup, settings=change(setup.settings), edition=CURRENT_EDITION)

    def batches() -> Iterator[ReplayBatch]:
        for batch in track.batches:
            assert isinstance(batch, LogBatch | Segment)
            if isinstance(batch, LogBatch):
                yield replace(batch, meter=meter_for(batch.meter))
            else:
                yield batch.with_setup(setup_for(batch.setup))

    return replace(track, batches=batches())


def format_toml_table(name: str, values: Mapping[str, object]) -> str:
    """Format the values as a TOML table with this name."""
    lines = (f"{key} = {toml_string(value) if isinstance(value, str) else value}" for key, value in values.items())
    return "\n".join([f"[{name}]", *lines])
