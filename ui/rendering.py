"""What every HTML page shares: templates that escape all text, and the charting script."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ..models import FLAGS
from ..models.rounding import duration, energy, with_u95


# MERGED from sort_keys.py: The order in which points are listed.
def natural(name: str) -> list[tuple[int, str]]:
    """A key by which p2 comes before p10."""
    return [(int(digits or -1), text.casefold()) for digits, text in re.findall(r"([0-9]{0,18})([^0-9]*)", name)]


if TYPE_CHECKING:
    from jinja2 import Environment

TEMPLATES = Path(__file__).parent / "templates"


def environment(*folders: Path) -> "Environment":
    # Not before a page is wanted: they would add a tenth to a short replay.
    from importlib.metadata import version

    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    pages = Environment(
        loader=FileSystemLoader([*folders, TEMPLATES]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.globals |= {
        "FLAGS": FLAGS,
        "duration": duration,
        "energy": energy,
        "with_u95": with_u95,
        "version": version("heatclamp"),
    }
    return pages


def plotly_script() -> Path:
    """plotly.js as its Python package ships it. Importing that package would only cost time and memory."""
    package = find_spec("plotly")
    return Path((package and package.origin) or "").parent / "package_data" / "plotly.min.js"


def as_text(name: str) -> str:
    """For a CSV file, so that a spreadsheet does not run it as a formula."""
    return f"'{name}" if name.startswith(tuple("=+-@'\t\r")) else name
