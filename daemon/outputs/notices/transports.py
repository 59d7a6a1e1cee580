"""Sending one notice or heartbeat, as a web request or as a mail.

An address may hold a secret. So no error shows more of one than its host, nor repeats what a server said.
"""

import contextlib
import json
import logging
import smtplib
import ssl
from collections.abc import Callable, Sequence
from email.message import EmailMessage
from email.utils import formatdate
from urllib.parse import unquote, urlsplit

import urllib3
from pydantic import SecretStr

from ....common.backoff import retry_after_s
from ....common.errors import Failure
from ....common.log import error_chain, log, log_causes
from ....config import NotifySettings, Site, public_host
from .messages import NOTICE_FORMS, Notice, NoticeForm, notice_document, notice_subject, notice_text

logging.getLogger("urllib3").propagate = False  # its warnings quote the whole address

_MAIL_PORTS = {"starttls": 587, "tls": 465, "none": 25}
_PAYLOAD_REJECTED_STATUSES = 400, 406, 413, 415, 422, 451
_SERVER_ERROR = 500  # the receiver may have stumbled over this notice, or may be broken


class DeliveryFailure(Failure):
    """A notice or a heartbeat was not delivered."""

    def __init__(self, cause: str, remedy: str, is_payload_rejected: bool = False, retry_after_s: float = 0.0) -> None:
        super().__init__(cause, remedy)
        self.is_payload_rejected = is_payload_rejected  # so the receiver may still take another notice
        self.retry_after_s = retry_after_s


class _FormRejected(DeliveryFailure):
    """The receiver has rejected a notice, but may take it in a shorter form."""


FailuresByRecipient = dict[str, DeliveryFailure]  # the recipient of a web hook is ""


def post_notice(settings: NotifySettings, site: Site, notice: Notice, recipients: Sequence[str]) -> FailuresByRecipient:
    """Post a notice as JSON to `notify.url`, and return the failures."""
    token = settings.token.get_secret_value()
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})

    def send(form: NoticeForm) -> FailuresByRecipient:
        _request(settings, settings.url, json.dumps(notice_document(notice, site, form)).encode(), headers)
        return {}

    return _try_each_form(send, recipients)


def mail_notice(settings: NotifySettings, site: Site, notice: Notice, recipients: Sequence[str]) -> FailuresByRecipient:
    """Mail a notice to these recipients, and return the failures."""
    return _try_each_form(lambda form: _mail_in_form(settings, site, notice, form, recipients), recipients)


def _try_each_form(send: Callable[[NoticeForm], FailuresByRecipient], recipients: Sequence[str]) -> FailuresByRecipient:
    """Send ever shorter forms, for as long as the receiver rejects the content."""
    failures: FailuresByRecipient = {}
    for form in NOTICE_FORMS:
        try:
            return send(form)
        except DeliveryFailure as error:
            failures = dict.fromkeys(recipients, error)
            if not isinstance(error, _FormRejected):
                break
    return failures


def send_heartbeat(settings: NotifySettings) -> None:
    """Fetch `notify.heartbeat_url`. Raises DeliveryFailure."""
    _request(settings, settings.heartbeat_url, None, {})


def _request(settings: NotifySettings, url: SecretStr, data: bytes | None, headers: dict[str, str]) -> None:
    """Make a POST, or without data a GET. A redirect is not followed, since it would take the token elsewhere."""
    parts, host = urlsplit(url.get_secret_value()), public_host(url)
    method = "GET" if data is None else "POST"
    headers = headers | {"User-Agent": "heatclamp"}
    if parts.username:
        login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        headers["Authorization"] = _basic_auth(login)
    try:
        with _open_pool(settings) as pool:
            response = pool.request(
                method,
                parts._replace(netloc=host).geturl(),
                body=data,
                headers=headers,
                timeout=settings.timeout_s,
                retries=False,
                redirect=False,
                preload_content=False,  # the body is not needed, and may have no end
            )
            response.close()
    except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
        log.debug("%s %s: no answer", method, host)
        log_causes(error)
        raise _explain_error(host, _socket_error(error)) from None
    status, wait_s = response.status, retry_after_s(response.headers.get("Retry-After"))
    log.debug("%s %s: %s", method, host, status)
    if 200 <= status < 300:
        return
    cause = f"{host} answers with status {status}"
    if status in (401, 403):
        raise DeliveryFailure(cause, "check the token")
    if status in _PAYLOAD_REJECTED_STATUSES:
        raise _FormRejected(cause, "check the url, and that the receiver takes this JSON", is_payload_rejected=True)
    remedy = "check the receiver" if status >= 429 else "check the url"
    may_blame_payload = status == _SERVER_ERROR and not wait_s
    raise DeliveryFailure(cause, remedy, is_payload_rejected=may_blame_payload, retry_after_s=wait_s)


