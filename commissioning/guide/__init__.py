"""The guide of `heatclamp setup`: a page for a phone that finds the meter, shows it live and writes the site file.

It is the only page that writes, and no part of the daemon. `GuideServer` serves it to whoever has the token in its
link. `GuideSteps` answers the page's requests, and `BusSession` does their work on the bus.
"""

from .addresses import guide_links
from .server import GuideServer

__all__ = ["GuideServer", "guide_links"]
