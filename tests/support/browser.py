"""Debian's Chromium, headless, allowed nothing but the page under test."""

import contextlib
import html
import re
import subprocess

from playwright.sync_api import sync_playwright

from prerequisites import find_program

_CHROMIUM_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextlib.contextmanager
def open_page(url, width=1000, height=800, **options):
    """Open the URL and yield the page. Afterwards, fail if it logged an error or asked for anything from elsewhere."""
    problems = []
    origin = url if url.startswith("file:") else "/".join(url.split("/")[:3])

    def guard(route):
        if route.request.url.startswith(origin):
            route.fallback()
        else:
            problems.append(f"asked for {route.request.url}")
            route.abort()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_program("chromium"), args=_CHROMIUM_FLAGS)
        page = browser.new_page(viewport={"width": width, "height": height}, **options)
        page.set_default_timeout(90_000)
        page.route("**/*", guard)
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.problems = problems
        page.goto(url)
        yield page
        browser.close()
    assert problems == [], problems


def document_text(path):
    """Return the text of an HTML or PDF document, without a browser. A PDF's has a form feed after each page."""
    if path.suffix == ".pdf":
        text = subprocess.check_output([find_program("pdftotext"), "-layout", path, "-"], text=True)
    else:
        text = html.unescape(re.sub(r"(?s)<style>.*?</style>|<[^>]*>", " ", path.read_text().partition("<script>")[0]))
    return re.sub(r"[ \n]+", " ", text)
