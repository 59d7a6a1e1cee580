"""`heatclamp setup`: serve the guide for a phone, with the service stopped meanwhile if that is asked for."""

import asyncio
import re
import signal
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import segno
import typer

from ..commissioning.guide import GuideServer, guide_links
from ..commissioning.interview import SiteDraft
from ..common.errors import Failure, InputError
from ..common.files import check_output_path
from ..config import is_daemon_running
from ..devices.link import is_loopback
from ..ui import Translator
from .common import INSTALLED_SITE, PointOption, echo, on_stop_signal
from .parsers import number_option

_DEFAULT_PORT = 8751


def setup(
    listen: Annotated[
        str, typer.Option(metavar="ADDRESS", help="0.0.0.0 lets a phone in the same network reach it.")
    ] = f"127.0.0.1:{_DEFAULT_PORT}",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", "--config", "-c", metavar="FILE", help="Default: site.toml.")
    ] = None,
    point: PointOption = None,
    state_dir: Annotated[str | None, typer.Option(metavar="DIR", help="For the store, in a new file.")] = None,
    is_service: Annotated[
        bool, typer.Option("--service", help=f"Stop the service, change {INSTALLED_SITE}, and start it again.")
    ] = False,
    idle: Annotated[float, number_option("--idle", "S", "End after this much silence.", 0.1, 86_400)] = 1800,
) -> None:
    """Serve a guide for a phone, which finds the meter, shows live readings and writes the site file.

    It starts from the site file that is there, and keeps all that it does not ask about.

    Example: heatclamp setup --listen 0.0.0.0 -o site.toml
    """
    output = output or (INSTALLED_SITE if is_service else Path("site.toml"))
    check_output_path(output)
    draft = SiteDraft(output, point, state_dir)
    server = GuideServer(draft, idle, is_service)
    with _open_socket(listen) as listener, _service_stopped(is_service, server):
        if draft.existing_site and is_daemon_running(draft.existing_site.state_dir):
            raise Failure(
                "the daemon is running, and holds the port; stop it first. On an installed box, add --service"
            )
        asyncio.run(_serve(server, listener))
    if not server.steps.saved_site:
        raise Failure(f"the guide has ended, and {output} was not written")
    for sentence, code in server.steps.closing_instructions(Translator("en")):
        echo(f"{sentence} {code}")


async def _serve(server: GuideServer, listener: socket.socket) -> None:
    """Print the guide's link and its QR code, and serve it until it ends."""
    on_stop_signal(server.stop)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # in a cellar, SSH may well drop
    host, port = listener.getsockname()[:2]
    first, *others = guide_links(host, port, server.token)
    print(f"Open this on the phone, or scan the code. Whoever has the link can change the site file.\n{first}")
    segno.make(first, error="l").terminal(compact=True)
    for link in others:
        print(f"Or: {link}")
    if is_loopback(host):
        print("Only this machine can reach that. For a phone, add --listen 0.0.0.0.")
    print("Ctrl-C ends it.", flush=True)
    await server.serve(listener)
    for stop_signal in (signal.SIGTERM, signal.SIGINT):  # nothing must keep the service from being started again
        asyncio.get_running_loop().remove_signal_handler(stop_signal)
        signal.signal(stop_signal, signal.SIG_IGN)


def _open_socket(address: str) -> socket.socket:
    """Listen on the address of --listen: HOST, [IPV6], either of them with :PORT, or :PORT alone."""
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:]+)\]|([\w.-]*))(?::([0-9]{1,5}))?", address.strip())
    ipv6_host, host, port = match.groups("") if match else ("", "", "")
    if not match or int(port or 0) > 0xFFFF or host.isdecimal():
        example = f"127.0.0.1:{_DEFAULT_PORT}"
        raise InputError(f"--listen: write an address, with or without a port, as in 0.0.0.0 or {example}")
    endpoint = ipv6_host or host or "127.0.0.1", int(port or _DEFAULT_PORT)
    try:
        return socket.create_server(endpoint, family=socket.AF_INET6 if ipv6_host else socket.AF_INET)
    except (OSError, UnicodeError) as error:
        raise Failure(f"--listen: cannot listen on {address} ({error}); choose another address or port") from None


@contextmanager
def _service_stopped(is_wanted: bool, server: GuideServer) -> Iterator[None]:
    """Stop the systemd service while the guide runs, if `is_wanted`.

    However the guide ends, a service that was running is started again. Once a file is written, the service is enabled
    and started in any case.
    """

    def systemctl(*words: str) -> bool:
        command = ["systemctl", *words, "--quiet", "heatclamp"]
        try:
            return subprocess.run(command, stdin=subprocess.DEVNULL).returncode == 0
        except FileNotFoundError:
            raise Failure("--service is for a box with systemd; leave it out") from None

    if not is_wanted:
        yield
        return
    was_running = systemctl("is-active")
    if not systemctl("stop"):
        raise Failure("the service could not be stopped; run this with sudo, on a box where heatclamp is installed")
    try:
        yield
    finally:
        action = ["enable", "--now"] if server.steps.saved_site else ["start"]
        should_run = server.steps.saved_site or was_running
        if should_run and not systemctl(*action):
            raise Failure("the service did not start; see journalctl -u heatclamp")
