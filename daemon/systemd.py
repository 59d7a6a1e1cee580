"""systemd's notification protocol: one datagram a message."""

import asyncio
import contextlib
import os
import socket


def notify(message: str) -> None:
    """Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, contextlib.suppress(OSError):
            sender.sendto(message.encode(), socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)


async def feed_watchdog() -> None:
    """As long as the event loop turns. A dead meter or uplink is no reason for a restart."""
    limit_us = os.environ.get("WATCHDOG_USEC", "")
    while limit_us.isdecimal() and int(limit_us):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(limit_us) / 3e6)


def report_progress(doing: str) -> None:
    """Long work on the store says so, and asks systemd not to give up on the start or the stop meanwhile."""
    notify(f"EXTEND_TIMEOUT_USEC={120 * 10**6}\nSTATUS={doing}")
