"""Keeps the store usable through disk faults: reopens it, and replaces it when it is damaged or gone."""

from .backups import restore_store, write_backup
from .connections import SALVAGE_REMEDY, Connections, is_damage
from .spare_totals import Tail, write_spare

__all__ = ["SALVAGE_REMEDY", "Connections", "Tail", "is_damage", "restore_store", "write_backup", "write_spare"]
