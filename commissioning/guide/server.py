"""The guide's server, and its guards."""

import asyncio
import contextlib
import hmac
import logging
import secrets
import socket
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from aiohttp import web

from ...ui import Words, environment, words_for
from ..interview import NOMINAL_SIZES, QUESTIONS, Answers, Draft
from .addresses import serial_ports
from .steps import SCREENS, Problems, Steps

_MOST_BYTES = 2**15
_STEPS = ("check", "search", "progress", "stop", "live", "clock", "influx", "budget", "save")
logging.getLogger("aiohttp").setLevel(logging.CRITICAL)  # it would quote a malformed request, token and all


class GuideServer:
    def __init__(self, draft: Draft, idle_s: float, is_service: bool = False) -> None:
        self.token = secrets.token_urlsafe(16)
        self.steps = Steps(draft, is_service)
        self._idle_s, self._heard_s = idle_s, time.monotonic()
        self._is_over = asyncio.Event()

    def stop(self) -> None:
        self._is_over.set()

    async def serve(self, listener: socket.socket) -> None:
        """Until the file is written, or nobody with the token has been heard for too long."""
        application = web.Application(middlewares=[self._guard], client_max_size=_MOST_BYTES)
        application.add_routes([web.get("/", self._page), web.post(f"/api/{{step:{'|'.join(_STEPS)}}}", self._step)])
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=2)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            while (left_s := self._heard_s + self._idle_s - time.monotonic()) > 0 and not self._is_over.is_set():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._is_over.wait(), left_s)
        finally:
            await runner.cleanup()
            await self.steps.bench.rest()

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        request["nonce"] = secrets.token_urlsafe(12)
        try:
            response = self._refusal(request) or await handler(request)
        except web.HTTPException as error:
            response = web.Response(status=error.status, text=error.reason)
        policy = f"default-src 'none'; script-src 'nonce-{request['nonce']}'; style-src 'unsafe-inline'; img-src data:"
        response.headers["Content-Security-Policy"] = f"{policy}; connect-src 'self'; frame-ancestors 'none'"
        # The link holds the token.
        response.headers.update({"Cache-Control": "no-store", "Referrer-Policy": "same-origin"})
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    def _refusal(self, request: web.Request) -> web.Response | None:
        given = request.headers.get("Authorization", "").removeprefix("Bearer ") or request.query.get("token", "")
        if not hmac.compare_digest(given.encode(errors="replace"), self.token.encode()):
            return web.Response(status=403, text="Open the link that heatclamp setup has printed")
        own = f"http://{request.headers.get('Host')}"
        is_followed_link = request.method == "GET" and request.headers.get("Sec-Fetch-Dest") == "document"
        is_from_elsewhere = (
            request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and not is_followed_link
        )
        if request.headers.get("Origin", own) != own or is_from_elsewhere:
            return web.Response(status=403, text="Requests from other pages are refused")
        self._heard_s = time.monotonic()
        return None

    async def _page(self, request: web.Request) -> web.StreamResponse:
        page = environment(Path(__file__).parent / "templates").get_template("guide.html")
        html = page.render(
            t=_words(request),
            nonce=request["nonce"],
            screens=SCREENS,
            questions={one.field: one for one in QUESTIONS},
            first=self.steps.at_first(),
            is_new=self.steps.draft.before is None,
            has_meter=self.steps.draft.given.url != Answers.url,  # the installer's first file has none
            file_name=str(self.steps.draft.path),
            ports=serial_ports(),
            sizes=NOMINAL_SIZES,
        )
        return web.Response(text=html, content_type="text/html")

    async def _step(self, request: web.Request) -> web.StreamResponse:
        try:
            typed = await request.json()
            "".join(typed.values()).encode()  # which fails for all but sound texts
        except (ValueError, TypeError, AttributeError, RecursionError, LookupError):
            raise web.HTTPBadRequest(reason="Send one JSON object of texts") from None
        try:
            answer = await getattr(self.steps, request.match_info["step"])(typed, _words(request))
        except Problems as problems:
            return web.json_response({"problems": problems.by_field})
        if self.steps.saved:
            self.stop()  # an answer that is under way still goes out
        return web.json_response(answer)


def _words(request: web.Request) -> Words:
    return words_for(request.query.get("lang"), request.headers.get("Accept-Language"))
