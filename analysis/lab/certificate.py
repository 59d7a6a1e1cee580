"""Calibration certificates, and the findings and details that go into one."""

import datetime as dt
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from ...common.files import file_sha256
from ...common.toml_files import TomlTable, explain_validation_error, read_toml
from ..reports import WrittenDocument, write_document


class CertificateDetails(TomlTable):
    """What a certificate needs besides the readings. Whatever is left out becomes a line to fill in by hand."""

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
class CalibrationFindings:
    """A calibration's results, as the terminal and the certificate show them."""

    title: str
    procedure: str
    headers: list[str]
    rows: list[list[str]]
    statements: list[str]
    warnings: list[str]
    site_lines: str
    data: dict[str, object]  # only printed, by --json


def load_certificate_details(path: Path | None, readings: Path) -> CertificateDetails:
    """Read a certificate's details from a TOML file, if there is one, and fill in the defaults.

    The date defaults to today, the due date to a year later, and the number to the date and the hash of the readings.
    """
    try:
        details = CertificateDetails.model_validate(read_toml(path)) if path else CertificateDetails()
    except ValidationError as error:
        raise explain_validation_error(path or "", CertificateDetails, error) from None
    date = details.date or dt.datetime.now().astimezone().date()
    last_day = 28 if date.month == 2 else 31  # next year has no 29 February
    due = details.due or date.replace(year=min(date.year + 1, dt.MAXYEAR), day=min(date.day, last_day))
    return details.model_copy(
        update={"date": date, "due": due, "number": details.number or f"{date:%Y%m%d}-{file_sha256(readings)[:8]}"}
    )


def write_certificate(
    path: Path, details: CertificateDetails, findings: CalibrationFindings, inputs: list[Path]
) -> WrittenDocument:
    """Write a certificate as HTML or PDF, with the SHA-256 of each input file."""
    digests = [(file.name, file_sha256(file)) for file in inputs]
    return write_document(path, "certificate.html", digests, details=details, findings=findings)


def blank_field_warnings(details: CertificateDetails) -> list[str]:
    """Return a warning that names the fields that the certificate leaves blank, if there are any."""
    blank = [name for name, value in details if not value and name not in ("procedure", "received")]
    return [f"the certificate has blanks for {', '.join(blank)}; give them in a file with --details"] if blank else []
