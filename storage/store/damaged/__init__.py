"""Reading what is left of a damaged store, without SQLite, which gives up on a whole table at its first bad page.

There are three layers. `FilePages` decodes the rows on each page of the file. `RowIndex` sorts them into kinds by the
types of their columns, since a page does not say which table it belongs to. `RecoveredRows` verifies their checksums,
and gives those that are intact as the store's usual types. Nothing here writes. `storage.recovery` does that.
"""