def _open_pool(settings: NotifySettings) -> urllib3.PoolManager:
    ca_file = settings.ca_file and str(settings.ca_file)
    if not settings.proxy:
        return urllib3.PoolManager(ca_certs=ca_file)
    proxy = urlsplit(settings.proxy.get_secret_value())
    login, _, address = proxy.netloc.rpartition("@")
    proxy_headers = {"Proxy-Authorization": _basic_auth(unquote(login))} if login else {}
    return urllib3.ProxyManager(f"{proxy.scheme}://{address}", proxy_headers=proxy_headers, ca_certs=ca_file)


def _basic_auth(login: str) -> str:
    return urllib3.make_headers(basic_auth=login, basic_auth_encoding="utf-8")["authorization"]


def _socket_error(error: BaseException) -> BaseException:
    """Return the error of the socket or of TLS that urllib3 has wrapped in its own, if there is one."""
    return next((cause for cause in error_chain(error) if isinstance(cause, OSError)), error)


def _mail_in_form(
    settings: NotifySettings, site: Site, notice: Notice, form: NoticeForm, recipients: Sequence[str]
) -> FailuresByRecipient:
    """Send one mail, and return the recipients that the server refused. Raises DeliveryFailure."""
    smtp = settings.mail
    assert smtp
    message = EmailMessage()
    message["From"] = smtp.from_
    message["To"] = ", ".join(smtp.to)
    message["Date"] = formatdate(usegmt=True)
    # A name that looks like an encoded word must not be decoded as one.
    message["Subject"] = notice_subject(notice, site, form).replace("=?", "= ?")
    message["Message-ID"] = f"<{notice['id']}@{smtp.from_.partition('@')[2]}>"
    message["Auto-Submitted"] = "auto-generated"
    message.set_content(notice_text(notice, site, form), cte="quoted-printable")
    address = smtp.host, smtp.port or _MAIL_PORTS[smtp.security]
    try:
        context = None if smtp.security == "none" else ssl.create_default_context(cafile=settings.ca_file)
        if smtp.security == "tls":
            client = smtplib.SMTP_SSL(*address, timeout=settings.timeout_s, context=context)
        else:
            client = smtplib.SMTP(*address, timeout=settings.timeout_s)
        with contextlib.closing(client):
            if smtp.security == "starttls":
                client.starttls(context=context)
            if smtp.username:
                client.login(smtp.username, smtp.password.get_secret_value())
            refused = client.send_message(message, smtp.from_, list(recipients))
            with contextlib.suppress(OSError):  # the mail is delivered, even if QUIT fails
                client.quit()
    except smtplib.SMTPRecipientsRefused as error:
        # A server that hangs up at one recipient has not seen those after it, so they count as deferred.
        refused = dict.fromkeys(recipients, (421, b"")) | error.recipients
    except (OSError, ValueError) as error:
        log_causes(error)
        raise _explain_error(smtp.host, error) from None
    log.debug("mail through %s: %s of %s recipients refused", smtp.host, len(refused), len(recipients))
    remedy = "check notify.mail.to, and whether it needs a login"
    failures: FailuresByRecipient = {}
    for recipient, (code, _) in refused.items():
        verb = "defers" if code < 500 else "refuses"
        failures[recipient] = DeliveryFailure(f"{smtp.host} {verb} {recipient} with code {code}", remedy)
    return failures


def _explain_error(host: str, error: object) -> DeliveryFailure:
    """Turn an error of the network, TLS or SMTP into one that gives cause and remedy."""
    match error:
        case ssl.SSLError():
            cause = f"fails in TLS ({getattr(error, 'verify_message', None) or error.reason})"
            return DeliveryFailure(f"{host} {cause}", "check the address and notify.ca_file")
        case smtplib.SMTPAuthenticationError():
            return DeliveryFailure(f"{host} refuses the login", "check notify.mail.username and the password")
        case smtplib.SMTPDataError():
            error_class = _FormRejected if error.smtp_code >= 500 else DeliveryFailure
            cause = f"{host} refuses the mail with code {error.smtp_code}"
            return error_class(cause, "check its filters", is_payload_rejected=True)
        case smtplib.SMTPResponseException():
            remedy = "check notify.mail.from, and whether it needs a login"
            return DeliveryFailure(f"{host} answers with code {error.smtp_code}", remedy)
        case smtplib.SMTPNotSupportedError():
            return DeliveryFailure(f"{host} offers no STARTTLS, or no login", "check notify.mail.security")
        case TimeoutError():
            return DeliveryFailure(f"{host} does not answer in time", "check the address and the network")
        case OSError(strerror=str(cause)):
            return DeliveryFailure(f"{host} cannot be reached ({cause})", "check the address and the network")
    return DeliveryFailure(f"{host} gives no proper answer", "check the address and its port")
