"""The order in which points are listed."""

import re


def natural(name: str) -> list[tuple[int, str]]:
    """A key by which p2 comes before p10."""
    return [(int(digits or -1), text.casefold()) for digits, text in re.findall(r"([0-9]{0,18})([^0-9]*)", name)]
