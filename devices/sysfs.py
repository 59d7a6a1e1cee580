"""The driver for sensors on the box itself, which Linux shows as files: IIO, hwmon and 1-Wire. It only reads them."""

import asyncio
import contextlib
import errno
import glob
import math
import re
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from ..common.log import log
from .device_info import CHIP, SERIAL, DeviceInfo
from .link import FolderAddress, Link
from .profile import Profile
from .quantity_drivers import pack_field
from .readings import Fault, Fields, ReadError, failed_field

_MAX_ATTRIBUTE_BYTES = 4096
_ONE_WIRE_ID = "[0-9a-f]{2}-[0-9a-f]{12}"
_MAX_HUNG_READS = 10  # of one device; each further try waits three times as long


class SysfsDriver:
    """A driver that reads a device's files. A read may take a second, or hang for good, so each has its own thread."""

    def __init__(self, link: Link, unit: int, profile: Profile, names: Sequence[str]) -> None:
        self._link, self._profile = link, profile
        # A MAX31865 clears its fault as a conversion begins, so a status is read after the values that it judges.
        status_channels = {rule.when for rule in profile.rules}
        self._read_order = sorted(names, key=lambda name: name in status_channels)
        self._names = list(names)
        self._hung_threads: list[threading.Thread] = []
        self._retry_at = 0.0
        self.info = DeviceInfo()

    def reset(self) -> None:
        """Do nothing, since every read is a complete one."""

    async def read(self) -> Fields:
        """Return a field for each channel, or raise a `ReadError`."""
        loop = asyncio.get_running_loop()
        address = self._link.settings.address
        assert isinstance(address, FolderAddress)
        done: asyncio.Future[Fields | ReadError] = loop.create_future()
        pattern = self._link.access.path or "."
        timeout_s = self._link.settings.timeout_s

        def read_in_thread() -> None:
            try:
                outcome: Fields | ReadError = self._read_all(self._find_folder(Path(address.path), pattern))
            except ReadError as error:
                outcome = error
            with contextlib.suppress(RuntimeError):  # the loop may be gone by now
                loop.call_soon_threadsafe(done.set_result, outcome)

        self._hung_threads = [thread for thread in self._hung_threads if thread.is_alive()]
        may_retry = len(self._hung_threads) < _MAX_HUNG_READS and loop.time() >= self._retry_at
        if not self._hung_threads or may_retry:
            began_at = loop.time()
            thread = threading.Thread(target=read_in_thread, name="sysfs", daemon=True)
            thread.start()
            finished, _ = await asyncio.wait([done], timeout=timeout_s)
            if finished:
                self._link.slowest_reply_s = max(self._link.slowest_reply_s, loop.time() - began_at)
                self._retry_at = 0.0
                outcome = done.result()
                if isinstance(outcome, ReadError):
                    raise outcome
                return outcome
            self._hung_threads.append(thread)
            self._retry_at = loop.time() + timeout_s * 3 ** len(self._hung_threads)
        raise ReadError(
            Fault.NO_REPLY,
            f"the kernel gives no value within {timeout_s:g} s; raise the bus's timeout_s, or check the wiring",
            has_remedy=True,
        )

    def _find_folder(self, root: Path, pattern: str) -> Path:
        """Return the one folder that fits the pattern and the profile, and note the device's identity."""
        folders = [root / path for path in glob.glob(pattern, root_dir=root) if (root / path).is_dir()]  # noqa: PTH207 (it may be absolute)
        if expected_name := self._profile.kernel_name:
            folders = [path for path in folders if _kernel_name(path) == expected_name] or folders
        if len(folders) != 1:
            cause = (
                f"fits {len(folders)} folders; name one, or give kernel_name"
                if folders
                else "is no folder; check path, and the kernel's driver"
            )
            raise ReadError(Fault.LINK_DOWN, f"{root / pattern} {cause}", has_remedy=True)
        name = _kernel_name(folders[0])
        # The kernel may number its devices otherwise after a boot. And a MAX31865's own scale gives no temperature.
        if name and expected_name and name != expected_name:
            raise ReadError(
                Fault.REFUSED, f"{folders[0]} is a {name[:40]}, and no {expected_name}; check path", has_remedy=True
            )
        if name == "max31865" and not expected_name:
            raise ReadError(Fault.REFUSED, f"{folders[0]} is a max31865; use that profile", has_remedy=True)
        if name:
            self.info = self.info.with_entry("identity", SERIAL if re.fullmatch(_ONE_WIRE_ID, name) else CHIP, name)
        return folders[0]

    def _read_all(self, folder: Path) -> Fields:
        fields: Fields = {}
        for name in self._read_order:
            channel = self._profile.channels[name]
            try:
                fields[name] = pack_field(
                    channel, _read_value(folder, channel.key or "", int if channel.is_integer else float)
                )
            except OSError as error:
                if error.errno == errno.EACCES:
                    raise ReadError(
                        Fault.LINK_DOWN,
                        f"{error.filename}: permission denied; let the daemon's user read it",
                        has_remedy=True,
                    ) from None
                fields[name] = failed_field(
                    channel, Fault.REFUSED if error.errno == errno.ENOENT else Fault.SENSOR_FAULT
                )
            except ValueError:
                fields[name] = failed_field(channel, Fault.SENSOR_FAULT)
        return {name: fields[name] for name in self._names}


def _kernel_name(folder: Path) -> str:
    """Return what the device's file `name` says, or else its 1-Wire id, or else an empty string."""
    with contextlib.suppress(OSError):
        return "".join(filter(str.isprintable, _read_text(folder / "name").strip()))[:100]
    return folder.name if re.fullmatch(_ONE_WIRE_ID, folder.name) else ""


def _read_text(path: Path) -> str:
    with path.open("rb", buffering=0) as file:
        data = file.read(_MAX_ATTRIBUTE_BYTES)
    log.debug("%s: read %r", path, data)
    return data.decode("ascii", "replace")


def _read_value(folder: Path, key: str, parse_number: Callable[[str], float]) -> float:
    """Return the value of the attribute `key`.

    An IIO channel without a file of that name is computed from its parts.
    """
    if key == "w1_slave":
        return _parse_one_wire_mc(_read_text(folder / key))
    if not key.startswith("in_") or (folder / key).exists():
        return parse_number(_read_text(folder / key))
    if (folder / f"{key}_input").exists():
        return float(_read_text(folder / f"{key}_input"))

    def read_attribute(name: str, default: float) -> float:
        """Return the IIO channel's own attribute, or else the one that all channels of its kind share."""
        paths = (folder / f"{stem}_{name}" for stem in (key, re.sub(r"\d.*", "", key)))
        return next((float(_read_text(path)) for path in paths if path.exists()), default)

    return (float(_read_text(folder / f"{key}_raw")) + read_attribute("offset", 0)) * read_attribute("scale", math.nan)


def _parse_one_wire_mc(text: str) -> float:
    """Return the temperature in a `w1_slave` file, in m°C, or raise a `ValueError`.

    The scratchpad tells a real 85 °C from the value that a DS18B20 has after power-on.
    """
    match = re.fullmatch(r"((?:[0-9a-f]{2} ){9}): crc=[0-9a-f]{2} YES\n(?:[0-9a-f]{2} ){9}t=(-?\d+)\n", text)
    if not match:
        raise ValueError
    scratchpad, t_mc = bytes.fromhex(match[1]), int(match[2])
    is_power_on_value = t_mc == 85_000 and scratchpad[6] == 0x0C
    if not any(scratchpad) or t_mc > 125_000 or is_power_on_value:
        raise ValueError
    return t_mc
