"""`heatclamp correct ARCHIVE`: apply a later calibration or other settings to a finished campaign."""

import shlex
import time
from collections.abc import Callable
from pathlib import Path
from zoneinfo import ZoneInfo

from ..common.errors import InputError
from ..config import PointSetup, Window, load_site, parse_window, read_site_without_secrets
from ..config.key_paths import KeyChanges
from ..config.kit_calibration import KitCalibration
from ..models import Totals
from ..storage.archives import (
    PointCorrection,
    UnpackedArchive,
    check_new_archive_path,
    is_archive,
    read_site_document,
    unpack_archive,
)
from ..storage.ledger import SettingsBasis
from . import recordings
from .common import echo, print_json, progress_bar
from .correction_output import correction_as_dict, print_correction


def correct_archive(
    path: Path,
    config: Path | None,
    kit: Path | None,
    output: Path | None,
    point: str | None,
    period_flags: tuple[str | None, str | None, str | None],
    reason: str,
    apply: bool,
    as_json: bool,
) -> None:
    """Show how an archive would change with the kit's calibrations or a site file, and with `apply` write the copy."""
    if not is_archive(path):
        raise InputError(f"{path}: is no archive; name one that `heatclamp finish` wrote, or none for the site's store")
    if bool(config) == bool(kit):
        raise InputError("give either --kit FILE for its calibrations alone, or -c FILE for all of a point's settings")
    if apply and not output:
        raise InputError(f"an archive stays as it is; name its corrected copy, as with -o {path.stem}-corrected.zip")
    if output:
        check_new_archive_path(output)
    now_ms = int(time.time() * 1000)
    with unpack_archive(path) as archive, progress_bar("Recomputing") as show_progress:
        zone = archive.manifest.timezone
        window, points = parse_window(*period_flags, zone), archive.selected_points(point)
        calibration = kit and KitCalibration(read_site_document(kit), kit)
        if calibration:
            new_setup, site_changes = calibration.applied_to, calibration.site_changes
        else:
            assert config
            new_setup, site_changes = _settings_of_site_file(config, archive, points)
        points = archive.changed_points(points, window, new_setup) or points
        done = [
            part for name in points for part in archive.correct(name, window, new_setup, reason, now_ms, show_progress)
        ]
        if not done:
            raise InputError(f"{path}: has no samples in that time; check the period")
        stored_sites = {name for each in points for name in archive.store.setups.site_names(each).values()}
        other_sites = sorted(stored_sites - {archive.manifest.site})
        if apply and output:
            archive.save_as(output, site_changes, reason, now_ms)
    warnings = [
        *(calibration.warnings if calibration else ()),
        *dict.fromkeys(text for part in done for text in part.warnings),
    ]
    if other_sites:
        warnings.append(
            f"only the time at {archive.manifest.site} is corrected, and not that at {', '.join(other_sites)}"
        )
    corrected = Window.spanning(*(Window(part.correction.start_ms, part.correction.end_ms) for part in done))
    scope = recordings.ResultScope(window.closed_by(corrected), zone, SettingsBasis(True, kit or config))
    written = output if apply else None
    if as_json:
        print_json({**_as_dict(done, written), "reason": reason, **scope.as_dict(), "warnings": warnings})
        return
    for part in done:
        print_correction(part.correction, part.periods, ZoneInfo(zone))
    recordings.print_scope(scope, warnings)
    if not written:
        echo("Nothing was written. Add --apply and -o NEW.zip to write the corrected archive.")
        return
    echo(f"Wrote {written}, and {path} is as it was. Make all documents from the new one.")
    if "influx" in archive.site_document:
        echo(f"To bring InfluxDB up to date, run: {shlex.join(['heatclamp', 'resend', str(written)])}")


def _settings_of_site_file(
    config: Path, archive: UnpackedArchive, points: list[str]
) -> tuple[Callable[[PointSetup], PointSetup], KeyChanges]:
    """Return a function that gives each point's setup in the site file, and the changes to the archive's own file."""
    site = load_site(config)
    if site.general.name != archive.manifest.site:
        cause = f"it was recorded at {archive.manifest.site}, and {config} has the settings of {site.general.name}"
        raise InputError(f"{archive.path}: {cause}; to take only the calibrations from that file, give it as --kit")
    setups, document = {name: site.point(name) for name in points}, read_site_without_secrets(config)
    changes: KeyChanges = {("points", name): document["points"][name] for name in points}
    changes |= {(table, name): keys for table in ("buses", "devices") for name, keys in document[table].items()}
    return lambda old: setups[old.name], changes


def _as_dict(done: list[PointCorrection], written: Path | None) -> dict[str, object]:
    return {
        "applied": written is not None,
        "file": written and str(written),
        "before": Totals.summed([part.correction.before for part in done]).as_dict(),
        "after": Totals.summed([part.correction.after for part in done]).as_dict(),
        "corrections": [correction_as_dict(part.correction, part.periods) for part in done],
    }
