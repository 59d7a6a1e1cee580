"""The status page's server: read-only, in its own thread, and rate-limited so that no client can slow the polling."""

import asyncio
import contextlib
import gzip
import hmac
import io
import json
import logging
import re
import shutil
import socket
import sqlite3
from collections.abc import Awaitable, Callable
from functools import cache
from pathlib import Path

from aiohttp import BasicAuth, web

from ....common.alarms import Alarms
from ....common.errors import InputError
from ....common.log import log
from ....config import WebSettings
from ....config.alarm_kinds import STATUS_PAGE, STORE
from ....devices.link import is_loopback
from ....storage.ledger import Ledger, read_summaries
from ....ui import TEMPLATE_DIR, Translator, plotly_script_path, template_environment, translator_for
from ...snapshot import TakeSnapshot
from ..threaded_server import ThreadedServer
from .cache import CacheBusy, ResponseCache
from .downloads import Download, make_download
from .history import HistoryView
from .periods import RANGES, requested_period
from .views import LiveStatus, SlowFigures, live_status, metrics_text, month_balances, point_detail

MAX_CONNECTIONS = 64  # more wait in the kernel, and cost neither time nor file descriptors
_MAX_CONNECTION_S = 60.0  # after this a connection is closed, however slow its client
_ACCEPT_INTERVAL_S = 0.02
_CACHE_S, _SLOW_CACHE_S = 0.5, 2.0
_SUMMARIES_WAIT_S = 0.5  # for summaries that are absent or old; after this, the status goes out without fresh ones
_COMPRESS_ABOVE_CHARACTERS = 10_000
_CONTENT_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:"
# Malformed requests would each leave a traceback in the journal.
logging.getLogger("aiohttp").setLevel(logging.CRITICAL)


