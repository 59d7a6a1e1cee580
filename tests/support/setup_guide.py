"""`heatclamp setup` as a process, and a simulated plant room for it."""

import asyncio
import contextlib
import json
import re
import subprocess
import threading
import urllib.error
import urllib.request
from concurrent.futures import Future

from heatclamp.cli.simulate import simulated_rig

from sites import run_in_background


class GuideClient:
    """An HTTP client for a running `setup`, which takes its link and token from what the process prints."""

    def __init__(self, process):
        self.process, self.printed = process, ""
        while "Ctrl-C" not in self.printed:
            line = process.stdout.readline()
            assert line, process.stderr.read()
            self.printed += line
        self.link = re.search(r"http://\S+", self.printed)[0]
        self.url, self.token = self.link.split("/?token=")

    def request(self, route, body=None, headers=None):
        """Return the status and the text of the response."""
        request = urllib.request.Request(self.url + route, body, headers or {})
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def post_step(self, step, **answers):
        """Post these answers to a step of the guide's API, and return its JSON."""
        status, text = self.request(
            f"/api/{step}", json.dumps(answers).encode(), {"Authorization": f"Bearer {self.token}"}
        )
        assert status == 200, text
        return json.loads(text)


@contextlib.contextmanager
def run_guide(path, *flags, **options):
    """Run `setup` for the site file at `path`, and yield a client for it."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with run_in_background("setup", "--listen", "127.0.0.1:0", "-o", path, *flags, **pipes, **options) as process:
        yield GuideClient(process)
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
