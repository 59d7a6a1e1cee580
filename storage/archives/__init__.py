"""Archives: ending a campaign when the kit moves on, and checking the file that is left of it.

`finish_campaign` closes all periods, sends what it can, writes the store and the site file into a zip file, and only
then deletes the store, so that the next site begins at 0. The archive's `Manifest` lists each file's checksum and each
point's totals, so that damage or an edit shows when the archive is opened.
"""

from .archive import SITE_FILE, changed_manifest, check_archive, is_archive
from .campaign_end import Finished, finish
from .state_directories import is_left_behind, is_store

__all__ = [
    "SITE_FILE",
    "Finished",
    "changed_manifest",
    "check_archive",
    "finish",
    "is_archive",
    "is_left_behind",
    "is_store",
]
