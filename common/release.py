"""The release of heatclamp that is running."""

from functools import cache
from importlib.metadata import version


@cache
def running_release() -> str:
    """Return the number of this release, such as "0.4.0". It is read once, since an upgrade may replace the files."""
    return version("heatclamp")
