"""Keeping the store usable through disk faults: reopening it, and rebuilding it when it is damaged or gone.

The daemon reaches the store through `StoreConnections`, which notices damage and has the store salvaged. A person does
the same with `restore_store` of `backups.py`, where a backup from `write_backup` may be a second source.

A salvage never repairs in place. It builds a new store from every intact row of the old file, the backup and the totals
snapshot, and keeps the old file under another name. `salvage.py` gathers the rows, `repair.py` fits each point's blocks
and samples together again, and `holes.py` accounts for the energy of lost samples. Each loss goes into the journal.
"""

from .backups import find_backup_damage, require_intact_backup, restore_store, write_backup
from .connections import SALVAGE_REMEDY, StoreConnections, indicates_damage

__all__ = [
    "SALVAGE_REMEDY",
    "StoreConnections",
    "find_backup_damage",
    "indicates_damage",
    "require_intact_backup",
    "restore_store",
    "write_backup",
]
