"""Correcting a finished campaign: its archive is unpacked, corrected as a store is, and packed into a new one."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit

from ...common.disk import watch_disk
from ...common.errors import InputError
from ...common.files import atomic_write, file_sha256
from ...common.toml_files import read_toml, suggest_choices
from ...config import PointSetup, Window, format_iso
from ...config.key_paths import KeyChanges, with_changes
from ..accounting import Correction, apply_correction, backfill_figures, plan_correction
from ..store import STORE_FILE, Period, Store, create_store, read_store, setups_between
from .archive import SITE_FILE, Manifest, ManifestCorrection, changed_manifest_error, check_archive, write_archive


class PointCorrection(NamedTuple):
    """A correction of one point, with the closed periods that it changes, each as it was and as it is now."""

    correction: Correction
    periods: list[tuple[Period, Period]]
    warnings: list[str]


@dataclass
class UnpackedArchive:
    """An archive's contents in a temporary folder, where they may be changed."""

    path: Path
    manifest: Manifest
    store: Store
    site_document: dict[str, Any]

    def selected_points(self, point: str | None) -> list[str]:
        """Return this point alone, or without one all of them. Raise InputError if the archive lacks it."""
        names = list(self.manifest.points)
        if point is not None and point not in names:
            raise InputError(f"{self.path}: has no point {point}; {suggest_choices(point, names)}")
        return [point] if point else names

    def changed_points(
        self, points: list[str], window: Window, new_setup: Callable[[PointSetup], PointSetup]
    ) -> list[str]:
        """Return those of the points for which `new_setup` changes any setting in the window, or the edition."""

        def is_changed(point: str) -> bool:
            in_force = {setup for _, _, setup in setups_between(self.store, point, window.start_ms, window.end_ms - 1)}
            return not all(_is_same(old, new_setup(old)) for old in in_force if old.site == self.manifest.site)

        return list(filter(is_changed, points))

    def correct(
        self,
        point: str,
        window: Window,
        new_setup: Callable[[PointSetup], PointSetup],
        reason: str,
        now_ms: int,
        show_progress: Callable[[float], None],
    ) -> list[PointCorrection]:
        """Recompute a point's time at the archive's last site. `new_setup` turns each setup in force into the new one.

        Each part of the time that gets another setup is a correction of its own.
        """
        store, corrections = self.store, []
        for setup, part in self._new_runs(point, window, new_setup):
            correction = plan_correction(store, setup, *part, show_progress)
            periods = [(old, new) for old, new in correction.period_changes(store) if old.start_ms < correction.end_ms]
            corrections.append(PointCorrection(correction, periods, correction.warnings(store)))
            apply_correction(store, correction, reason, now_ms)
        for _ in backfill_figures(store, point, 0):
            pass
        return corrections

    def _new_runs(
        self, point: str, window: Window, new_setup: Callable[[PointSetup], PointSetup]
    ) -> list[tuple[PointSetup, Window]]:
        """Return each new setup with the part of the window in which it is to hold."""
        runs: list[tuple[PointSetup, Window]] = []
        new_setups: dict[PointSetup, PointSetup] = {}
        is_after_other_site = False
        for start_ms, end_ms, old in setups_between(self.store, point, window.start_ms, window.end_ms - 1):
            if old.site != self.manifest.site:
                is_after_other_site = True
                continue
            if old not in new_setups:
                new_setups[old] = new_setup(old)
            setup, part = new_setups[old], Window(start_ms, end_ms + 1).clipped_to(window)
            if runs and not is_after_other_site:
                last_setup, last_part = runs.pop()
                if _is_same(last_setup, setup):
                    part = Window.spanning(last_part, part)
                else:  # the step from one to the other is corrected too
                    runs.append((last_setup, last_part._replace(end_ms=max(part.start_ms, last_part.end_ms))))
            runs.append((setup, part))
            is_after_other_site = False
        return runs

    def save_as(self, target: Path, site_changes: KeyChanges, reason: str, now_ms: int) -> None:
        """Write the corrected archive, and read it back. It names the one that it was made from."""
        record = ManifestCorrection(made=format_iso(now_ms), reason=reason, from_sha256=file_sha256(self.path))
        site_text = tomlkit.dumps(with_changes(self.site_document, site_changes))
        copy = self.store.path.with_name("copy.sqlite")
        self.store.copy_to(copy)
        with read_store(copy) as store, atomic_write(target) as unfinished:
            write_archive(unfinished, store, site_text, self.manifest.finished, [*self.manifest.corrections, record])
            check_archive(unfinished)


def _is_same(first: PointSetup, second: PointSetup) -> bool:
    has_same_settings = first.settings.model_dump() == second.settings.model_dump()
    return has_same_settings and (first.profiles, first.edition) == (second.profiles, second.edition)


@contextmanager
def unpack_archive(path: Path) -> Iterator[UnpackedArchive]:
    """Check an archive, and unpack it into a temporary folder. The archive itself stays as it is."""
    with tempfile.TemporaryDirectory(prefix="heatclamp-") as name, watch_disk(Path(name).parent):
        folder = Path(name)
        manifest = check_archive(path, folder)
        with read_store(folder / STORE_FILE) as store:
            if not manifest.describes(store):
                raise changed_manifest_error(path)
        with create_store(folder) as store:
            yield UnpackedArchive(path, manifest, store, read_toml(folder / SITE_FILE))
