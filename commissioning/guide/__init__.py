"""`heatclamp setup`: a guide for a phone. It is the only page that writes, and no part of the daemon."""

from .addresses import links
from .server import GuideServer

__all__ = ["GuideServer", "links"]
