"""The guide's HTTP server. It answers only requests that carry its token and come from its own page."""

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

from ...models.materials.pipe import CORRODING_MATERIALS
from ...models.materials.steel_tube import NOMINAL_SIZES, tube_diameter_tolerance_mm
from ...ui import Translator, template_environment, translator_for
from ..interview import QUESTIONS, Answers, SiteDraft
from .addresses import serial_ports
from .steps import SCREENS, FormErrors, GuideSteps

_MAX_REQUEST_BYTES = 2**15
# The routes under /api, each of which is the method of that name in GuideSteps.
_STEPS = ("check", "search", "progress", "stop", "live", "clock", "influx", "budget", "save")
logging.getLogger("aiohttp").setLevel(logging.CRITICAL)  # it would quote a malformed request, token and all


class GuideServer:
    """The server of one run of the guide, with a random token of its own."""

    def __init__(self, draft: SiteDraft, idle_s: float, is_service: bool = False) -> None:
        self.token = secrets.token_urlsafe(16)
        self.steps = GuideSteps(draft, is_service)
        self._idle_s = idle_s
        self._last_request_s = time.monotonic()
        self._stopping = asyncio.Event()

    def stop(self) -> None:
        """Make `serve` return."""
        self._stopping.set()

    async def serve(self, listener: socket.socket) -> None:
        """Serve until the file is written, `stop` is called, or no accepted request has come for `idle_s`."""
        application = web.Application(middlewares=[self._guard], client_max_size=_MAX_REQUEST_BYTES)
        application.add_routes([web.get("/", self._page), web.post(f"/api/{{step:{'|'.join(_STEPS)}}}", self._step)])
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=2)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            while not self._stopping.is_set():
                left_s = self._last_request_s + self._idle_s - time.monotonic()
                if left_s <= 0:
                    break
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), left_s)
        finally:
            await runner.cleanup()
            await self.steps.bus_session.release_port()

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
        if not hmac.compare_digest(token.encode(errors="replace"), self.token.encode()):
            return web.Response(status=403, text="Open the link that heatclamp setup has printed")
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
        page = template_environment(Path(__file__).parent / "templates").get_template("guide.html")
        html = page.render(
            t=_translator(request),
            nonce=request["nonce"],
            screens=SCREENS,
            questions={question.field: question for question in QUESTIONS},
            first=self.steps.initial_form(),
            is_new=self.steps.draft.existing_site is None,
            has_meter=self.steps.draft.initial_answers.url != Answers.url,  # the installer's first file has none
            file_name=str(self.steps.draft.path),
            ports=serial_ports(),
            sizes=NOMINAL_SIZES,
            diameter_tolerance=tube_diameter_tolerance_mm,
            corroding=CORRODING_MATERIALS,
        )
        return web.Response(text=html, content_type="text/html")

    async def _step(self, request: web.Request) -> web.StreamResponse:
        try:
            form = await request.json()
            "".join(form.values()).encode()  # fails unless all values are valid texts
        except (ValueError, TypeError, AttributeError, RecursionError, LookupError):
            raise web.HTTPBadRequest(reason="Send one JSON object of texts") from None
        try:
            answer = await getattr(self.steps, request.match_info["step"])(form, _translator(request))
        except FormErrors as errors:
            return web.json_response({"problems": errors.by_field})
        if self.steps.saved_site:
            self.stop()  # an answer that is under way still goes out
        return web.json_response(answer)


def _translator(request: web.Request) -> Translator:
    return translator_for(request.query.get("lang"), request.headers.get("Accept-Language"))
