"""Calibration certificates, and the lines that carry a calibration into a site file."""

import datetime as dt
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from ...common.files import sha256
from ...common.toml_files import Table, explain, read_toml
from ..reports import Written, write_document


class Details(Table):
    """What a certificate needs besides the readings. What is left out becomes a line to fill in by hand."""

    number: str = ""
    laboratory: str = ""
    place: str = ""
    customer: str = ""
    item: str = ""
    received: dt.date | None = None
    date: dt.date | None = None
    due: dt.date | None = None
    procedure: str = ""
    standards: str = ""
    ambient: str = ""
    signer: str = ""


@dataclass(frozen=True)
class Findings:
    """A calibration's results, as the terminal and the certificate show them."""

    title: str
    procedure: str
    headers: list[str]
    rows: list[list[str]]
    statements: list[str]
    warnings: list[str]
    site_lines: str
    data: dict[str, object]  # only printed, by --json


def load_details(path: Path | None, readings: Path) -> Details:
    """The date defaults to today, the due date to a year on, and the number to the date and the readings' hash."""
    try:
        given = Details.model_validate(read_toml(path)) if path else Details()
    except ValidationError as error:
        raise explain(path or "", Details, error) from None
    date = given.date or dt.datetime.now().astimezone().date()
    due = given.due or date.replace(
        year=min(date.year + 1, dt.MAXYEAR), day=min(date.day, 28 if date.month == 2 else 31)
    )
    return given.model_copy(
        update={"date": date, "due": due, "number": given.number or f"{date:%Y%m%d}-{sha256(readings)[:8]}"}
    )


def write_certificate(path: Path, details: Details, findings: Findings, inputs: list[Path]) -> Written:
    digests = [(one.name, sha256(one)) for one in inputs]
    return write_document(path, "certificate.html", digests, details=details, found=findings)


def blanks_in(details: Details) -> list[str]:
    """As a warning."""
    blank = [name for name, value in details if not value and name not in ("procedure", "received")]
    return [f"the certificate has blanks for {', '.join(blank)}; give them in a file with --details"] if blank else []
