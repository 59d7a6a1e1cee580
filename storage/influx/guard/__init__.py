"""The guard: what the bucket holds in our places, and whether it is ours."""

from .conflicts import Cause, Conflict, Judge
from .remote_periods import Filed, Guard, Holdings, NotYet, read_holdings

__all__ = ["Cause", "Conflict", "Filed", "Guard", "Holdings", "Judge", "NotYet", "read_holdings"]
