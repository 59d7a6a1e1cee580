"""The client's side of RFC 2217, without I/O: a Telnet connection that also sets a serial server's line.

pyserial's client has a thread of its own and no file descriptor, so it cannot serve an event loop.
"""

import re

from .settings import Line

_IAC, _DONT, _DO, _WONT, _WILL, _BEGIN, _END = 255, 254, 253, 252, 251, 250, 240
_BINARY, _NO_GO_AHEAD, _COM_PORT = 0, 3, 44
_BAUD, _DATA_BITS, _PARITY, _STOP_BITS, _CONTROL, _REPLY = 1, 2, 3, 4, 5, 100
_COMMAND = re.compile(rb"(?s)\xff(?:\xfa((?:[^\xff]|\xff\xff)*)\xff\xf0|([\xfb-\xfe].)|([^\xfa-\xfe]))")
_LONGEST_COMMAND = 256

GREETING = bytes(
    [
        *(part for option in (_BINARY, _NO_GO_AHEAD) for verb in (_WILL, _DO) for part in (_IAC, verb, option)),
        _IAC,
        _WILL,
        _COM_PORT,
    ]
)


def escaped(data: bytes) -> bytes:
    return data.replace(b"\xff", b"\xff\xff")


def setting(line: Line) -> bytes:
    """The commands for this line, with no flow control. The baud rate comes last, so that its echo confirms all."""
    bits, parity, stop = line.format
    values = {_CONTROL: [1], _DATA_BITS: [int(bits)], _PARITY: [1 + "NOE".index(parity)], _STOP_BITS: [int(stop)]}
    commands = {code: bytes(value) for code, value in values.items()} | {_BAUD: line.baud.to_bytes(4)}
    return b"".join(
        bytes([_IAC, _BEGIN, _COM_PORT, code]) + escaped(value) + bytes([_IAC, _END])
        for code, value in commands.items()
    )


class Telnet:
    """Parts what a server sends into the line's bytes and its own commands."""

    def __init__(self) -> None:
        self.baud: int | None = None  # as the server last confirmed it
        self._rest = b""

    def feed(self, received: bytes) -> tuple[bytes, bytes]:
        """The line's bytes, and what to answer."""
        stream, data, answer = self._rest + received, b"", b""
        while (at := stream.find(_IAC)) >= 0 and (found := _COMMAND.match(stream, at)):
            data += stream[:at]
            if found[3] == b"\xff":
                data += b"\xff"
            stream = stream[found.end() :]
            if found[1] and found[1].startswith(bytes([_COM_PORT, _REPLY + _BAUD])):
                self.baud = int.from_bytes(found[1][2:].replace(b"\xff\xff", b"\xff"))
            elif found[2] and found[2][0] in (_DO, _WILL) and found[2][1] not in (_BINARY, _NO_GO_AHEAD, _COM_PORT):
                answer += bytes([_IAC, _WONT if found[2][0] == _DO else _DONT, found[2][1]])
        cut = at if 0 <= at >= len(stream) - _LONGEST_COMMAND else len(stream)
        self._rest = stream[cut:]
        return data + stream[:cut], answer
