"""Printing a document with an installed Chromium.

Ubuntu's Chromium is a snap. It has a /tmp of its own, and sees little but the home folder's visible files.
So the browser gets a folder of its own for the page, its profile and the PDF, and heatclamp moves the PDF into place.
"""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from ...common.disk import probe_disk
from ...common.files import atomic_write

_PROGRAMS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_TIMEOUT_S = 600
_MAX_QUOTED_CHARACTERS = 300
_FLAGS = (
    "--headless",
    "--no-sandbox",  # root and containers have none, and the page is our own
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--no-first-run",
    "--no-pdf-header-footer",
    "--window-size=743,1000",  # charts are drawn for the window, so it is as wide as A4 within its margins
    "--virtual-time-budget=30000",
)


class PdfError(Exception):
    """No PDF could be printed. The message gives the cause and the remedy."""


class _AttemptFailed(Exception):
    """No PDF could be printed in one folder. The message says what was seen, and another folder may do better."""


def print_to_pdf(html: str, path: Path) -> None:
    """Print a page to a PDF file with headless Chromium. Raise PdfError if that fails."""
    program = next(filter(None, map(shutil.which, _PROGRAMS)), None)
    if program is None:
        raise PdfError("a PDF needs Chromium, and none is installed; install it, as with `sudo apt install chromium`")
    # Unlike `Path.home`, this does not raise for a user who has no home.
    home = Path(os.path.expanduser("~"))  # noqa: PTH111
    causes = []
    for parent in dict.fromkeys(folder.absolute() for folder in (home, Path(tempfile.gettempdir()), path.parent)):
        try:
            pdf = _print_within(parent, program, html)
        except _AttemptFailed as error:
            causes.append(str(error))
            continue
        with atomic_write(path) as temporary:
            temporary.write_bytes(pdf)
        return
    # The last folder mostly repeats what the others have shown.
    raise PdfError(f"{program} has printed no PDF: {'. And '.join(causes[:2])}")


def _print_within(parent: Path, program: str, html: str) -> bytes:
    """Print the page with all of the browser's files in a temporary folder within `parent`, and return the PDF."""
    try:
        with tempfile.TemporaryDirectory(prefix="heatclamp-", dir=parent, ignore_cleanup_errors=True) as name:
            page, printed, log = (Path(name, file) for file in ("page.html", "page.pdf", "browser.log"))
            page.write_text(html, "utf-8", errors="replace")
            exit_code = _run_browser([program, *_FLAGS, f"--print-to-pdf={printed}", page.as_uri()], log)
            pdf = printed.read_bytes() if printed.exists() else b""
            if pdf.rstrip().endswith(b"%%EOF"):
                return pdf
            cause = probe_disk(parent) or f"in {parent} it ended with exit code {exit_code}{_last_words(log)}"
            raise _AttemptFailed(str(cause))
    except OSError as error:
        raise _AttemptFailed(f"{parent} cannot be used ({error.strerror})") from None


def _last_words(log: Path) -> str:
    """Quote the last line of the browser's log. Every headless start complains of D-Bus, so that is passed over."""
    lines = [line.strip() for line in log.read_text("utf-8", errors="replace").splitlines()]
    telling = [line for line in lines if line and "dbus" not in line.lower()]
    return f', saying "{telling[-1][-_MAX_QUOTED_CHARACTERS:]}"' if telling else ", and gave no reason"


def _run_browser(command: list[str], log: Path) -> int:
    """Run the browser with its profile beside `log`, and return its exit code. Kill it if it does not end in time."""
    profile = str(log.with_name("profile"))
    with log.open("wb") as output:
        try:
            browser = subprocess.Popen(
                [*command, f"--user-data-dir={profile}"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=os.environ | {"XDG_CONFIG_HOME": profile, "XDG_CACHE_HOME": profile},  # a service has no home
                start_new_session=True,
            )
        except OSError as error:
            raise PdfError(f"{command[0]} does not start ({error.strerror}); install it again") from None
    try:
        return browser.wait(_TIMEOUT_S)
    except subprocess.TimeoutExpired:
        raise PdfError(f"{command[0]} took over {_TIMEOUT_S} s; choose fewer points, or a shorter time") from None
    finally:
        if browser.poll() is None:
            os.killpg(browser.pid, signal.SIGKILL)
            browser.wait()
