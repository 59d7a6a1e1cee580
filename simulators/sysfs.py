"""A folder that stands in for /sys, with the files that the kernel's drivers would show."""

import asyncio
import re
from pathlib import Path

from ..common.errors import InputError
from .device import SimulatedDevice, absent

_EVERY_S = 0.05


class SimulatedFolder:
    def __init__(self, root: Path, devices: list[SimulatedDevice]) -> None:
        self._folders = {one: root / re.sub(r"[*?]", "0", one.access.path or ".") for one in devices}
        self._timer: asyncio.TimerHandle | None = None

    def open(self) -> None:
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
        if self._timer:
            self._timer.cancel()

    def _write(self) -> None:
        for device, folder in self._folders.items():
            folder.mkdir(parents=True, exist_ok=True)
            for name, text in _files(device).items():
                (draft := folder / f".{name}").write_text(text)
                draft.replace(folder / name)  # so that a reader never sees half of it
        self._timer = asyncio.get_running_loop().call_later(_EVERY_S, self._write)


def _files(device: SimulatedDevice) -> dict[str, str]:
    """One that has no value is empty."""
    profile, layers = device.profile, device.now() or []
    raw = {name: own[index] for frames, index in layers for name, own in frames.items()}
    files = {"name": f"{profile.kernel_name}\n"} if profile.kernel_name else {}
    for name, channel in profile.channels.items():
        key = channel.key or ""
        text = (
            ""
            if not layers or name in absent(layers)
            else _one_wire(raw[name])
            if key == "w1_slave"
            else f"{raw[name]}\n"
        )
        files[f"{key}_input" if re.fullmatch(r"in_[a-z]+\d*", key) else key] = text
    return files


def _one_wire(t_mc: int) -> str:
    count = round(t_mc * 16 / 1000)
    scratchpad = count.to_bytes(2, "little", signed=True) + bytes([0x4B, 0x46, 0x7F, 0xFF, 0x10 - count % 16, 0x10, 0])
    return f"{scratchpad.hex(' ')} : crc=00 YES\n{scratchpad.hex(' ')} t={int(count * 62.5)}\n"
