"""Archives: ending a campaign when the kit moves on, and checking the file that is left of it.

`finish_campaign` closes all periods, sends what it can, writes the store and the site file into a zip file, and only
then deletes the store, so that the next site begins at 0. The archive's `Manifest` lists each file's checksum and each
point's totals, so that damage or an edit shows when the archive is opened.
"""

from .archive import SITE_FILE, changed_manifest_error, check_archive, is_archive
from .campaign_end import FinishResult, finish_campaign
from .state_directories import is_moved_state_dir, is_store

__all__ = [
    "SITE_FILE",
    "FinishResult",
    "changed_manifest_error",
    "check_archive",
    "finish_campaign",
    "is_archive",
    "is_moved_state_dir",
    "is_store",
]
