"""A kit that moves: finishing a campaign, its archive, and opening that as a store."""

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
