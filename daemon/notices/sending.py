"""One request or one mail. No error says more of an address than its host, nor repeats what a server said."""

import base64
import contextlib
import http.client
import json
import smtplib
import ssl
import urllib.error
import urllib.request
from email.message import EmailMessage
from email.utils import formatdate
from urllib.parse import unquote, urlsplit

from pydantic import SecretStr

from ..alarms import log
from ..errors import Failure
from ..site import NotifySettings, Site, host_of
from .wording import Notice, body, document, subject

_MAIL_PORTS = {"starttls": 587, "tls": 465, "none": 25}


def post(settings: NotifySettings, site: Site, notice: Notice) -> None:
    token = settings.token.get_secret_value()
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
    _request(settings, settings.url, json.dumps(document(notice, site)).encode(), headers)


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
            status = answer.status
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise _undelivered(host, error.reason if isinstance(error, urllib.error.URLError) else error) from None
    if not 200 <= status < 300:
        remedy = (
            "check the token" if status in (401, 403) else "check the receiver" if status >= 429 else "check the url"
        )
        raise Failure(f"{host} answers with status {status}", remedy)


def mail(settings: NotifySettings, site: Site, notice: Notice) -> None:
    own, message = settings.mail, EmailMessage()
    assert own
    message["From"], message["To"], message["Date"] = own.from_, ", ".join(own.to), formatdate(usegmt=True)
    # A name that looks like an encoded word must not be decoded as one.
    message["Subject"] = subject(notice, site).replace("=?", "= ?")
    message["Message-ID"], message["Auto-Submitted"] = (
        f"<{notice['id']}@{own.from_.partition('@')[2]}>",
        "auto-generated",
    )
    message.set_content(body(notice, site), cte="quoted-printable")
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
            refused = client.send_message(message, own.from_, own.to)
            with contextlib.suppress(OSError):  # it is delivered, whatever becomes of the farewell
                client.quit()
    except (OSError, ValueError) as error:
        raise _undelivered(own.host, error) from None
    if refused:
        log.warning("notify mail: %s refuses %s; check notify.mail.to", own.host, ", ".join(refused))


def _undelivered(host: str, error: object) -> Failure:
    match error:
        case ssl.SSLError():
            cause = f"fails in TLS ({getattr(error, 'verify_message', None) or error.reason})"
            return Failure(f"{host} {cause}", "check the address and notify.ca_file")
        case smtplib.SMTPAuthenticationError():
            return Failure(f"{host} refuses the login", "check notify.mail.username and the password")
        case smtplib.SMTPRecipientsRefused():
            return Failure(f"{host} refuses every recipient", "check notify.mail.to, and whether it needs a login")
        case smtplib.SMTPResponseException():
            remedy = "check notify.mail.from, and whether it needs a login"
            return Failure(f"{host} answers with code {error.smtp_code}", remedy)
        case smtplib.SMTPNotSupportedError():
            return Failure(f"{host} offers no STARTTLS, or no login", "check notify.mail.security")
        case TimeoutError():
            return Failure(f"{host} does not answer in time", "check the address and the network")
        case OSError(strerror=str(cause)):
            return Failure(f"{host} cannot be reached ({cause})", "check the address and the network")
    return Failure(f"{host} gives no proper answer", "check the address and its port")
