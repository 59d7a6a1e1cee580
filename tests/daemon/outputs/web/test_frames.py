"""The status page in a frame of a dashboard, in Chromium."""

import asyncio
import urllib.request

import pytest
from playwright.sync_api import sync_playwright

from heatclamp.common.errors import InputError

from prerequisites import find_program
from servers import ScriptedServer, free_port
from sites import make_site, metering, wait_for_samples


def dashboard(port):
    """Return a server whose page has the status page in a frame."""
    page = f'<iframe src="http://127.0.0.1:{port}/" width="900" height="700"></iframe>'
    return ScriptedServer(lambda _: (200, {"Content-Type": "text/html"}, page))


def shows_the_power(dashboard_url):
    """Return whether the frame comes to show a power, or False once the browser says that it refuses the frame."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=find_program("chromium"), args=["--disable-gpu", "--disable-background-networking"]
        )
        page, messages = browser.new_page(), []
        page.on("console", lambda message: messages.append(message.text))
        page.goto(dashboard_url)
        for _ in range(600):
            if any("frame-ancestors" in text for text in messages):
                return False
            if page.frames[1].locator(".result", has_text="kW").count():
                return True
            page.wait_for_timeout(100)
    raise AssertionError(messages)


@pytest.mark.long
async def test_only_a_listed_origin_may_frame_the_page(tmp_path):
    with dashboard(port := free_port()) as listed, dashboard(port) as other:
        web = f'[web]\nlisten = "127.0.0.1:{port}"\nframe_ancestors = ["https://grafana.example.org", "{listed.url}/"]'
        async with metering(site := make_site(tmp_path, more=web)):
            await wait_for_samples(site, 3)
            assert await asyncio.to_thread(shows_the_power, listed.url)
            assert not await asyncio.to_thread(shows_the_power, other.url)


async def test_by_default_nobody_may(tmp_path):
    with dashboard(port := free_port()) as other:
        async with metering(make_site(tmp_path, more=f'[web]\nlisten = "127.0.0.1:{port}"')):
            assert not await asyncio.to_thread(shows_the_power, other.url)
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with await asyncio.to_thread(opener.open, f"http://127.0.0.1:{port}/") as answer:
                assert answer.headers["Content-Security-Policy"].endswith("frame-ancestors 'none'")


@pytest.mark.parametrize(
    "origin",
    [
        "*",
        "https://*",
        "https:",
        "grafana.example.org",
        "https://a.example.org/dashboard",
        "https://a.example.org; script-src *",
        "https://a.example.org https://b.example.org",
        "https://a.example.org,https://b.example.org",
        r"https://a.example.org\r\nSet-Cookie: a=b",
        "https://me:pw@a.example.org",
        "https://a.example.org:70000",
        "https://süd.example.org",
        "https://\u212a.example.org",
        "'self'",
        "",
    ],
)
def test_what_is_no_origin_is_refused(tmp_path, origin):
    with pytest.raises(InputError, match=r"web\.frame_ancestors.*not an origin"):
        make_site(tmp_path, more=f'[web]\nframe_ancestors = ["{origin}"]')
