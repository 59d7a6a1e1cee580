"""Clients for the guide, in this process and as `heatclamp setup`, and a simulated plant room for it."""

import asyncio
import contextlib
import html
import json
import re
import subprocess
import threading
import urllib.error
import urllib.request
from concurrent.futures import Future

from heatclamp.cli.simulate import simulated_rig
from heatclamp.commissioning.guide import Box
from heatclamp.commissioning.guide.dispatch import Guide
from heatclamp.commissioning.guide.screen import PhoneRequest
from heatclamp.ui import Translator

from servers import free_port, wait_for
from sites import make_site, run_in_background


class Phone:
    """Does what the guide's page does, without a browser. A subclass carries the requests."""

    name, language = "phone", "en"
    revision, screen, html = "", "", ""

    def act(self, action, argument="", **answers):
        """Send an action with these answers, and return the text of the screen that follows."""
        self.answer = self.send(
            action, {"phone": self.name, "revision": self.revision, "argument": argument, "answers": answers}
        )
        self.revision, self.screen, self.html = (self.answer[key] for key in ("revision", "screen", "html"))
        return self.text

    @property
    def text(self):
        """The screen's text, without the technical details that are folded away."""
        shown = re.sub(r'(?s)<ul lang="en">.*?</ul>', "", self.html)
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", shown)).split())

    @property
    def problems(self):
        return [html.unescape(text) for text in re.findall('class="problem[^>]*>([^<]*)', self.html)]

    def wait(self):
        """Poll for as long as the screen asks for that, and return its text."""
        wait_for(lambda: self.act("poll") and not self.answer["poll_s"], f"the end of the work on {self.screen}")
        return self.text

    def go_to(self, screen, **answers):
        """Tap Next up to a screen, and give each answer where it is asked. A meter's address is taken on trust."""
        for _ in range(20):
            if self.screen == screen:
                return self.text
            before = self.screen
            self.act("next", **{"by_hand": "true"} | answers)
            assert self.screen != before, self.problems + re.findall("<li>(.*)</li>", self.html)
        raise AssertionError(f"never came to {screen}")

    def write(self, task="change oven", **answers):
        """Do a task from the first screen up to the write, and return the text of the list of changes."""
        self.act("begin", task)
        changes = self.go_to("review", **answers)
        self.act("next", **answers)
        assert self.screen in ("done", "first_reading"), self.problems
        return changes


class LocalPhone(Phone):
    """A phone whose guide runs in this process, and only during a request."""

    def __init__(self, path, runner):
        self.box, self._runner = Box(path), runner
        self.guide = Guide(self.box, is_permanent=True)

    def send(self, action, body):
        async def exchange():
            await asyncio.sleep(0.02 * (action == "poll"))
            return await self.guide.handle(action, PhoneRequest(**body), Translator(self.language))

        return self._runner.run(exchange())


@contextlib.contextmanager
def local_guide(path, language="en"):
    """Yield a phone that shows what a guide for the site file at `path` opens on."""
    with asyncio.Runner() as runner:
        phone = LocalPhone(path, runner)
        phone.language = language
        phone.act("keep")
        try:
            yield phone
        finally:
            runner.run(phone.box.bus.release())


class GuideClient(Phone):
    """A phone for a running `setup`, which takes its link from what the process prints."""

    def __init__(self, process, token=None):
        self.process, self.printed = process, ""
        while "Ctrl-C" not in self.printed:
            line = process.stdout.readline()
            assert line, process.stderr.read()
            self.printed += line
        self.url = "http://" + re.search(r"127\.0\.0\.1:\d+", self.printed)[0]
        self.token = token or re.search(r"token=(\S+)", self.printed)[1]
        self.link = f"{self.url}/?token={self.token}"

    def request(self, route, body=None, headers=None):
        """Return the status and the text of the response."""
        request = urllib.request.Request(self.url + route, body, headers or {})
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def send(self, action, body):
        headers = {"Authorization": f"Bearer {self.token}"}
        status, text = self.request(f"/api/{action}?lang={self.language}", json.dumps(body).encode(), headers)
        assert status == 200, text
        return json.loads(text)


@contextlib.contextmanager
def run_guide(path, *flags, token=None, **options):
    """Run `setup` for the site file at `path`, and yield a client for it."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with run_in_background("setup", "--listen", "127.0.0.1:0", "-o", path, *flags, **pipes, **options) as process:
        yield GuideClient(process, token)
    assert "Traceback" not in process.stderr.read()


@contextlib.contextmanager
def simulate_in_thread(site):
    """Simulate the site, and yield the rig. It runs in another thread, since a browser needs this one."""
    ready, finished = Future(), Future()

    async def serve():
        async with simulated_rig(site, "steady", keep_truth=True) as rig:
            ready.set_result(rig)
            await asyncio.wrap_future(finished)

    thread = threading.Thread(target=asyncio.run, args=(serve(),), daemon=True)
    thread.start()
    try:
        yield ready.result(60)
    finally:
        finished.set_result(None)
        thread.join()


@contextlib.contextmanager
def plant_room(folder, points=1):
    """Simulate clamp-on meters behind one gateway, and a billing meter on M-Bus behind another.

    Yield the two addresses and the rig.
    """
    billing_url = f"tcp://127.0.0.1:{free_port()}"
    billing = f'[buses.billing]\nurl = "{billing_url}"\n[devices.inline]\nbus = "billing"\nprofile = "mbus"\nunit = 5\n'
    site = make_site(folder, points, point='reference = "inline.heat"' * (points == 1), more=billing * (points == 1))
    with simulate_in_thread(site) as rig:
        yield site.buses["field"].url, billing_url, rig
