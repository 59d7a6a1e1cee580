"""Archives: ending a campaign when the kit moves on, and checking the file that is left of it.

`finish_campaign` closes all periods, sends what it can, writes the store and the site file into a zip file, and only
then deletes the store, so that the next site begins at 0. The archive's `Manifest` lists each file's checksum and each
point's totals, so that damage or an edit shows when the archive is opened.
"""

from .archive import (
    SITE_FILE,
    changed_manifest_error,
    check_archive,
    check_new_archive_path,
    is_archive,
    read_site_document,
)
from .archive_correction import PointCorrection, UnpackedArchive, unpack_archive
from .campaign_end import FinishResult, finish_campaign
from .leftovers import Mounting, accept_leftovers, find_leftovers, remember_calibrated, was_finished
from .state_directories import is_moved_state_dir, is_store, with_archives_of_folders

__all__ = [
    "SITE_FILE",
    "FinishResult",
    "Mounting",
    "PointCorrection",
    "UnpackedArchive",
    "accept_leftovers",
    "changed_manifest_error",
    "check_archive",
    "check_new_archive_path",
    "find_leftovers",
    "finish_campaign",
    "is_archive",
    "is_moved_state_dir",
    "is_store",
    "read_site_document",
    "remember_calibrated",
    "unpack_archive",
    "was_finished",
    "with_archives_of_folders",
]
