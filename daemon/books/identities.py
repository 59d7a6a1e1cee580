"""Who each device was when it was last heard, and who a person has accepted it to be."""

from typing import Any, NamedTuple

from ..site import Identity
from ..store import Store

IDENTITIES_NOTE = "identities"


class KnownDevice(NamedTuple):
    accepted: Identity  # at first, whatever it said
    seen: Identity
    stated: str  # what the site file said of it when that was accepted

    @property
    def unaccepted(self) -> list[str]:
        return [key for key, value in self.seen.items() if self.accepted.get(key, value) != value]

    def after(self, told: Identity, stated: str) -> "KnownDevice":
        """A person who describes the device anew in the site file has accepted what it now is."""
        seen = self.seen | told
        if stated != self.stated and told:
            return KnownDevice(seen, seen, stated)
        return self._replace(accepted=seen | self.accepted, seen=seen)


def known_devices(store: Store) -> dict[str, KnownDevice]:
    return devices_in(store.note(IDENTITIES_NOTE, {}))


def devices_in(note: Any) -> dict[str, KnownDevice]:
    """A note has no checksum. If it makes no sense, the devices are met anew."""
    try:
        return {name: KnownDevice(dict(one), dict(two), stated) for name, (one, two, stated) in note.items()}
    except (AttributeError, TypeError, ValueError):
        return {}


def set_known_devices(store: Store, known: dict[str, KnownDevice]) -> None:
    store.set_note(IDENTITIES_NOTE, known)
