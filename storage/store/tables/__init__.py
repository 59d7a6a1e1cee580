"""The store's tables, with one module for each kind of row: its Python type, its encoding, and the queries on it.

`Store` holds one object for each table, such as `PeriodTable` or `SampleTables`, and has the queries on blocks itself.
None of these objects begins a transaction; their callers do. `schema.py` has the SQL that creates the tables, and
`serialization.py` the checksums and the binary encodings that they share.
"""
