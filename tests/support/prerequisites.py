"""What tests need from outside the checkout. Without it they skip, and under CI=true they fail."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASE_0_1 = "1621f8d"  # the commit of release 0.1
RELEASE_0_2 = "5daca93"  # and of 0.2
RELEASE_0_3 = "53a82aa"


def skip_or_fail(what):
    """Skip the test for lack of this, or fail it in CI."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"CI needs {what}")
    pytest.skip(f"needs {what}")


def explain_skips(reasons):
    """Return the lines that say how many tests were skipped for what they lack, and how to provide that."""
    without_program = sum("needs the program" in reason for reason in reasons)
    without_data = sum("needs the reference data" in reason for reason in reasons)
    lines = []
    if without_program:
        lines.append(
            f"{without_program} tests were skipped for lack of a server or program. On Debian, run: make servers"
        )
    if without_data:
        lines.append(
            f"{without_data} tests were skipped for lack of other people's recordings, which are not in this clone. "
            "If you have them, set REFERENCE_DATA to their folder"
        )
    return lines


def find_program(name):
    """Return the path of an installed program."""
    location = shutil.which(
        name, path=os.pathsep.join([f"{ROOT}/.servers/usr/bin", f"{ROOT}/.servers/usr/sbin", os.environ["PATH"]])
    )
    return location or skip_or_fail(f"the program {name}")


def reference_data(relative):
    """Return a path among other people's recordings and frames, which stay out of the repository."""
    path = Path(os.environ.get("REFERENCE_DATA", ROOT.parent / "shared" / "data")) / relative
    return path if path.exists() else skip_or_fail(f"the reference data {relative}")


def unpack_release(commit, folder):
    """Unpack the code of an earlier commit into this folder, and return the folder."""
    command = [find_program("git"), "archive", "--prefix", "heatclamp/", commit]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        skip_or_fail(f"a clone that has commit {commit}")
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    return folder


def release_preamble(folder):
    """Return Python code after which `heatclamp` and the test helpers are those of the release in `folder`."""
    return f"""import sys
sys.path[:0] = [{str(folder)!r}, {f"{folder}/heatclamp/tests/support"!r}]
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
import heatclamp.models
assert heatclamp.models.__file__.startswith(sys.path[0])
"""


def run_release(folder, code, *arguments):
    """Run Python code that sees the release in `folder` as `heatclamp`, and return what it prints.

    The code also imports that release's test helpers, so it must use the names of that time.
    """
    process = subprocess.run(
        [sys.executable, "-c", release_preamble(folder) + code, *map(str, arguments)], capture_output=True, text=True
    )
    assert not process.returncode, process.stderr
    return process.stdout


def not_through(*versions, reason):
    """Return a mark that skips a test while INFLUX_LIKE puts the proxy of one of these versions before InfluxDB."""
    return pytest.mark.skipif(os.environ.get("INFLUX_LIKE") in versions, reason=reason)
