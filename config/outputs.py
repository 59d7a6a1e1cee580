"""The tables of a site file that say where results and alarms go.

Each output has one `OutputSettings` here, which is all that the rest of the daemon needs to know of it.
"""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self
from urllib.parse import SplitResult, urlsplit

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from ..common.alarms import AlarmKind
from ..common.toml_files import LowerCase, OneOrMore, TomlTable, suggest_choices
from ..devices.link import is_loopback
from . import alarm_kinds
from .alarm_kinds import ALARM_KINDS


def _parse_url(url: str, schemes: tuple[str, ...] = ("http", "https")) -> SplitResult | None:
    """Split a URL, or return None unless it is well formed and has a host and one of these schemes."""
    try:
        parts = urlsplit(url)
        is_address = parts.scheme in schemes and parts.hostname and parts.port != 0
    except ValueError:
        return None
    return parts if is_address and url.isprintable() and " " not in url else None


def _check_proxy(proxy: SecretStr | None) -> SecretStr | None:
    url = proxy.get_secret_value().strip() if proxy else ""
    if url and not _parse_url(url):
        raise ValueError('not a web address; write "http://HOST:3128" or "http://USER:PASSWORD@HOST:3128"')
    return SecretStr(url) if url else None


def _check_token(token: SecretStr) -> SecretStr:
    text = token.get_secret_value().strip()
    if not (text.isprintable() and text.isascii()):
        raise ValueError("holds a line break or a character outside ASCII; copy it again")
    return SecretStr(text)


def _check_secret_url(url: SecretStr) -> SecretStr:
    text = url.get_secret_value().strip()
    if text and not (_parse_url(text) and text.isascii()):
        raise ValueError('not a web address; write "https://HOST/PATH", in ASCII')
    return SecretStr(text)


def _check_mailbox(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._%+'=-]{1,64}@[A-Za-z0-9.-]{1,253}", text := text.strip()):
        raise ValueError('write a plain address, as in "duty@example.org"')
    return text


def _check_network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text.strip(), strict=False))
    except ValueError:
        raise ValueError('write an IP address or a network, as in "192.168.10.5" or "192.168.10.0/24"') from None


def _check_origin(text: str) -> str:
    """Return an origin as it goes into a header. No character that could end a value or a line gets through."""
    label = "[A-Za-z0-9-]{1,63}"
    match = re.fullmatch(rf"((?ai:https?)://{label}(?:\.{label}){{0,20}}(?::([0-9]{{1,5}}))?)/?", text.strip())
    if not match or not 0 < int(match[2] or 1) <= 0xFFFF:
        raise ValueError(
            'not an origin; write the scheme, a name or an IPv4 address, and any port, as in "https://grafana.example.org:3000"'
        )
    return match[1].lower()


def _check_alarm_kind(text: str) -> str:
    if (kind := text.strip().lower()) not in ALARM_KINDS:
        raise ValueError(f"there is no such alarm; {suggest_choices(kind, ALARM_KINDS)}")
    return kind


Token = Annotated[SecretStr, AfterValidator(_check_token)]
Proxy = Annotated[SecretStr | None, AfterValidator(_check_proxy)]
SecretUrl = Annotated[SecretStr, AfterValidator(_check_secret_url)]  # its path often holds the secret
Mailbox = Annotated[str, AfterValidator(_check_mailbox)]


class TableWithSecrets(TomlTable):
    """A table with keys that systemd credentials can fill, so that the secrets need not stand in the file."""

    credentials: ClassVar[dict[str, str]] = {}  # by key, the systemd credential that fills it where it is empty


class OutputSettings(TableWithSecrets):
    """The base of each output's table. Its class variables tell the daemon how to run that output."""

    package: ClassVar[str]  # in `daemon/outputs`, which runs it and checks it
    raised_alarms: ClassVar[tuple[AlarmKind, ...]]  # those that it raises, which are cleared when it is stopped
    uses_site_name: ClassVar[bool] = False  # so it is restarted when the site gets a new name
    stop_timeout_s: ClassVar[float] = 2.0  # how long it may take to stop, when a reload replaces it

    def destinations(self) -> dict[AlarmKind, str]:
        """Describe where the output listens or sends, by the alarm for each place. No secret is in it."""
        return {}

    def why_not_ready(self) -> str | None:
        """Return the key and the problem, if the output lacks something that it needs to start.

        Only the daemon has the secrets, so only there is that an error.
        """
        return None