class WebServer(ThreadedServer):
    """The daemon's output to browsers and programs: the status page, `/api/...`, `/metrics` and `/healthz`."""

    def __init__(self, settings: WebSettings, snapshot: TakeSnapshot, alarms: Alarms) -> None:
        super().__init__(STATUS_PAGE, "web.listen", settings.address, alarms)
        self._settings, self._snapshot = settings, snapshot
        # Two caches, so that a year's chart does not keep the latest values waiting.
        self._fast_cache = ResponseCache("page")
        self._slow_cache = ResponseCache("history")
        self._slow_figures = SlowFigures()
        self._balances_basis: tuple[object, ...] = ()  # what its balances were computed from

    @property
    def url(self) -> str | None:
        """The address of the page, or None while the server cannot listen."""
        return f"http://{self._settings.listen.rpartition(':')[0]}:{self.port}/" if self.port else None

    async def _serve(self, listener: socket.socket) -> None:
        log.info("the status page is at %s", self.url)
        runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=0.1, lingering_time=0)
        await runner.setup()
        server = runner.server
        assert server
        try:
            while True:
                await asyncio.sleep(_ACCEPT_INTERVAL_S)
                if len(server.connections) < MAX_CONNECTIONS:
                    with contextlib.suppress(OSError):
                        client, _ = await self._loop.sock_accept(listener)
                        transport, _ = await self._loop.connect_accepted_socket(server, client)
                        self._loop.call_later(_MAX_CONNECTION_S, transport.abort)
        finally:
            await runner.cleanup()
            self._fast_cache.close()
            self._slow_cache.close()

    def _application(self) -> web.Application:
        security_headers = _security_headers(self._settings)

        @web.middleware
        async def middleware(
            request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
        ) -> web.StreamResponse:
            try:
                response = self._deny_access(request) or await handler(request)
            except web.HTTPException as error:
                response = web.Response(status=error.status, text=error.reason)
            except InputError as error:
                response = web.Response(status=400, text=str(error).replace("--", ""))
            except CacheBusy:
                response = web.Response(
                    status=503, text="Too much is being asked at once", headers={"Retry-After": "2"}
                )
            log.debug("status page: %s %r: %s", request.method, request.path[:200], response.status)
            response.headers.update(security_headers)
            response.force_close()  # so every request passes the rate-limited accept
            return response

        application = web.Application(middlewares=[middleware], client_max_size=1024)
        routes = {"/": self._page, "/api/status": self._status, "/api/point": self._point, "/healthz": self._healthz}
        routes |= {"/metrics": self._metrics, "/{script:(plotly|charts|parts|sorting|history|status)}.js": self._script}
        routes |= {"/api/history": self._history, "/api/history.{suffix:(csv|xlsx)}": self._history}
        application.add_routes(web.get(path, handler) for path, handler in routes.items())
        return application

    def _deny_access(self, request: web.Request) -> web.Response | None:
        """Return the response that refuses a request, or None if it is allowed."""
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

    async def _live_status(self, t: Translator) -> LiveStatus:
        def make() -> LiveStatus:
            return live_status(self._snapshot(), self._slow_figures, t)

        return await self._fast_cache.get(f"status {t.language}", make, _CACHE_S)

    async def _page(self, request: web.Request) -> web.StreamResponse:
        t = translator_for(request.query.get("lang"), request.headers.get("Accept-Language"))

        def render() -> str:
            values = {
                "site": self._snapshot().site.general.name,
                "ranges": RANGES,
                "stamp": _file_stamp(plotly_script_path()),
            }
            return template_environment().get_template("status.html").render(values, t=t)

        return web.Response(
            text=await self._fast_cache.get(f"page {t.language}", render, _CACHE_S), content_type="text/html"
        )

    async def _script(self, request: web.Request) -> web.StreamResponse:
        """Serve a script. The page asks for the large plotly with its stamp, so a browser may keep that for good."""
        if (name := request.match_info["script"]) != "plotly":
            return web.FileResponse(TEMPLATE_DIR / f"{name}.js", headers={"Cache-Control": "no-cache"})
        path = plotly_script_path()
        stamp = _file_stamp(path)
        cache_control = "private, max-age=31536000, immutable" if request.query.get("v") == stamp else "no-cache"
        headers = {"Cache-Control": cache_control, "Vary": "Accept-Encoding"}
        if not _accepts_gzip(request):
            return web.FileResponse(path, headers=headers)
        headers["ETag"] = f'"{stamp}"'
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        body = await self._fast_cache.get("plotly", lambda: _compressed(path), _CACHE_S)
        return web.Response(body=body, content_type="text/javascript", headers=headers | {"Content-Encoding": "gzip"})

    async def _status(self, request: web.Request) -> web.StreamResponse:
        """Serve the status. The summaries of periods are expensive, so they are refreshed in the background."""

        def refresh() -> None:
            snapshot = self._snapshot()
            with contextlib.suppress(InputError, sqlite3.Error):  # the store's own alarm says why
                summaries, balances = read_summaries(snapshot.site, snapshot.now_ms), self._slow_figures.balances
                basis = snapshot.site.balances, snapshot.accounting_stamp
                if basis != self._balances_basis:
                    balances, self._balances_basis = month_balances(snapshot), basis
                self._slow_figures = SlowFigures(summaries, balances, snapshot.now_ms)

        must_wait = not self._slow_figures.summaries or self._slow_figures.are_old(self._snapshot().now_ms)
        with contextlib.suppress(CacheBusy):
            refreshing = self._slow_cache.get("summaries", refresh, _SLOW_CACHE_S)
            await asyncio.wait([refreshing], timeout=_SUMMARIES_WAIT_S if must_wait else 0)
        t = _api_translator(request)
        status = await self._live_status(t)
        text = await self._fast_cache.get(f"status text {t.language}", lambda: json.dumps(status), _CACHE_S)
        return _text_response(request, text)

    def _point_name(self, request: web.Request) -> str:
        if (name := request.query.get("name", "")) not in self._snapshot().site.points:
            raise web.HTTPNotFound
        return name

    async def _point(self, request: web.Request) -> web.StreamResponse:
        name, t = self._point_name(request), _api_translator(request)
        text = await self._fast_cache.get(
            f"point {t.language} {name}", lambda: json.dumps(point_detail(self._snapshot(), name, t)), _CACHE_S
        )
        return _text_response(request, text)

    async def _history(self, request: web.Request) -> web.StreamResponse:
        """Serve a period's figures and charts as JSON, or its rows as a file."""
        name, suffix, t = self._point_name(request), request.match_info.get("suffix"), _api_translator(request)
        snapshot, query = self._snapshot(), dict(request.query)
        requested = requested_period(query, snapshot.site.general.zone, snapshot.now_ms)

        def make() -> Download | str | None:
            try:
                ledger = Ledger(site=snapshot.site, now_ms=snapshot.now_ms)
            except (InputError, sqlite3.Error):  # the store's own alarm says why
                return None
            with ledger, contextlib.suppress(sqlite3.Error):
                if name in ledger.stored_points():
                    view = HistoryView(ledger, snapshot.site, name, requested)
                    return (
                        make_download(view, query, t.language, suffix == "xlsx")
                        if suffix
                        else json.dumps(view.history(t))
                    )
            return None

        result = await self._slow_cache.get(f"{suffix} {sorted(query.items())}", make, _SLOW_CACHE_S)
        if result is None:
            raise web.HTTPNotFound(reason="There are no samples to be had yet")
        if isinstance(result, str):
            return _text_response(request, result)
        headers = {"Content-Type": result.content_type, "Content-Disposition": f'attachment; filename="{result.name}"'}
        response = web.Response(body=result.body, headers=headers)
        if suffix == "csv" and _accepts_gzip(request):
            response.enable_compression(web.ContentCoding.gzip)
        return response

    async def _metrics(self, _: web.Request) -> web.StreamResponse:
        status = await self._live_status(Translator("en"))
        text = await self._fast_cache.get("metrics", lambda: metrics_text(status), _CACHE_S)
        return web.Response(body=text.encode(), headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _healthz(self, _: web.Request) -> web.StreamResponse:
        """Serve the alarms, with status 503 only while samples cannot be stored."""
        alarms = self._snapshot().alarm_messages
        state = "degraded" if alarms else "ok"
        if STORE.key() in alarms:
            state = "failing"
        return web.json_response({"status": state, "alarms": alarms}, status=503 if state == "failing" else 200)


def _security_headers(settings: WebSettings) -> dict[str, str]:
    """Return the headers of every response. X-Frame-Options is not among them, since it cannot list origins."""
    ancestors = " ".join(settings.frame_ancestors) or "'none'"
    return {
        "Content-Security-Policy": f"{_CONTENT_POLICY}; frame-ancestors {ancestors}",
        "X-Content-Type-Options": "nosniff",
    }


def _api_translator(request: web.Request) -> Translator:
    """Choose the API's language by `lang` alone, so that programs get English whatever their library accepts."""
    return translator_for(request.query.get("lang"), None)


def _accepts_gzip(request: web.Request) -> bool:
    return bool(re.search(r"gzip(?!\s*;\s*q=0(\.0*)?(,|$))", request.headers.get("Accept-Encoding", "")))


def _text_response(request: web.Request, text: str) -> web.Response:
    response = web.Response(text=text, content_type="application/json")
    if len(text) > _COMPRESS_ABOVE_CHARACTERS and _accepts_gzip(request):
        response.enable_compression(web.ContentCoding.gzip)
    return response


def _file_stamp(path: Path) -> str:
    """Return a short text that changes whenever the file does."""
    return f"{path.stat().st_size:x}-{int(path.stat().st_mtime):x}"


@cache
def _compressed(path: Path) -> bytes:
    """Return a file in gzip. It is read in pieces, so that the whole script is never in memory."""
    compressed = io.BytesIO()
    with path.open("rb") as file, gzip.GzipFile(fileobj=compressed, mode="wb", compresslevel=6, mtime=0) as compressor:
        shutil.copyfileobj(file, compressor)
    return compressed.getvalue()
