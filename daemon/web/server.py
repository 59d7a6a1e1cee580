"""The status page's server: read-only, in a thread of its own, and rationed so that no client can slow the polling."""

import asyncio
import contextlib
import hmac
import json
import logging
import socket
import threading
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import BasicAuth, web

from ...devices.link import is_loopback
from ..alarms import Alarms, log
from ..pages import TEMPLATES, environment, plotly_script
from ..site import WebSettings
from ..snapshot import TakeSnapshot
from .views import LiveStatus, live_status, metrics_text, point_detail

MAX_CONNECTIONS = 64  # more wait in the kernel, and cost neither time nor file descriptors
_CONNECTION_S = 60.0  # after this a connection is closed, however slow its client
_ACCEPT_EVERY_S = 0.02
_CACHE_S = 0.5
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}
# Malformed requests would each leave a traceback in the journal.
logging.getLogger("aiohttp").setLevel(logging.CRITICAL)


class WebServer:
    def __init__(self, settings: WebSettings, snapshot: TakeSnapshot, alarms: Alarms) -> None:
        self._settings, self._snapshot, self._alarms = settings, snapshot, alarms
        self._loop = asyncio.new_event_loop()
        self._cache: dict[str, tuple[float, Any]] = {}
        self.url: str | None = None
        self._listener = self._listen()
        self._task = self._loop.create_task(self._serve())
        self._thread = threading.Thread(target=self._run, name="web", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._task.cancel)
            self._thread.join(2)

    def _run(self) -> None:
        with contextlib.suppress(asyncio.CancelledError), contextlib.closing(self._loop):
            self._loop.run_until_complete(self._task)

    def _listen(self) -> socket.socket | None:
        """Metering does not depend on the page, so a port that is taken is only an alarm."""
        host, port = self._settings.address
        try:
            listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            self._alarms.sound(
                "status page", f"cannot listen on {self._settings.listen} ({error.strerror}); check web.listen"
            )
            return None
        listener.setblocking(False)
        self._alarms.clear("status page")
        self.url = f"http://{self._settings.listen.rpartition(':')[0]}:{listener.getsockname()[1]}/"
        log.info("the status page is at %s", self.url)
        return listener

    async def _serve(self) -> None:
        while self._listener is None:
            await asyncio.sleep(10)
            self._listener = self._listen()
        runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=0.1, lingering_time=0)
        await runner.setup()
        server = runner.server
        assert server
        try:
            while True:
                await asyncio.sleep(_ACCEPT_EVERY_S)
                if len(server.connections) < MAX_CONNECTIONS:
                    with contextlib.suppress(OSError):
                        client, _ = await self._loop.sock_accept(self._listener)
                        transport, _ = await self._loop.connect_accepted_socket(server, client)
                        self._loop.call_later(_CONNECTION_S, transport.abort)
        finally:
            self._listener.close()
            await runner.cleanup()

    def _application(self) -> web.Application:
        @web.middleware
        async def guard(
            request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
        ) -> web.StreamResponse:
            try:
                response = self._refusal(request) or await handler(request)
            except web.HTTPException as error:
                response = web.Response(status=error.status, text=error.reason)
            response.headers.update(_HEADERS)
            response.force_close()  # so every request passes the rationed accept
            return response

        application = web.Application(middlewares=[guard], client_max_size=1024)
        routes = {"/": self._page, "/api/status": self._status, "/api/point": self._point, "/healthz": self._healthz}
        routes |= {"/metrics": self._metrics, "/{script:(plotly|charts|status)}.js": self._script}
        application.add_routes(web.get(path, handler) for path, handler in routes.items())
        return application

    def _refusal(self, request: web.Request) -> web.Response | None:
        token = self._settings.token.get_secret_value()
        if not token:
            # A foreign page could otherwise point its own name at 127.0.0.1 and read along.
            host = request.headers.get("Host", "localhost").rsplit(":", 1)[0].strip("[]")
            return None if is_loopback(host) else web.Response(status=403, text="Set web.token to use another name")
        header = request.headers.get("Authorization", "")
        given = header.removeprefix("Bearer ")
        with contextlib.suppress(ValueError):
            given = BasicAuth.decode(header).password
        if hmac.compare_digest(given.encode(errors="replace"), token.encode()):
            return None
        challenge = {"WWW-Authenticate": 'Basic realm="heatclamp"'}
        return web.Response(status=401, text="Give the token as the password", headers=challenge)

    def _cached(self, key: str, make: Callable[[], Any]) -> Any:
        """Dear answers are kept for longer, so that making them never takes over a tenth of the time."""
        began_s = self._loop.time()
        self._cache = {known: entry for known, entry in self._cache.items() if entry[0] > began_s}
        if key not in self._cache:
            value = make()
            self._cache[key] = self._loop.time() + max(_CACHE_S, 10 * (self._loop.time() - began_s)), value
        return self._cache[key][1]

    def _live(self) -> LiveStatus:
        return self._cached("status", lambda: live_status(self._snapshot()))

    async def _page(self, _: web.Request) -> web.StreamResponse:
        def render() -> str:
            return environment().get_template("status.html").render(site=self._snapshot().site.general.name)

        return web.Response(text=self._cached("page", render), content_type="text/html")

    async def _script(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["script"]
        return web.FileResponse(plotly_script() if name == "plotly" else TEMPLATES / f"{name}.js")

    async def _status(self, _: web.Request) -> web.StreamResponse:
        return web.json_response(text=self._cached("status text", lambda: json.dumps(self._live())))

    async def _point(self, request: web.Request) -> web.StreamResponse:
        if (name := request.query.get("name", "")) not in self._snapshot().site.points:
            raise web.HTTPNotFound
        return web.json_response(
            text=self._cached(f"point {name}", lambda: json.dumps(point_detail(self._snapshot(), name)))
        )

    async def _metrics(self, _: web.Request) -> web.StreamResponse:
        text = self._cached("metrics", lambda: metrics_text(self._live()))
        return web.Response(body=text.encode(), headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _healthz(self, _: web.Request) -> web.StreamResponse:
        """503 only while samples cannot be stored."""
        alarms = dict(self._snapshot().alarms)
        state = "failing" if "store" in alarms else "degraded" if alarms else "ok"
        return web.json_response({"status": state, "alarms": alarms}, status=503 if state == "failing" else 200)
