"""LibreOffice Calc, as the judge of what a spreadsheet makes of a file."""

import subprocess
from datetime import datetime
from xml.etree import ElementTree

from prerequisites import find_program

_TABLE, _OFFICE = (f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office"))
_GERMAN_CSV = "CSV:59,34,76,1,,1031,false,true"  # semicolons, UTF-8, German numbers, and dates recognised


def open_in_calc(path):
    """Return a file's rows by header, with each cell as Calc has typed it: a float, a datetime or a text."""
    command = [find_program("soffice"), f"-env:UserInstallation={(path.parent / 'calc').as_uri()}", "--headless"]
    command += [f"--infilter={_GERMAN_CSV}"] if path.suffix == ".csv" else []
    subprocess.run([*command, "--convert-to", "fods", "--outdir", path.parent, path], check=True, capture_output=True)
    rows = ElementTree.parse(path.with_suffix(".fods")).iter(f"{_TABLE}table-row")
    header, *body = ([value for cell in row for value in _values(cell)] for row in rows)
    return [dict(zip(header, cells, strict=False)) for cells in body if any(cell is not None for cell in cells)]


def _values(cell):
    assert cell.get(f"{_TABLE}formula") in (None, "of:=TRUE()", "of:=FALSE()")  # which is how Calc holds a boolean
    kind = cell.get(f"{_OFFICE}value-type")
    if kind == "float":
        value = float(cell.get(f"{_OFFICE}value"))
    elif kind == "date":
        value = datetime.fromisoformat(cell.get(f"{_OFFICE}date-value"))
    else:
        value = "".join(cell.itertext()).strip() or None
    return [value] * min(int(cell.get(f"{_TABLE}number-columns-repeated", 1)), 100)