class InfluxSettings(OutputSettings):
    """The table [influx]: the server and the bucket that samples, hours and days go to."""

    package = "influx"
    raised_alarms = alarm_kinds.INFLUX, alarm_kinds.INFLUX_CONFLICT, alarm_kinds.INFLUX_TWIN, alarm_kinds.INFLUX_FUTURE
    credentials: ClassVar = {"token": "influx_token"}
    uses_site_name = True
    stop_timeout_s = 0.0  # what is not sent waits in the store

    url: str
    api: Annotated[Literal["v1", "v2"], LowerCase] = "v2"
    org: str = ""
    bucket: str = Field(min_length=1)
    token: Token = SecretStr("")  # for v1, user:password
    token_file: Path | None = None  # has the token, where `token` is empty
    ca_file: Path | None = None
    gzip: bool = True
    timeout_s: float = Field(default=20.0, ge=0.1, le=600)
    proxy: Proxy = None  # it may carry a login

    @property
    def destination(self) -> str:
        """A text that tells this bucket from any other."""
        return f"{self.bucket} at {self.url}"

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if not (parts := _parse_url(url := url.strip())):
            raise ValueError('not a web address; write "http://HOST:8086" or "https://HOST"')
        if "@" in parts.netloc or parts.query:
            raise ValueError("must not carry a login or a query; put secrets in HEATCLAMP_INFLUX__TOKEN")
        return url.rstrip("/")


class _ServerSettings(OutputSettings):
    """The table of an output that listens on a port."""

    listen: str

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        match = re.fullmatch(r"(\[[0-9a-fA-F:]+\]|[\w.-]+):([0-9]{1,5})", listen.strip())
        if not match or int(match[2]) > 0xFFFF:
            raise ValueError('write address and port, as in "127.0.0.1:8750"')
        return match[0]

    @property
    def address(self) -> tuple[str, int]:
        """The host and the port of `listen`."""
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)


class WebSettings(_ServerSettings):
    """The table [web]: the status page and its API."""

    package = "web"
    raised_alarms = (alarm_kinds.STATUS_PAGE,)
    credentials: ClassVar = {"token": "web_token"}

    listen: str = "127.0.0.1:8750"
    token: SecretStr = SecretStr("")
    # The origins whose pages may show the status page in a frame.
    frame_ancestors: Annotated[tuple[Annotated[str, AfterValidator(_check_origin)], ...], OneOrMore] = Field(
        default=(), max_length=50
    )

    def why_not_ready(self) -> str | None:
        if is_loopback(self.address[0]) or self.token:
            return None
        remedy = "set HEATCLAMP_WEB__TOKEN, or listen on 127.0.0.1"
        return f"web.listen: an address that others can reach needs a token; {remedy}"


class ModbusServerSettings(_ServerSettings):
    """The table [modbus_server]: the read-only Modbus TCP server, and the clients that it allows."""

    package = "modbus"
    raised_alarms = (alarm_kinds.MODBUS_SERVER,)

    allow: Annotated[tuple[Annotated[str, AfterValidator(_check_network)], ...], OneOrMore] = Field(
        default=(), max_length=1000
    )

    @model_validator(mode="after")
    def _require_allow_list(self) -> Self:
        if not (self.allow or is_loopback(self.address[0])):
            raise ValueError(
                'Modbus has no login, so this address needs a list of clients; add allow = ["192.168.10.5"]'
            )
        return self

    def destinations(self) -> dict[AlarmKind, str]:
        return {alarm_kinds.MODBUS_SERVER: f"at {self.listen}"}


