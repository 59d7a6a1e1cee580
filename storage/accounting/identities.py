"""The identity that each device last reported, and the one that a person has accepted.

An identity holds a device's serial number and the settings that scale its readings. Where the two identities differ,
the device was exchanged or set up anew, and the daemon raises an alarm until somebody accepts that. They are kept in a
note of the store.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...config import DeviceIdentity, Site
from ..store import Store

IDENTITIES_NOTE = "identities"
# What the site file says of a device, by key of its identity and then by point. See `Site.stated_identity`.
StatedIdentity = dict[str, dict[str, str]]
_ALL_KEYS = ""  # in a StatedIdentity: what bears on the whole identity


class KnownDevice(NamedTuple):
    """What is known of one device's identity. The note stores the fields in this order."""

    accepted: DeviceIdentity  # at first, whatever the device reported
    reported: DeviceIdentity  # the latest value of each key
    stated: StatedIdentity  # as it was when the device last reported

    @property
    def unaccepted_keys(self) -> list[str]:
        """The keys whose reported value differs from the accepted one."""
        return [key for key, value in self.reported.items() if self.accepted.get(key, value) != value]

    def with_report(self, identity: DeviceIdentity, stated: StatedIdentity) -> "KnownDevice":
        """Return what is known once the device has reported this identity.

        A key that is reported for the first time counts as accepted. So does one whose description in the site file has
        changed: a person who describes the device or its pipe anew has accepted what it now is.
        """
        if not identity:
            return self
        restated_keys = {key for key, by_point in stated.items() if _is_restated(self.stated.get(key, {}), by_point)}
        if _ALL_KEYS in restated_keys:
            return KnownDevice(identity, identity, stated)
        latest_values = self.reported | identity
        still_accepted = {key: value for key, value in self.accepted.items() if key not in restated_keys}
        return KnownDevice(latest_values | still_accepted, latest_values, stated)


def _is_restated(old: dict[str, str], new: dict[str, str]) -> bool:
    """Return whether any point's description has changed. A point that comes or goes says nothing of the device."""
    return any(old[point] != new[point] for point in old.keys() & new.keys())


def read_known_devices(store: Store) -> dict[str, KnownDevice]:
    """Return what the store knows of each device, by name."""
    return parse_known_devices(store.notes.get(IDENTITIES_NOTE, {}))


def parse_known_devices(note: Any) -> dict[str, KnownDevice]:
    """Parse the note of identities. A note has no checksum, so if it is malformed, all devices count as new."""
    try:
        return {name: KnownDevice(*map(dict, fields)) for name, fields in note.items()}
    except (AttributeError, TypeError, ValueError):
        return {}


def save_known_devices(store: Store, devices: dict[str, KnownDevice]) -> None:
    """Replace the note of identities."""
    store.notes.set(IDENTITIES_NOTE, devices)


def describe_identity_change(before: DeviceIdentity, after: DeviceIdentity) -> str:
    """Describe the keys whose values differ between two identities. The text is empty if none does."""
    changed_keys = [key for key in after if key in before and before[key] != after[key]]
    return "; ".join(f"its {key} was {before[key]} and is {after[key]}" for key in changed_keys)


def update_identity(devices: Mapping[str, KnownDevice], site: Site, name: str, identity: DeviceIdentity) -> KnownDevice:
    """Return what is known of a device once it has reported this identity. A new device is accepted as it is."""
    stated = site.stated_identity(name)
    if name in devices:
        return devices[name].with_report(identity, stated)
    return KnownDevice(identity, identity, stated)


def accept_identities(store: Store, names: list[str]) -> None:
    """Accept the identities that these devices last reported. Call within a transaction."""
    devices = read_known_devices(store)
    for name in names:
        devices[name] = devices[name]._replace(accepted=devices[name].reported)
    save_known_devices(store, devices)
