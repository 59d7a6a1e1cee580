"""The logger that all of heatclamp writes to."""

import logging

log = logging.getLogger("heatclamp")
