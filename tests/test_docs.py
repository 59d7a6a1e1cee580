"""The manual lists what the code has."""

import re
import typing

import pytest
from pydantic import BaseModel

from heatclamp.daemon.settings import SiteFile
from heatclamp.models import FLAGS
from heatclamp.models.meter import SAMPLE_NAMES
from heatclamp.models.totals import TOTAL_NAMES

from outside import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text()


def keys(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield field.alias or name
            yield from keys(field.annotation)
    for inner in typing.get_args(kind):
        yield from keys(inner)


def test_every_key_of_the_site_file_is_listed():
    text = "".join(path.read_text() for path in PAGES)
    assert {key for key in keys(SiteFile) if not re.search(rf"`\[?{key}[`.\]]", text)} == set()


def test_every_field_and_flag_is_listed():
    assert [name for name in (*SAMPLE_NAMES, *TOTAL_NAMES) if f"`{name}`" not in page("data.md")] == []
    for name, flag in FLAGS.items():
        assert f"| `{name}` | {'voids' if flag.voids else 'warns'} | {flag.meaning} | {flag.remedy} |" in page(
            "data.md"
        )


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text()):
        linked = path.parent / target if target else path
        assert linked.exists()
        if heading:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]
