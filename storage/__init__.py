"""Everything that is kept: the SQLite store on the box, its archives, and the copy in InfluxDB.

The store is the truth. It holds raw samples with the settings then in force, and every other number is derived from
them. InfluxDB only catches up. Nothing here polls a device or starts a thread; the daemon and the commands call it.

Each package may import only from those before it, and others use it only through its `__init__.py`:

- `store` is the SQLite file, and has all of heatclamp's SQL. Its main type is `Store`.
- `accounting` gives a point's totals at any time, closes hours and days, and applies corrections.
- `recovery` makes backups, and rebuilds a damaged store from what can still be read.
- `balances` adds and subtracts the heat of several points.
- `influx` turns the store's contents into InfluxDB's line protocol, writes it, and queries the bucket.
- `archives` ends a campaign with a zip file that holds its store.
- `ledger` answers for a point and a period, from any stores, archives and the bucket. Its main type is `Ledger`.
"""
