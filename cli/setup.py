"""`heatclamp setup`: serve the guide for a phone, for one job or for good."""

import asyncio
import re
import shlex
import shutil
import signal
import socket
import subprocess
from pathlib import Path
from typing import Annotated

import segno
import typer

from ..commissioning.campaign_handover import ARCHIVE_FOLDER
from ..commissioning.guide import AccessToken, Box, GuideServer, guide_links, renew_token_file
from ..commissioning.interview import SiteDraft
from ..common.errors import Failure, InputError
from ..common.files import atomic_write, check_output_path
from ..config import Site, is_daemon_running, load_site
from ..config.daemon_requests import standby_name
from ..daemon.outputs.threaded_server import open_listener
from ..devices.link import is_loopback
from .common import INSTALLED_SITE, PointOption, echo, on_stop_signal
from .parsers import number_option

_DEFAULT_PORT = 8751
_DEFAULT_IDLE_S = 1800.0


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
        bool, typer.Option("--service", help=f"Change {INSTALLED_SITE}, and then enable and start the service.")
    ] = False,
    idle: Annotated[
        float | None, number_option("--idle", "S", "End after this much silence. Default: 1800.", 0.1, 86_400)
    ] = None,
    token_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the link's token from this file, and stay open for good.")
    ] = None,
    shows_code: Annotated[
        bool, typer.Option("--show-code", help="Only print the code for --token-file, and write it as FILE.svg.")
    ] = False,
    renews_token: Annotated[
        bool, typer.Option("--new-token", help="As --show-code, but first replace the token. The old one ends at once.")
    ] = False,
) -> None:
    """Serve a guide for a phone, which starts, changes and ends a campaign.

    A running daemon goes on measuring, except while the guide needs its port.

    Example: heatclamp setup --listen 0.0.0.0 -o site.toml
    """
    if not token_file and (shows_code or renews_token):
        raise InputError("--show-code and --new-token are for the token in a file; give --token-file too")
    if token_file and idle:
        raise InputError("with --token-file the guide never ends; leave out --idle")
    token = AccessToken(token_file)
    if token_file and (shows_code or renews_token):
        host, port = _parse_listen(listen)
        if renews_token:
            renew_token_file(token_file)
        _print_label(guide_links(host, port, token.read()), token_file)
        return
    token.read()
    output = output or (INSTALLED_SITE if is_service else Path("site.toml"))
    check_output_path(output)
    if is_service and not shutil.which("systemctl"):
        raise Failure("--service is for a box with systemd; leave it out")
    if not token_file and output.exists():  # a permanent guide says on its page what is wrong with the file
        SiteDraft(output, point or next(iter(load_site(output).points)), state_dir)
    box = Box(output, point, state_dir, _start_service if is_service else None)
    server = GuideServer(box, token, None if token_file else idle or _DEFAULT_IDLE_S)
    with _open_socket(listen) as listener:
        asyncio.run(_serve(server, listener, None if token_file else token.read()))
    if token_file:
        return
    if not box.has_written:
        raise Failure(f"the guide has ended, and {output} was not written")
    _print_next_step(load_site(output))


async def _serve(server: GuideServer, listener: socket.socket, fresh_token: str | None) -> None:
    """Say where the guide is, and serve it until it ends. A permanent token is not printed, since logs are kept."""
    on_stop_signal(server.stop)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # in a cellar, SSH may well drop
    host, port = listener.getsockname()[:2]
    if fresh_token:
        _print_links(guide_links(host, port, fresh_token))
    else:
        print(f"The guide listens on {host}:{port}.")
    if is_loopback(host):
        print("Only this machine can reach that. For a phone, add --listen 0.0.0.0.")
    print("Ctrl-C ends it.", flush=True)
    await server.serve(listener)


def _print_links(links: list[str]) -> None:
    first, *others = links
    print(f"Open this on the phone, or scan the code. Whoever has the link can change the site file.\n{first}")
    segno.make(first, error="l").terminal(compact=True)
    for link in others:
        print(f"Or: {link}")


def _print_label(links: list[str], token_file: Path) -> None:
    """Print the links, and write the first one's code as a picture that is as secret as the token."""
    _print_links(links)
    picture = token_file.with_name(f"{token_file.name}.svg")
    with atomic_write(picture, permissions_of=token_file) as temporary:
        segno.make(links[0], error="q").save(str(temporary), kind="svg", unit="mm", light="white")
    print(f"To stick it on the case, print {picture}.")


def _print_next_step(site: Site) -> None:
    if standby_name(site.state_dir) == site.general.name:
        echo(f"The campaign is finished. Its archive is in {site.state_dir / ARCHIVE_FOLDER}.")
    elif is_daemon_running(site.state_dir):
        echo(f"The daemon measures by {site.path}.")
    else:
        echo(f"To start measuring, run: {shlex.join(['heatclamp', 'run', '-c', str(site.path.absolute())])}")


def _start_service() -> None:
    command = ["systemctl", "enable", "--now", "--quiet", "heatclamp"]
    if subprocess.run(command, stdin=subprocess.DEVNULL).returncode:
        raise Failure("the service did not start; run setup with sudo, and see journalctl -u heatclamp")


def _parse_listen(address: str) -> tuple[str, int]:
    """Return the host and the port of --listen: HOST, [IPV6], either of them with :PORT, or :PORT alone."""
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:]+)\]|([\w.-]*))(?::([0-9]{1,5}))?", address.strip())
    ipv6_host, host, port = match.groups("") if match else ("", "", "")
    if not match or int(port or 0) > 0xFFFF or host.isdecimal():
        example = f"127.0.0.1:{_DEFAULT_PORT}"
        raise InputError(f"--listen: write an address, with or without a port, as in 0.0.0.0 or {example}")
    return ipv6_host or host or "127.0.0.1", int(port or _DEFAULT_PORT)


def _open_socket(address: str) -> socket.socket:
    try:
        return open_listener(*_parse_listen(address))
    except (OSError, UnicodeError) as error:
        raise Failure(f"--listen: cannot listen on {address} ({error}); choose another address or port") from None
