"""Printing a document with an installed Chromium."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from ...common.files import atomic_write, atomic_write_text

_PROGRAMS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_TIMEOUT_S = 600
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


def print_to_pdf(html: str, path: Path) -> None:
    """Print a page to a PDF file with headless Chromium. Raise PdfError if that fails."""
    program = next(filter(None, map(shutil.which, _PROGRAMS)), None)
    if program is None:
        raise PdfError("a PDF needs Chromium, and none is installed; install it, as with `sudo apt install chromium`")
    # Beside the target, since a Chromium from a snap has a /tmp of its own.
    with tempfile.TemporaryDirectory(prefix="heatclamp-", dir=path.parent) as folder, atomic_write(path) as temporary:
        page, printed = Path(folder, "page.html").absolute(), Path(folder, "page.pdf").absolute()
        atomic_write_text(page, html)
        _run_browser([program, *_FLAGS, f"--print-to-pdf={printed}", page.as_uri()])
        if not (printed.exists() and printed.read_bytes().rstrip().endswith(b"%%EOF")):
            raise PdfError(f"{program} has printed no PDF; check that it starts, and that the disk has room")
        printed.replace(temporary)


def _run_browser(command: list[str]) -> None:
    """Run the browser with a temporary profile, and kill its process group if it does not end in time."""
    with tempfile.TemporaryDirectory(prefix="heatclamp-", ignore_cleanup_errors=True) as home:
        try:
            browser = subprocess.Popen(
                [*command, f"--user-data-dir={home}"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"XDG_CONFIG_HOME": home, "XDG_CACHE_HOME": home},  # the service's user has no home
                start_new_session=True,
            )
        except OSError as error:
            raise PdfError(f"{command[0]} does not start ({error.strerror}); install it again") from None
        try:
            browser.wait(_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise PdfError(f"{command[0]} took over {_TIMEOUT_S} s; choose fewer points, or a shorter time") from None
        finally:
            if browser.poll() is None:
                os.killpg(browser.pid, signal.SIGKILL)
                browser.wait()
