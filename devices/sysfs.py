"""Sensors on the box itself, which Linux shows as files: IIO, hwmon and 1-Wire. It only ever reads them."""

import asyncio
import contextlib
import errno
import glob
import math
import re
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from .device_info import CHIP, SERIAL, Told
from .link import FolderAddress, Link
from .profile import Profile
from .quantity_drivers import packed
from .readings import Fault, Fields, ReadError, failed_field

_LONGEST_ATTRIBUTE = 4096
_ONE_WIRE_ID = "[0-9a-f]{2}-[0-9a-f]{12}"
_MOST_HUNG = 10  # reads of one device; each further try waits three times as long


class SysfsDriver:
    """A read may take a second, or hang for good, so it has a thread of its own."""

    def __init__(self, link: Link, unit: int, profile: Profile, names: Sequence[str]) -> None:
        self._link, self._profile = link, profile
        # A MAX31865 clears its fault as a conversion begins, so a status is read after the values that it judges.
        judges = {rule.when for rule in profile.rules}
        self._names = sorted(names, key=lambda name: name in judges)
        self._in_order = list(names)
        self._hung: list[threading.Thread] = []
        self._retry_at = 0.0
        self.told = Told()

    def reset(self) -> None:
        pass

    async def read(self) -> Fields:
        loop, address = asyncio.get_running_loop(), self._link.settings.address
        assert isinstance(address, FolderAddress)
        done: asyncio.Future[Fields | ReadError] = loop.create_future()
        pattern, timeout_s = self._link.access.path or ".", self._link.settings.timeout_s

        def work() -> None:
            try:
                outcome: Fields | ReadError = self._read_all(self._folder(Path(address.path), pattern))
            except ReadError as error:
                outcome = error
            with contextlib.suppress(RuntimeError):  # the loop may be gone by now
                loop.call_soon_threadsafe(done.set_result, outcome)

        self._hung = [one for one in self._hung if one.is_alive()]
        if not self._hung or (len(self._hung) < _MOST_HUNG and loop.time() >= self._retry_at):
            began_at, thread = loop.time(), threading.Thread(target=work, name="sysfs", daemon=True)
            thread.start()
            if (await asyncio.wait([done], timeout=timeout_s))[0]:
                self._link.slowest_s, self._retry_at = max(self._link.slowest_s, loop.time() - began_at), 0.0
                if isinstance(outcome := done.result(), ReadError):
                    raise outcome
                return outcome
            self._hung.append(thread)
            self._retry_at = loop.time() + timeout_s * 3 ** len(self._hung)
        raise ReadError(
            Fault.NO_REPLY,
            f"the kernel gives no value within {timeout_s:g} s; raise the bus's timeout_s, or check the wiring",
            True,
        )

    def _folder(self, root: Path, pattern: str) -> Path:
        found = [root / one for one in glob.glob(pattern, root_dir=root) if (root / one).is_dir()]  # noqa: PTH207 (it may be absolute)
        found = [one for one in found if _name(one) == self._profile.kernel_name != ""] or found
        if len(found) != 1:
            cause = (
                f"fits {len(found)} folders; name one, or give kernel_name"
                if found
                else "is no folder; check path, and the kernel's driver"
            )
            raise ReadError(Fault.LINK_DOWN, f"{root / pattern} {cause}", has_remedy=True)
        name = _name(found[0])
        # The kernel may number its devices otherwise after a boot. And a MAX31865's own scale gives no temperature.
        if name and (self._profile.kernel_name or name) != name:
            raise ReadError(
                Fault.REFUSED, f"{found[0]} is a {name[:40]}, and no {self._profile.kernel_name}; check path", True
            )
        if name == "max31865" and not self._profile.kernel_name:
            raise ReadError(Fault.REFUSED, f"{found[0]} is a max31865; use that profile", has_remedy=True)
        if name:
            self.told = self.told.saying("identity", SERIAL if re.fullmatch(_ONE_WIRE_ID, name) else CHIP, name)
        return found[0]

    def _read_all(self, folder: Path) -> Fields:
        fields: Fields = {}
        for name in self._names:
            channel = self._profile.channels[name]
            try:
                fields[name] = packed(channel, _value(folder, channel.key or "", int if channel.is_integer else float))
            except OSError as error:
                if error.errno == errno.EACCES:
                    raise ReadError(
                        Fault.LINK_DOWN, f"{error.filename}: permission denied; let the daemon's user read it", True
                    ) from None
                fields[name] = failed_field(
                    channel, Fault.REFUSED if error.errno == errno.ENOENT else Fault.SENSOR_FAULT
                )
            except ValueError:
                fields[name] = failed_field(channel, Fault.SENSOR_FAULT)
        return {name: fields[name] for name in self._in_order}


def _name(folder: Path) -> str:
    with contextlib.suppress(OSError):
        return "".join(filter(str.isprintable, _text(folder / "name").strip()))[:100]
    return folder.name if re.fullmatch(_ONE_WIRE_ID, folder.name) else ""


def _text(path: Path) -> str:
    with path.open("rb", buffering=0) as file:
        return file.read(_LONGEST_ATTRIBUTE).decode("ascii", "replace")


def _value(folder: Path, key: str, number: Callable[[str], float]) -> float:
    if key == "w1_slave":
        return _one_wire_mc(_text(folder / key))
    if not key.startswith("in_") or (folder / key).exists():
        return number(_text(folder / key))
    if (folder / f"{key}_input").exists():
        return float(_text(folder / f"{key}_input"))

    def part(name: str, default: float) -> float:
        """An IIO channel's own, or that which all of its kind share."""
        paths = (folder / f"{stem}_{name}" for stem in (key, re.sub(r"\d.*", "", key)))
        return next((float(_text(path)) for path in paths if path.exists()), default)

    return (float(_text(folder / f"{key}_raw")) + part("offset", 0)) * part("scale", math.nan)


def _one_wire_mc(text: str) -> float:
    """Its scratchpad tells a real 85 °C from the value that a DS18B20 has after power-on."""
    found = re.fullmatch(r"((?:[0-9a-f]{2} ){9}): crc=[0-9a-f]{2} YES\n(?:[0-9a-f]{2} ){9}t=(-?\d+)\n", text)
    if not found or not any(scratchpad := bytes.fromhex(found[1])):
        raise ValueError
    if int(found[2]) > 125_000 or (int(found[2]) == 85_000 and scratchpad[6] == 0x0C):
        raise ValueError
    return int(found[2])
