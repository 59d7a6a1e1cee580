"""Helpers for rendering pages: the template environment, the charting script and sort order."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ..models import FLAGS
from ..models.rounding import format_duration, format_energy, format_with_u95

if TYPE_CHECKING:
    from jinja2 import Environment

TEMPLATE_DIR = Path(__file__).parent / "templates"


def template_environment(*folders: Path) -> "Environment":
    """Return a Jinja environment that escapes all text, and looks for templates in `folders` before the shared ones."""
    # Imported only when a page is rendered, since they would add a tenth to a short replay.
    from importlib.metadata import version

    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    pages = Environment(
        loader=FileSystemLoader([*folders, TEMPLATE_DIR]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.globals |= {
        "FLAGS": FLAGS,
        "duration": format_duration,
        "energy": format_energy,
        "with_u95": format_with_u95,
        "version": version("heatclamp"),
    }
    return pages


def plotly_script_path() -> Path:
    """Return the path of plotly.js within its Python package. The package is not imported, to save time and memory."""
    package = find_spec("plotly")
    return Path((package and package.origin) or "").parent / "package_data" / "plotly.min.js"


def natural_sort_key(name: str) -> list[tuple[int, str]]:
    """Return a sort key that compares the numbers in a name by value, so that p2 comes before p10."""
    return [(int(digits or -1), text.casefold()) for digits, text in re.findall(r"([0-9]{0,18})([^0-9]*)", name)]
