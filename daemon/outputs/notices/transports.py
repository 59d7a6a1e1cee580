"""One request or one mail. No error says more of an address than its host, nor repeats what a server said."""

import base64
import contextlib
import http.client
import json
import smtplib
import ssl
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from email.message import EmailMessage
from email.utils import formatdate
from urllib.parse import unquote, urlsplit

from pydantic import SecretStr

from ....common.backoff import retry_after_s
from ....common.errors import Failure
from ....config import NotifySettings, Site, host_of
from .messages import FORMS, Form, Notice, body, document, subject

_MAIL_PORTS = {"starttls": 587, "tls": 465, "none": 25}
_ABOUT_THE_REQUEST = 400, 406, 413, 415, 422, 451  # statuses
_SERVER_ERROR = 500  # it may have stumbled over this request, or be ill


class Undelivered(Failure):
    def __init__(self, cause: str, remedy: str, is_about_it: bool = False, retry_after_s: float = 0.0) -> None:
        super().__init__(cause, remedy)
        self.is_about_it = is_about_it  # the receiver may take another notice
        self.retry_after_s = retry_after_s


class _Unwanted(Undelivered):
    """The receiver may take the same notice in another form."""


Failures = dict[str, Undelivered]  # by recipient; the receiver at a web address is ""


def post(settings: NotifySettings, site: Site, notice: Notice, recipients: Sequence[str]) -> Failures:
    token = settings.token.get_secret_value()
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})

    def send(form: Form) -> Failures:
        _request(settings, settings.url, json.dumps(document(notice, site, form)).encode(), headers)
        return {}

    return _in_any_form(send, recipients)


def mail(settings: NotifySettings, site: Site, notice: Notice, recipients: Sequence[str]) -> Failures:
    return _in_any_form(lambda form: _mail(settings, site, notice, form, recipients), recipients)


def _in_any_form(send: Callable[[Form], Failures], recipients: Sequence[str]) -> Failures:
    failures: Failures = {}
    for form in FORMS:
        try:
            return send(form)
        except Undelivered as error:
            failures = dict.fromkeys(recipients, error)
            if not isinstance(error, _Unwanted):
                break
    return failures


def beat(settings: NotifySettings) -> None:
    _request(settings, settings.heartbeat_url, None, {})


def _request(settings: NotifySettings, url: SecretStr, data: bytes | None, headers: dict[str, str]) -> None:
    """A redirect is not followed, since it would take the token elsewhere."""
    parts, host = urlsplit(url.get_secret_value()), host_of(url)
    if parts.username:
        login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        headers = headers | {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
    proxy = settings.proxy.get_secret_value() if settings.proxy else None
    try:
        opener = urllib.request.OpenerDirector()
        opener.add_handler(urllib.request.ProxyHandler(dict.fromkeys(("http", "https"), proxy) if proxy else {}))
        opener.add_handler(urllib.request.HTTPHandler())
        if parts.scheme == "https":
            opener.add_handler(urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=settings.ca_file)))
        request = urllib.request.Request(
            parts._replace(netloc=host).geturl(), data, headers | {"User-Agent": "heatclamp"}
        )
        with opener.open(request, timeout=settings.timeout_s) as answer:
            status, wait_s = answer.status, retry_after_s(answer.headers.get("Retry-After"))
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise _undelivered(host, error.reason if isinstance(error, urllib.error.URLError) else error) from None
    if 200 <= status < 300:
        return
    cause = f"{host} answers with status {status}"
    if status in (401, 403):
        raise Undelivered(cause, "check the token")
    if status in _ABOUT_THE_REQUEST:
        raise _Unwanted(cause, "check the url, and that the receiver takes this JSON", is_about_it=True)
    remedy = "check the receiver" if status >= 429 else "check the url"
    raise Undelivered(cause, remedy, is_about_it=status == _SERVER_ERROR and not wait_s, retry_after_s=wait_s)


def _mail(settings: NotifySettings, site: Site, notice: Notice, form: Form, recipients: Sequence[str]) -> Failures:
    own, message = settings.mail, EmailMessage()
    assert own
    message["From"], message["To"], message["Date"] = own.from_, ", ".join(own.to), formatdate(usegmt=True)
    # A name that looks like an encoded word must not be decoded as one.
    message["Subject"] = subject(notice, site, form).replace("=?", "= ?")
    message["Message-ID"], message["Auto-Submitted"] = (
        f"<{notice['id']}@{own.from_.partition('@')[2]}>",
        "auto-generated",
    )
    message.set_content(body(notice, site, form), cte="quoted-printable")
    address = own.host, own.port or _MAIL_PORTS[own.security]
    try:
        context = None if own.security == "none" else ssl.create_default_context(cafile=settings.ca_file)
        if own.security == "tls":
            client = smtplib.SMTP_SSL(*address, timeout=settings.timeout_s, context=context)
        else:
            client = smtplib.SMTP(*address, timeout=settings.timeout_s)
        with contextlib.closing(client):
            if own.security == "starttls":
                client.starttls(context=context)
            if own.username:
                client.login(own.username, own.password.get_secret_value())
            refused = client.send_message(message, own.from_, list(recipients))
            with contextlib.suppress(OSError):  # it is delivered, whatever becomes of the farewell
                client.quit()
    except smtplib.SMTPRecipientsRefused as error:
        # A server that hangs up at one recipient has not seen those after it.
        refused = dict.fromkeys(recipients, (421, b"")) | error.recipients
    except (OSError, ValueError) as error:
        raise _undelivered(own.host, error) from None
    remedy = "check notify.mail.to, and whether it needs a login"
    return {
        one: Undelivered(f"{own.host} {'defers' if code < 500 else 'refuses'} {one} with code {code}", remedy)
        for one, (code, _) in refused.items()
    }


def _undelivered(host: str, error: object) -> Undelivered:
    match error:
        case ssl.SSLError():
            cause = f"fails in TLS ({getattr(error, 'verify_message', None) or error.reason})"
            return Undelivered(f"{host} {cause}", "check the address and notify.ca_file")
        case smtplib.SMTPAuthenticationError():
            return Undelivered(f"{host} refuses the login", "check notify.mail.username and the password")
        case smtplib.SMTPDataError():
            kind = _Unwanted if error.smtp_code >= 500 else Undelivered
            return kind(f"{host} refuses the mail with code {error.smtp_code}", "check its filters", is_about_it=True)
        case smtplib.SMTPResponseException():
            remedy = "check notify.mail.from, and whether it needs a login"
            return Undelivered(f"{host} answers with code {error.smtp_code}", remedy)
        case smtplib.SMTPNotSupportedError():
            return Undelivered(f"{host} offers no STARTTLS, or no login", "check notify.mail.security")
        case TimeoutError():
            return Undelivered(f"{host} does not answer in time", "check the address and the network")
        case OSError(strerror=str(cause)):
            return Undelivered(f"{host} cannot be reached ({cause})", "check the address and the network")
    return Undelivered(f"{host} gives no proper answer", "check the address and its port")
