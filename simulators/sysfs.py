"""A folder that stands in for /sys, with the files that the kernel's drivers would show."""

import asyncio
import re
from pathlib import Path

from ..common.errors import InputError
from .device import SimulatedDevice, absent_channels

_WRITE_INTERVAL_S = 0.05


class SimulatedFolder:
    """The folders of simulated sysfs devices, whose files are rewritten for as long as it is open."""

    def __init__(self, root: Path, devices: list[SimulatedDevice]) -> None:
        self._folders = {device: root / re.sub(r"[*?]", "0", device.access.path or ".") for device in devices}
        self._timer: asyncio.TimerHandle | None = None

    def open(self) -> None:
        """Begin to write the files, or raise an `InputError` if a folder is the kernel's own or cannot be made."""
        for folder in self._folders.values():
            if folder.resolve().parts[1:2] in (("sys",), ("proc",), ("dev",)):
                raise InputError(
                    f"{folder} is the kernel's own; to simulate, name a free folder such as sysfs:///tmp/sys"
                )
        try:
            self._write()
        except OSError as error:
            raise InputError(f"cannot make {error.filename} ({error.strerror}); name a writable folder") from None

    def close(self) -> None:
        """Stop rewriting the files."""
        if self._timer:
            self._timer.cancel()

    def _write(self) -> None:
        for device, folder in self._folders.items():
            folder.mkdir(parents=True, exist_ok=True)
            for name, text in _file_contents(device).items():
                (temporary := folder / f".{name}").write_text(text)
                temporary.replace(folder / name)  # so that a reader never sees half of it
        self._timer = asyncio.get_running_loop().call_later(_WRITE_INTERVAL_S, self._write)


def _file_contents(device: SimulatedDevice) -> dict[str, str]:
    """Return the text of each of the device's files. The file of a channel that has no value is empty."""
    profile, layers = device.profile, device.current_layers() or []
    raw = {name: values[index] for raw_values, index in layers for name, values in raw_values.items()}
    files = {"name": f"{profile.kernel_name}\n"} if profile.kernel_name else {}
    for name, channel in profile.channels.items():
        key = channel.key or ""
        if not layers or name in absent_channels(layers):
            text = ""
        elif key == "w1_slave":
            text = _w1_slave_text(raw[name])
        else:
            text = f"{raw[name]}\n"
        files[f"{key}_input" if re.fullmatch(r"in_[a-z]+\d*", key) else key] = text
    return files


def _w1_slave_text(t_mc: int) -> str:
    """Return what the kernel shows for a DS18B20 at this temperature in m°C."""
    count = round(t_mc * 16 / 1000)
    scratchpad = count.to_bytes(2, "little", signed=True) + bytes([0x4B, 0x46, 0x7F, 0xFF, 0x10 - count % 16, 0x10, 0])
    return f"{scratchpad.hex(' ')} : crc=00 YES\n{scratchpad.hex(' ')} t={int(count * 62.5)}\n"
