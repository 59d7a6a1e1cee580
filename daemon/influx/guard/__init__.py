"""The guard: what the bucket holds in our places, and whether it is ours."""

from .checking import check_bucket
from .conflicts import Cause, Conflict, Judge
from .looking import Filed, Guard, Holdings, NotYet, read_holdings
from .watch import Watch

__all__ = ["Cause", "Conflict", "Filed", "Guard", "Holdings", "Judge", "NotYet", "read_holdings"]
