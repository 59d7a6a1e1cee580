"""The scope of a site file's key: what it describes, and so for how long it holds.

A field states its scope through its type, as in `r0_ohm: KitKey[float]`. That of a table holds for all keys within,
unless one states its own. `config/scoped_keys.py` derives the rest from these.
"""

from enum import Enum
from typing import Annotated, TypeVar


class Scope(Enum):
    """What a key describes."""

    BOX = "box"  # buses, devices and outputs, which stay from campaign to campaign
    KIT = "kit"  # the instruments and their bench calibrations, which stay too
    MOUNTING = "mounting"  # the pipe, and all that holds only until an instrument is moved
    CUSTOMER = "customer"  # names, the contract and the billing meter


# Marks a key whose value would not be the same at another site by chance, such as a measured offset.
SITE_SPECIFIC = object()

_T = TypeVar("_T")
BoxKey = Annotated[_T, Scope.BOX]
KitKey = Annotated[_T, Scope.KIT]
MountingKey = Annotated[_T, Scope.MOUNTING]
CustomerKey = Annotated[_T, Scope.CUSTOMER]
MountingResult = Annotated[_T, Scope.MOUNTING, SITE_SPECIFIC]
CustomerIdentity = Annotated[_T, Scope.CUSTOMER, SITE_SPECIFIC]
