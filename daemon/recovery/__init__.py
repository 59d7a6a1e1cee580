"""Keeps the store usable through disk faults: reopens it, and replaces it when it is damaged or gone."""

from .connections import Connections
from .spare_totals import Tail, write_spare

__all__ = ["Connections", "Tail", "write_spare"]
