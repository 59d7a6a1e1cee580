"""Self-contained HTML files: reports and certificates."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from markupsafe import Markup

from ...daemon.pages import environment, plotly_script
from ..files import replacing
from .wording import Language, Words


def write_document(
    path: Path, template: str, inputs: list[tuple[str, str]], language: Language = "en", **values: Any
) -> None:
    """`inputs` gives the name and the SHA-256 of each file that it was made from."""
    page = environment(Path(__file__).parent / "templates").get_template(template)
    words = Words(language)
    made = f"{words.time(datetime.now(UTC))} UTC"
    html = page.render(
        values, t=words, inputs=inputs, made=made, plotly=lambda: Markup(plotly_script().read_text("utf-8"))
    )
    with replacing(path) as temporary:
        temporary.write_text(html, "utf-8", errors="replace")
