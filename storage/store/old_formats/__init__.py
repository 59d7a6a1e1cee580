"""All the code that knows store formats 1 and 2. It reads them as the current types, and upgrades by copying those.

Format 1 had JSON in its rows, one row for each sample, and a checksum only on a block's state. Format 2 added
columns and checksums to that, but left the rows of format 1 as they were. So one store may hold both. For the blocks
and periods of format 1, it put checksums into a table of their own, where they are called seals.

`rows.py` decodes single rows. On that rest `OldStore`, which lets every command read an old store, `upgrade_store`,
and `OldRecoveredRows` for a salvage.
"""
