"""Which settings a result rests on, and how the site file differs from those that were recorded.

The rule is the same everywhere. A result is as recorded, unless the command's job is to compute anew. A site file that
has changed since never alters it silently: the result names the changed keys, and the command that applies them.
"""

import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...config import FOREVER_MS, PointSetup, Site, Window, differing_keys, format_iso, is_daemon_running, to_datetime
from ..archives import is_archive

_REASON = "the site file was corrected"


class SetupRun(NamedTuple):
    """A time whose totals rest on one setup."""

    window: Window
    setup: PointSetup


class SettingsChange(NamedTuple):
    """The keys in which the site file differs from what a point was recorded with, and how to apply them."""

    point: str
    window: Window  # from the first sample with other settings to the last
    keys: list[str]
    command: str | None  # None if the raw samples are pruned
    needs_reload: bool = False  # the daemon still records with the old settings

    def __str__(self) -> str:
        start, end = map(format_iso, self.window)
        text = f"{self.point} from {start} to {end} was recorded with settings that differ from today's"
        text += f" ({', '.join(self.keys)})"
        if self.command is None:
            return f"{text}. Its raw samples are pruned, so it cannot be computed again"
        reload = "reload the daemon, and " if self.needs_reload else ""
        return f"{text}. If today's held then too, {reload}run: {self.command}"

    def as_dict(self) -> dict[str, Any]:
        """Return the change as JSON has it."""
        start, end = map(format_iso, self.window)
        return {"point": self.point, "start": start, "end": end, "keys": self.keys, "command": self.command}


class SettingsBasis(NamedTuple):
    """Whether a result is as recorded or computed anew, and which changes of the site file it lacks."""

    is_recomputed: bool = False
    site_file: Path | None = None  # that it was computed with; a log may be computed without one
    changes: Sequence[SettingsChange] = ()

    def as_dict(self) -> dict[str, Any]:
        """Return the basis as the key `settings` of JSON has it."""
        return {
            "basis": "recomputed" if self.is_recomputed else "recorded",
            "file": self.site_file and str(self.site_file),
            "changes": [change.as_dict() for change in self.changes],
        }


def find_settings_change(
    runs: Iterable[SetupRun], site: Site, point: str, source: Path, pruned_until_ms: int = -FOREVER_MS
) -> SettingsChange | None:
    """Compare what a point was recorded with to the site file, and return the difference if there is any.

    Time under another site's name is not compared, since the file then describes another pipe.
    """
    if point not in site.points:
        return None
    keys_by_setup: dict[PointSetup, list[str]] = {}
    differing = []
    for window, setup in runs:
        if setup not in keys_by_setup:
            is_comparable = setup.site == site.general.name
            keys_by_setup[setup] = differing_keys(setup, site.points[point]) if is_comparable else []
        if keys_by_setup[setup]:
            differing.append(window)
    if not differing:
        return None
    window = Window.spanning(*differing)
    keys = list(dict.fromkeys(key for keys in keys_by_setup.values() for key in keys))
    is_own_store = source.resolve() == site.state_dir.resolve()
    with_samples = window.overlap(Window(pruned_until_ms + 1))
    command = with_samples and _command(site, point, with_samples, None if is_own_store else source)
    return SettingsChange(point, window, keys, command)


def with_reload_advice(change: SettingsChange, site: Site, latest: PointSetup) -> SettingsChange:
    """Return the change with a note if the site's daemon is running, and still records with other settings."""
    is_behind = bool(differing_keys(latest, site.points[change.point])) and is_daemon_running(site.state_dir)
    return change._replace(needs_reload=is_behind)


def _command(site: Site, point: str, window: Window, other_source: Path | None) -> str:
    """Return the command that corrects the site's own store or an archive, or that computes any other source anew."""
    start, end = (
        to_datetime(at_ms, site.general.zone).isoformat(timespec="milliseconds").replace(".000", "") for at_ms in window
    )
    scope = ["-c", str(site.path), "--point", point, "--from", start, "--to", end]
    if other_source and is_archive(other_source):
        corrected = other_source.with_stem(f"{other_source.stem}-corrected")
        return shlex.join(
            ["heatclamp", "correct", str(other_source), *scope, "--reason", _REASON, "--apply", "-o", str(corrected)]
        )
    if other_source:
        return shlex.join(["heatclamp", "replay", str(other_source), *scope])
    return shlex.join(["heatclamp", "correct", *scope, "--reason", _REASON, "--apply"])
