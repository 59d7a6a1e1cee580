"""Rendering a template into a self-contained document, as HTML or as PDF."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from markupsafe import Markup

from ...common.files import atomic_write_text, is_pdf
from ...ui import Language, Translator, balance_sentences, balance_text, plotly_script_path, template_environment
from .pdf import PdfError, print_to_pdf


class WrittenDocument(NamedTuple):
    """The file that was written."""

    path: Path
    warning: str | None = None  # why that is not the file that was asked for


def write_document(
    path: Path, template: str, inputs: list[tuple[str, str]], language: Language = "en", **values: Any
) -> WrittenDocument:
    """Render a template to `path`.

    If no PDF can be printed, write HTML beside it instead, and return a warning. `inputs` gives the name and the
    SHA-256 of each file that the document was made from.
    """
    page = template_environment(Path(__file__).parent / "templates").get_template(
        template, globals={"balance_text": balance_text, "balance_sentences": balance_sentences}
    )
    words = Translator(language)
    warning = None
    made = f"{words.format_time(datetime.now(UTC))} UTC"
    html = page.render(
        values, t=words, inputs=inputs, made=made, plotly=lambda: Markup(plotly_script_path().read_text("utf-8"))
    )
    if is_pdf(path):
        try:
            print_to_pdf(html, path)
            return WrittenDocument(path)
        except PdfError as error:
            path = path.with_suffix(".html")
            warning = f"{error}. {path} is written in its place, and any browser can print that"
    atomic_write_text(path, html)
    return WrittenDocument(path, warning)
