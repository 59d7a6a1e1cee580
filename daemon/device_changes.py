"""A device that is no longer who it was: an event in the books, and an alarm until a person accepts it."""

from collections.abc import Mapping
from dataclasses import replace

from ..common.alarms import Alarms
from ..config import Setup, Site
from ..config.alarm_kinds import CHANGED
from ..storage.accounting import KnownDevice, in_words, known_devices, met, set_known_devices
from ..storage.store import Event, Store


class Changes:
    """It works within the recorder's transaction, and reads the store only when there is news."""

    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._known: dict[str, KnownDevice] = {}
        self._judged: dict[Setup, Setup] = {}  # as polled, and as it is to be stored
        self._met: set[Setup] = set()
        self._has_looked = False

    def judged(self, store: Store, site: Site, firsts_ms: Mapping[Setup, int]) -> dict[Setup, Setup]:
        """Each setup with all that is known of its devices. `firsts_ms` has the time of its first new sample."""
        is_waiting = any(one.unaccepted for one in self._known.values())
        if firsts_ms.keys() <= self._met and not (is_waiting or self._has_looked):
            return self._judged
        known = known_devices(store)
        judged = {setup: self._with_known(setup, known) for setup in self._met - firsts_ms.keys()}
        for setup, first_ms in firsts_ms.items():
            # Another point may have told of a change since, so an older setup has no news.
            for device in setup.identities.keys() & site.devices.keys() if setup not in self._met else ():
                before, known[device] = known.get(device), met(known, site, device, setup.identities[device])
                if before and (text := in_words(before.seen, known[device].seen)):
                    _book(store, site, device, text, first_ms)
            judged[setup] = self._with_known(setup, known)
        set_known_devices(store, known)
        self._known, self._has_looked = known, True
        self._judged = self._judged | judged
        return self._judged

    def _with_known(self, setup: Setup, known: Mapping[str, KnownDevice]) -> Setup:
        own = {device: known[device] for device in setup.profiles if device in known}
        identities = {device: one.seen | setup.identities.get(device, {}) for device, one in own.items()}
        unaccepted = {
            device: keys for device, one in own.items() if (keys := one._replace(seen=identities[device]).unaccepted)
        }
        before = self._judged.get(setup, setup)
        if (before.identities, before.unaccepted) == (identities, unaccepted):
            return before
        return replace(setup, identities=identities, unaccepted=unaccepted)

    def committed(self, site: Site, in_use: set[Setup]) -> None:
        """Only now is it sure that the store has them."""
        if not self._has_looked:
            return
        self._has_looked = False
        self._judged = {setup: own for setup, own in self._judged.items() if setup in in_use}
        self._met = set(self._judged)
        for device, one in self._known.items():
            if one.unaccepted and device in site.devices:
                self._alarms.sound(CHANGED, in_words(one.accepted, one.seen), subject=device)
            else:
                self._alarms.clear(CHANGED, device)


def _book(store: Store, site: Site, device: str, text: str, time_ms: int) -> None:
    for point in site.points_of_device(device):
        store.journal.add(
            Event("changed", point, time_ms, time_ms, time_ms, f"the device {device} has changed: {text}")
        )
