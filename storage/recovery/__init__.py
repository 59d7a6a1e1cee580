"""Keeps the store usable through disk faults: reopens it, and replaces it when it is damaged or gone."""

from .backups import restore_store, write_backup
from .connections import SALVAGE_REMEDY, Connections, is_damage

__all__ = ["SALVAGE_REMEDY", "Connections", "is_damage", "restore_store", "write_backup"]
