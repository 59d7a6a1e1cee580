"""A kit that moves: finishing a campaign, its archive, and opening that as a store."""

from .archive import is_archive
from .finishing import Finished, finish
from .opening import open_books, open_store, stored_totals
from .state_directories import is_left_behind, is_store

__all__ = ["Finished", "finish", "is_archive", "is_left_behind", "is_store"]
