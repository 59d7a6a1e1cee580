"""The deadlines of exchanges that follow each other on one link, where one timer serves them all."""

import asyncio
import contextlib

import pytest

from heatclamp.devices.link import BusSettings, Link, UnansweredError


@contextlib.asynccontextmanager
async def link_to_slow_echo(timeout_s):
    """The server sends each request back after the seconds that it spells."""

    async def echo(reader, writer):
        while request := await reader.read(100):
            await asyncio.sleep(float(request))
            writer.write(request)

    async with await asyncio.start_server(echo, "127.0.0.1", 0) as server:
        link = Link(BusSettings(url=f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", timeout_s=timeout_s))
        with contextlib.closing(link):
            yield link


async def test_the_deadline_of_an_earlier_exchange_does_not_end_a_later_one():
    async with link_to_slow_echo(timeout_s=1) as link:
        assert await link.exchange(1, b"0", bytes) == b"0"
        await asyncio.sleep(0.8)
        assert await link.exchange(1, b"0.4", bytes) == b"0.4"


async def test_a_short_deadline_holds_after_a_long_one():
    async with link_to_slow_echo(timeout_s=30) as link:
        await link.exchange(1, b"0", bytes)
        with pytest.raises(UnansweredError):
            await link.exchange(1, b"5", bytes, is_speculative=True)
