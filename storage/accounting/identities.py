"""Who each device was when it was last heard, and who a person has accepted it to be."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...config import Identity, Site
from ..store import Store

IDENTITIES_NOTE = "identities"
Stated = dict[str, dict[str, str]]  # as `Site.stated_of` gives it


class KnownDevice(NamedTuple):
    accepted: Identity  # at first, whatever it said
    seen: Identity
    stated: Stated  # when it was last heard

    @property
    def unaccepted(self) -> list[str]:
        return [key for key, value in self.seen.items() if self.accepted.get(key, value) != value]

    def after(self, told: Identity, stated: Stated) -> "KnownDevice":
        """A person who describes the device or its pipe anew in the site file has accepted what that now is."""
        if not told:
            return self
        anew = {key for key, now in stated.items() if _differ(self.stated.get(key, {}), now)}
        if "" in anew:
            return KnownDevice(told, told, stated)
        seen = self.seen | told
        still_accepted = {key: value for key, value in self.accepted.items() if key not in anew}
        return KnownDevice(seen | still_accepted, seen, stated)


def _differ(before: dict[str, str], now: dict[str, str]) -> bool:
    """A point that comes or goes says nothing of the device."""
    return any(before[point] != now[point] for point in before.keys() & now.keys())


def known_devices(store: Store) -> dict[str, KnownDevice]:
    return devices_in(store.notes.get(IDENTITIES_NOTE, {}))


def devices_in(note: Any) -> dict[str, KnownDevice]:
    """A note has no checksum. If it makes no sense, the devices are met anew."""
    try:
        return {name: KnownDevice(*map(dict, parts)) for name, parts in note.items()}
    except (AttributeError, TypeError, ValueError):
        return {}


def set_known_devices(store: Store, known: dict[str, KnownDevice]) -> None:
    store.notes.set(IDENTITIES_NOTE, known)


def in_words(before: Identity, after: Identity) -> str:
    """Empty if nothing has changed."""
    changes = (f"its {key} was {before[key]} and is {now}" for key, now in after.items() if before.get(key, now) != now)
    return "; ".join(changes)


def met(known: Mapping[str, KnownDevice], site: Site, device: str, told: Identity) -> KnownDevice:
    stated = site.stated_of(device)
    return known[device].after(told, stated) if device in known else KnownDevice(told, told, stated)


def accept(store: Store, devices: list[str]) -> None:
    """Call within a transaction."""
    known = known_devices(store)
    set_known_devices(store, known | {name: known[name]._replace(accepted=known[name].seen) for name in devices})
