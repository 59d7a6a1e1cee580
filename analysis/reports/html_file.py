"""Self-contained HTML files: reports and certificates."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from markupsafe import Markup

from ...daemon.pages import environment, plotly_script
from ..files import replacing


def write_document(path: Path, template: str, inputs: list[tuple[str, str]], **values: Any) -> None:
    """`inputs` gives the name and the SHA-256 of each file that it was made from."""
    page = environment(Path(__file__).parent / "templates").get_template(template)
    made = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    html = page.render(values, inputs=inputs, made=made, plotly=lambda: Markup(plotly_script().read_text("utf-8")))
    with replacing(path) as temporary:
        temporary.write_text(html, "utf-8", errors="replace")
