"""The guide's HTTP server. It answers only requests that carry its token and come from its own page."""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
import time
from collections.abc import Awaitable, Callable
from urllib.parse import quote

from aiohttp import web
from pydantic import ValidationError

from ...common.errors import InputError
from ...ui import Translator, translator_for
from ..campaign_handover import archived_files
from .access_token import AccessToken
from .box import Box
from .dispatch import Guide
from .screen import PhoneRequest

_MAX_REQUEST_BYTES = 2**15
_LONGEST_WAIT_S = 3600.0
logging.getLogger("aiohttp").setLevel(logging.CRITICAL)  # it would quote a malformed request, token and all


class GuideServer:
    """The guide's server. Without `idle_s` it is permanent, and else it ends after one job or that much silence."""

    def __init__(self, box: Box, token: AccessToken, idle_s: float | None) -> None:
        self._box = box
        self._token = token
        self._guide = Guide(box, is_permanent=idle_s is None)
        self._idle_s = idle_s or math.inf
        self._last_request_s = time.monotonic()
        self._stopping = asyncio.Event()

    def stop(self) -> None:
        """Make `serve` return."""
        self._stopping.set()

    async def serve(self, listener: socket.socket) -> None:
        """Serve until the guide is over, `stop` is called, or no accepted request has come for `idle_s`."""
        application = web.Application(middlewares=[self._guard], client_max_size=_MAX_REQUEST_BYTES)
        application.router.add_get("/", self._page)
        application.router.add_get("/files/{name}", self._download)
        application.router.add_post("/api/{action:[a-z_]{1,20}}", self._action)
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=2)
        await runner.setup()
        background_work = asyncio.create_task(self._guide.work_without_phone())
        try:
            await web.SockSite(runner, listener).start()
            while not self._stopping.is_set():
                left_s = self._last_request_s + self._idle_s - time.monotonic()
                if left_s <= 0:
                    break
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), min(left_s, _LONGEST_WAIT_S))
        finally:
            background_work.cancel()
            await runner.cleanup()
            await self._box.bus.release()

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        """Refuse a request or pass it on, and add the security headers to every response."""
        request["nonce"] = secrets.token_urlsafe(12)
        try:
            response = self._refusal(request) or await handler(request)
        except web.HTTPException as error:
            response = web.Response(status=error.status, text=error.reason)
        policy = f"default-src 'none'; script-src 'nonce-{request['nonce']}'; style-src 'unsafe-inline'; img-src data:"
        response.headers["Content-Security-Policy"] = f"{policy}; connect-src 'self'; frame-ancestors 'none'"
        # The link holds the token, so it must stay out of caches and other sites' logs.
        response.headers.update({"Cache-Control": "no-store", "Referrer-Policy": "same-origin"})
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    def _refusal(self, request: web.Request) -> web.Response | None:
        """Return a 403 for a request without the token or from another page. Else note its time, and return None."""
        token = request.headers.get("Authorization", "").removeprefix("Bearer ") or request.query.get("token", "")
        if not self._token.matches(token):
            return web.Response(status=403, text=_translator(request)("guide forbidden"))
        own_origin = f"http://{request.headers.get('Host')}"
        is_followed_link = request.method == "GET" and request.headers.get("Sec-Fetch-Dest") == "document"
        is_from_elsewhere = (
            request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and not is_followed_link
        )
        if request.headers.get("Origin", own_origin) != own_origin or is_from_elsewhere:
            return web.Response(status=403, text="Requests from other pages are refused")
        self._last_request_s = time.monotonic()
        return None

    async def _page(self, request: web.Request) -> web.StreamResponse:
        html = self._guide.templates.get_template("guide.html").render(t=_translator(request), nonce=request["nonce"])
        return web.Response(text=html, content_type="text/html")

    async def _action(self, request: web.Request) -> web.StreamResponse:
        try:
            from_phone = PhoneRequest.model_validate_json(await request.read())
        except ValidationError:
            raise web.HTTPBadRequest(reason="Send the JSON object that the guide's page sends") from None
        # A step that has begun is completed, even if the phone has gone.
        answer = await asyncio.shield(
            self._guide.handle(request.match_info["action"], from_phone, _translator(request))
        )
        if self._guide.is_over:
            self.stop()  # an answer that is under way still goes out
        return web.json_response(answer)

    async def _download(self, request: web.Request) -> web.StreamResponse:
        """Send one of the files that the list of archives names. No path is ever made from the request."""
        try:
            site = self._box.load_site()
        except InputError:
            site = None
        if not (path := site and archived_files(site).get(request.match_info["name"])):
            raise web.HTTPNotFound
        return web.FileResponse(
            path, headers={"Content-Disposition": f"attachment; filename*=UTF-8''{quote(path.name)}"}
        )


def _translator(request: web.Request) -> Translator:
    return translator_for(request.query.get("lang"), request.headers.get("Accept-Language"))
