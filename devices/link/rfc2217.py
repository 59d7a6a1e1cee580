"""The client's side of RFC 2217, without I/O: a Telnet connection that also sets a serial server's line.

pyserial's client has a thread of its own and no file descriptor, so it cannot serve an event loop.
"""

import re

from .settings import LineSettings

_IAC, _DONT, _DO, _WONT, _WILL, _BEGIN, _END = 255, 254, 253, 252, 251, 250, 240
_BINARY, _NO_GO_AHEAD, _COM_PORT = 0, 3, 44
_BAUD, _DATA_BITS, _PARITY, _STOP_BITS, _CONTROL, _REPLY = 1, 2, 3, 4, 5, 100
# The groups: a subnegotiation's content; a verb and its option; any other command's single byte.
_COMMAND = re.compile(rb"(?s)\xff(?:\xfa((?:[^\xff]|\xff\xff)*)\xff\xf0|([\xfb-\xfe].)|([^\xfa-\xfe]))")
_MAX_COMMAND_BYTES = 256

GREETING = bytes([
    _IAC, _WILL, _BINARY, _IAC, _DO, _BINARY,
    _IAC, _WILL, _NO_GO_AHEAD, _IAC, _DO, _NO_GO_AHEAD,
    _IAC, _WILL, _COM_PORT,
])  # fmt: skip


def escape(data: bytes) -> bytes:
    """Double each byte 0xFF, which would otherwise begin a Telnet command."""
    return data.replace(b"\xff", b"\xff\xff")


def line_commands(line: LineSettings) -> bytes:
    """Return the commands that set the server's line, with no flow control.

    The baud rate comes last, so that its confirmation confirms them all.
    """
    bits, parity, stop = line.format
    values = {_CONTROL: [1], _DATA_BITS: [int(bits)], _PARITY: [1 + "NOE".index(parity)], _STOP_BITS: [int(stop)]}
    commands = {code: bytes(value) for code, value in values.items()} | {_BAUD: line.baud.to_bytes(4)}
    return b"".join(
        bytes([_IAC, _BEGIN, _COM_PORT, code]) + escape(value) + bytes([_IAC, _END]) for code, value in commands.items()
    )


class TelnetDecoder:
    """A decoder that separates what a server sends into the serial line's bytes and Telnet commands."""

    def __init__(self) -> None:
        self.baud: int | None = None  # as the server last confirmed it
        self._incomplete_command = b""

    def feed(self, received: bytes) -> tuple[bytes, bytes]:
        """Return the serial line's bytes among those received, and the commands to send in answer."""
        stream = self._incomplete_command + received
        data = answer = b""
        while (start := stream.find(_IAC)) >= 0 and (command := _COMMAND.match(stream, start)):
            subnegotiation, negotiation, single_byte = command.groups()
            data += stream[:start]
            if single_byte == b"\xff":
                data += b"\xff"
            stream = stream[command.end() :]
            if subnegotiation and subnegotiation.startswith(bytes([_COM_PORT, _REPLY + _BAUD])):
                self.baud = int.from_bytes(subnegotiation[2:].replace(b"\xff\xff", b"\xff"))
            elif negotiation:
                verb, option = negotiation
                if verb in (_DO, _WILL) and option not in (_BINARY, _NO_GO_AHEAD, _COM_PORT):
                    answer += bytes([_IAC, _WONT if verb == _DO else _DONT, option])
        ends_within_command = start >= 0 and len(stream) - start <= _MAX_COMMAND_BYTES
        cut = start if ends_within_command else len(stream)
        self._incomplete_command = stream[cut:]
        return data + stream[:cut], answer
