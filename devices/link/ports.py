"""Functions that open a serial port or a socket, and explain why that failed."""

import asyncio
import errno
import fcntl
import socket
import struct
from pathlib import Path

import serial

from .settings import LineSettings, SerialAddress, SocketAddress

# From the kernel's ioctls.h and serial.h.
_GET_RS485, _SET_RS485 = 0x542E, 0x542F
_RS485_ENABLED, _RTS_ON_SEND, _RTS_AFTER_SEND = 1, 2, 4


async def open_socket(address: SocketAddress) -> socket.socket:
    """Return a non-blocking TCP connection to the first of the host's addresses that accepts one."""
    loop = asyncio.get_running_loop()
    failure = OSError("the name has no address")
    for family, kind, _, _, target in await loop.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM):
        connection = socket.socket(family, kind)
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            await loop.sock_connect(connection, target)
        except BaseException as error:
            connection.close()
            if not isinstance(error, OSError):
                raise
            failure = error
        else:
            return connection
    raise failure


def open_serial(address: SerialAddress, line: LineSettings) -> serial.Serial:
    """Open a serial port for exclusive use, with reads that never block."""
    port = serial.Serial(None, timeout=0, exclusive=True)
    port.port = address.path
    set_line(port, line)
    port.open()
    if address.rs485:
        try:
            _enable_kernel_rs485(port.fileno())
        except OSError:
            port.close()
            raise ValueError(
                "its driver has no RS-485 mode; leave out rs485=1, which most USB adapters do not need"
            ) from None
    return port


def set_line(port: serial.Serial, line: LineSettings) -> None:
    """Set a serial port's baud rate, data bits, parity and stop bits."""
    # A pseudo-terminal carries whole bytes, and refuses parity.
    is_pseudo_terminal = Path(port.port or "").resolve().parent == Path("/dev/pts")
    bits, parity, stop = "8N1" if is_pseudo_terminal else line.format
    port.apply_settings({"baudrate": line.baud, "bytesize": int(bits), "parity": parity, "stopbits": int(stop)})


def _enable_kernel_rs485(fd: int) -> None:
    """Let the kernel switch the RS-485 direction. The board's own polarity and delays stay, if it has any."""
    settings = fcntl.ioctl(fd, _GET_RS485, bytes(32))
    (flags,) = struct.unpack_from("I", settings)
    flags |= _RS485_ENABLED | (0 if flags & (_RTS_ON_SEND | _RTS_AFTER_SEND) else _RTS_ON_SEND)
    fcntl.ioctl(fd, _SET_RS485, struct.pack("I", flags) + settings[4:])


def explain_open_error(error: Exception) -> str:
    """Return the cause and the remedy for an error in opening a port or socket."""
    remedies = {
        errno.EACCES: "permission denied; add the user to the dialout group and log in again",
        errno.EAGAIN: "another program holds the port; if it is the heatclamp daemon, stop that first",
        errno.EBUSY: "another program holds the port; if it is the heatclamp daemon, stop that first",
        errno.ENOENT: "no such port; plug the adapter in and look under /dev/serial/by-id",
        errno.ECONNREFUSED: "connection refused; check the port number, and that the device or simulator runs",
    }
    if isinstance(error, TimeoutError):
        return "no answer; check the address and the network"
    return remedies.get(getattr(error, "errno", None) or 0, str(error))
