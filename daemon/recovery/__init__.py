"""Keeps the store usable through disk faults: reopens it, and replaces it when it is damaged or gone."""

from .connections import Keeper, Tail

__all__ = ["Keeper", "Tail"]
