"""The guide of `heatclamp setup`: a page for a phone, with which a fitter starts, changes and ends a campaign.

It is the only page that writes, and no part of the daemon. `GuideServer` serves it to whoever has the token in its
link. The box keeps the `Visit` and renders every screen, so the page holds no state and no rule of its own. `Guide`
passes each request to the visit's present `Screen`, which calls the same code as the commands do.
"""

from .access_token import AccessToken, renew_token_file
from .addresses import guide_links
from .box import Box
from .server import GuideServer

__all__ = ["AccessToken", "Box", "GuideServer", "guide_links", "renew_token_file"]
