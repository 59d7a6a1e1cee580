"""All that knows formats 1 and 2. It reads them as today's types, and upgrades a store by copying those.

Format 1 had JSON in its rows, one row for each sample, and a checksum only on a block's state. Format 2 added
columns and checksums to that, but left the rows of format 1 as they were. So one store may hold both.
"""
