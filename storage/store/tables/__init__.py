"""One module for each kind of row: its type, its bytes, and the queries on its table."""