class MqttSettings(OutputSettings):
    """The table [mqtt]: the broker, and the topics that go to it."""

    package = "mqtt"
    raised_alarms = alarm_kinds.MQTT, alarm_kinds.MQTT_TWIN
    credentials: ClassVar = {"password": "mqtt_password"}
    uses_site_name = True

    url: str
    username: str = ""
    password: SecretStr = SecretStr("")
    ca_file: Path | None = None
    cert_file: Path | None = None  # with its key, for a broker that asks for one
    prefix: str = "heatclamp"
    client_id: str | None = Field(default=None, pattern="^[ -~]{1,200}$")
    interval_s: float = Field(default=5.0, ge=0.1, le=3600)
    home_assistant: bool = False
    discovery_prefix: str = "homeassistant"

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        parts = _parse_url(url := url.strip(), ("mqtt", "mqtts"))
        if parts is None or parts.path.strip("/") or parts.query:
            raise ValueError('write "mqtt://HOST" or, with TLS, "mqtts://HOST"; a port may follow')
        if "@" in parts.netloc:
            raise ValueError("must not carry a login; give username, and put the password in HEATCLAMP_MQTT__PASSWORD")
        return url.rstrip("/")

    @field_validator("prefix", "discovery_prefix")
    @classmethod
    def _check_topic(cls, topic: str) -> str:
        if not (re.fullmatch(r"[^+#$/][^+#]{0,199}", topic) and topic.isprintable()):
            raise ValueError('write the start of a topic, as in "plant/heat", without + or #')
        return topic.rstrip("/")

    @model_validator(mode="after")
    def _require_tls_for_certificates(self) -> Self:
        if (self.ca_file or self.cert_file) and not self.url.startswith("mqtts"):
            raise ValueError("a certificate is for TLS; write the url as mqtts://HOST")
        return self

    def destinations(self) -> dict[AlarmKind, str]:
        return {alarm_kinds.MQTT: f"to {self.url}"}


class MailSettings(TableWithSecrets):
    """The table [notify.mail]: the mail server, and the recipients of notices."""

    credentials: ClassVar = {"password": "mail_password"}

    host: str = Field(pattern=r"^[A-Za-z0-9.:_-]{1,253}$")
    port: int | None = Field(default=None, ge=1, le=0xFFFF)
    security: Annotated[Literal["starttls", "tls", "none"], LowerCase] = "starttls"
    from_: Mailbox = Field(alias="from")
    to: Annotated[tuple[Mailbox, ...], OneOrMore] = Field(min_length=1, max_length=50)
    username: str = Field(default="", pattern="^[ -~]*$")
    password: Token = SecretStr("")

    @model_validator(mode="after")
    def _require_tls_for_login(self) -> Self:
        if self.username and self.security == "none" and not is_loopback(self.host):
            raise ValueError('a login would travel in the clear; set security = "starttls" or "tls"')
        return self


class NotifySettings(OutputSettings):
    """The table [notify]: where notices of alarms and the heartbeat go."""

    package = "notices"
    raised_alarms = alarm_kinds.NOTIFY_URL, alarm_kinds.NOTIFY_MAIL, alarm_kinds.HEARTBEAT
    credentials: ClassVar = {"url": "notify_url", "token": "notify_token", "heartbeat_url": "heartbeat_url"}

    url: SecretUrl = SecretStr("")
    token: Token = SecretStr("")
    mail: MailSettings | None = None
    heartbeat_url: SecretUrl = SecretStr("")
    heartbeat_s: float = Field(default=300.0, ge=0.1, le=86_400)
    gather_s: float = Field(default=10.0, ge=0, le=3600)  # of quiet, before what has happened goes out as one notice
    # The kinds of alarm that cause no notice.
    ignore: Annotated[tuple[Annotated[str, AfterValidator(_check_alarm_kind)], ...], OneOrMore] = Field(
        default=(), max_length=100
    )
    timeout_s: float = Field(default=20.0, ge=0.1, le=600)
    ca_file: Path | None = None
    proxy: Proxy = None

    def destinations(self) -> dict[AlarmKind, str]:
        by_alarm = {}
        if self.url:
            by_alarm[alarm_kinds.NOTIFY_URL] = f"to {public_host(self.url)}"
        if self.mail:
            by_alarm[alarm_kinds.NOTIFY_MAIL] = f"by {self.mail.host}"
        if self.heartbeat_url:
            by_alarm[alarm_kinds.HEARTBEAT] = f"to {public_host(self.heartbeat_url)}"
        return by_alarm

    def why_not_ready(self) -> str | None:
        if self.destinations():
            return None
        return "notify: names no destination; give url, heartbeat_url or a table notify.mail"


def public_host(url: SecretStr) -> str:
    """Return the host and port of a secret address, which is all of it that may be shown."""
    return urlsplit(url.get_secret_value()).netloc.rpartition("@")[2]
