"""Noticing that a device was exchanged or set up anew: a journal event, and an alarm until a person accepts it."""

from collections.abc import Mapping
from dataclasses import replace

from ..common.alarms import Alarms
from ..config import PointSetup, Site
from ..config.alarm_kinds import DEVICE_CHANGED
from ..storage.accounting import (
    KnownDevice,
    describe_identity_change,
    read_known_devices,
    save_known_devices,
    update_identity,
)
from ..storage.store import JournalEvent, Store


class DeviceChangeTracker:
    """The recorder's check of the identities that the devices report against those that the store knows.

    Call `identify_setups` within each commit's transaction, and `after_commit` once that has succeeded. If it fails,
    the next commit does the same work again. The store is read only for a new setup, or while a change waits for
    `heatclamp accept`.
    """

    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._devices: dict[str, KnownDevice] = {}  # as last saved
        self._setups_to_store: dict[PointSetup, PointSetup] = {}  # by the setup as it was polled
        self._committed_setups: set[PointSetup] = set()  # polled setups whose identities the store is sure to have
        self._is_uncommitted = False  # identities were saved in a transaction that is not known to have succeeded

    def identify_setups(
        self, store: Store, site: Site, first_sample_ms: Mapping[PointSetup, int]
    ) -> dict[PointSetup, PointSetup]:
        """Return, for each polled setup, the setup to store: the same, with all that is known of its devices.

        This also saves new identities, and journals each change. `first_sample_ms` has the setups of this commit, each
        with the time of its first new sample.
        """
        has_new_setup = not first_sample_ms.keys() <= self._committed_setups
        awaits_acceptance = any(device.unaccepted_keys for device in self._devices.values())
        if not (has_new_setup or awaits_acceptance or self._is_uncommitted):
            return self._setups_to_store
        devices = read_known_devices(store)
        idle_setups = self._committed_setups - first_sample_ms.keys()
        setups_to_store = {setup: self._with_identities(setup, devices) for setup in idle_setups}
        for setup, time_ms in first_sample_ms.items():
            # An older setup has nothing new to report, and another point may have reported a change since.
            if setup not in self._committed_setups:
                _record_identities(store, site, setup, time_ms, devices)
            setups_to_store[setup] = self._with_identities(setup, devices)
        save_known_devices(store, devices)
        self._devices = devices
        self._is_uncommitted = True
        self._setups_to_store = self._setups_to_store | setups_to_store
        return self._setups_to_store

    def _with_identities(self, setup: PointSetup, devices: Mapping[str, KnownDevice]) -> PointSetup:
        """Return the setup with its devices' full identities and their unaccepted keys.

        While these stay the same, so does the returned object, since setups are compared by identity.
        """
        identities = {}
        unaccepted = {}
        for name in setup.profiles:
            if name not in devices:
                continue
            identities[name] = devices[name].reported | setup.identities.get(name, {})
            if keys := devices[name]._replace(reported=identities[name]).unaccepted_keys:
                unaccepted[name] = keys
        previous = self._setups_to_store.get(setup, setup)
        if previous.identities == identities and previous.unaccepted == unaccepted:
            return previous
        return replace(setup, identities=identities, unaccepted=unaccepted)

    def after_commit(self, site: Site, setups_in_use: set[PointSetup]) -> None:
        """Raise or clear each device's alarm, now that the store is sure to have the identities."""
        if not self._is_uncommitted:
            return
        self._is_uncommitted = False
        self._setups_to_store = {
            polled: to_store for polled, to_store in self._setups_to_store.items() if polled in setups_in_use
        }
        self._committed_setups = set(self._setups_to_store)
        for name, device in self._devices.items():
            if device.unaccepted_keys and name in site.devices:
                self._alarms.raise_alarm(
                    DEVICE_CHANGED, describe_identity_change(device.accepted, device.reported), subject=name
                )
            else:
                self._alarms.clear(DEVICE_CHANGED, name)


def _record_identities(
    store: Store, site: Site, setup: PointSetup, time_ms: int, devices: dict[str, KnownDevice]
) -> None:
    """Update `devices` with the identities in a new setup, and journal each change for every point of its device."""
    for name in setup.identities.keys() & site.devices.keys():
        before = devices.get(name)
        devices[name] = update_identity(devices, site, name, setup.identities[name])
        if before and (change := describe_identity_change(before.reported, devices[name].reported)):
            text = f"the device {name} has changed: {change}"
            for point in site.points_of_device(name):
                store.journal.add(JournalEvent("changed", point, time_ms, time_ms, time_ms, text))
