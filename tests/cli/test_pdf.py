"""Printing with a Chromium that is confined as a snap is, or that fails."""

import os
import sys

import pytest

from browser import document_text
from prerequisites import find_program
from sites import fill_store, heatclamp, make_site

# A snap may use what is in the home folder, unless that is hidden. This one refuses to start on anything else.
SNAP = """#!{python}
import os, sys
from pathlib import Path

home = Path(os.environ["HOME"])
for argument in sys.argv[1:]:
    if argument.startswith(("--print-to-pdf=", "--user-data-dir=", "file://")):
        path = Path(argument.removeprefix("file://").rpartition("=")[2]).resolve()
        if not path.is_relative_to(home) or any(part.startswith(".") for part in path.relative_to(home).parts):
            sys.exit(f"{{path}}: Permission denied")
os.execv("{chromium}", ["chromium", *sys.argv[1:]])
"""


def print_statement(folder, script, target, home):
    """Print a statement with this script as Chromium, and return the completed process."""
    fill_store(site := make_site(folder), 3600, 60, load="steady")
    for made in (folder / "bin", folder / "home", target.parent):
        made.mkdir(parents=True, exist_ok=True)
    (folder / "bin/chromium").write_text(script)
    (folder / "bin/chromium").chmod(0o755)
    environment = os.environ | {"PATH": f"{folder / 'bin'}:{os.environ['PATH']}", "HOME": str(home)}
    return heatclamp("statement", "-c", site.path, "-o", target, env=environment)


@pytest.fixture
def snap():
    return SNAP.format(python=sys.executable, chromium=find_program("chromium"))


@pytest.mark.parametrize("folder", ["usb", "home/.hidden"])
def test_a_snap_prints_to_a_folder_that_it_cannot_see(tmp_path, snap, folder):
    print_statement(tmp_path, snap, tmp_path / folder / "s.pdf", tmp_path / "home")
    assert "kWh" in document_text(tmp_path / folder / "s.pdf")
    assert list(tmp_path.rglob("heatclamp-*")) == []


def test_a_user_without_a_home_folder_prints_too(tmp_path):
    script = f'#!/bin/sh\nexec {find_program("chromium")} "$@"'
    print_statement(tmp_path, script, tmp_path / "s.pdf", tmp_path / "absent")
    assert "kWh" in document_text(tmp_path / "s.pdf")


def test_a_snap_without_a_home_folder_gives_the_true_cause(tmp_path, snap):
    message = print_statement(tmp_path, snap, tmp_path / "s.pdf", tmp_path / "absent").stderr
    assert f"{tmp_path / 'absent'} cannot be used (No such file or directory)" in message
    assert "Permission denied" in message
    assert "room" not in message
    assert (tmp_path / "s.html").exists()


def test_what_a_failing_browser_says_is_passed_on(tmp_path):
    script = "#!/bin/sh\necho 'libnss3.so: cannot open shared object file' >&2\nexit 127"
    message = print_statement(tmp_path, script, tmp_path / "s.pdf", tmp_path / "home").stderr
    assert "exit code 127" in message
    assert "libnss3.so: cannot open shared object file" in message
    assert "room" not in message
