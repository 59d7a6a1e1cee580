"""Finding the keys that a site file still has from another site or pipe.

The store tells what each point was recorded with. `finish` deletes the store, and leaves a small file in its place.
That file has only digests of the values, so nothing of a customer stays on the box.
"""

import contextlib
import hashlib
import math
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ValidationError

from ...common.errors import Failure, InputError
from ...common.files import atomic_write_public_text
from ...config import CustomerDetails, PointSetup, Site
from ...config.scoped_keys import scoped_keys
from ...config.settings import PointSettings
from ...models.key_scope import Scope
from ..store import read_store

MOUNTINGS_FILE = "mountings.json"
# A pipe that differs by no more than these shares was only surveyed again.
_SAME_DIAMETER, _SAME_WALL = 0.02, 0.25


class Mounting(BaseModel):
    """Where a point was mounted, and the keys that belong to that place alone."""

    point: str
    site: str  # a digest of its name
    pipe: tuple[float, float, str] | None  # outer diameter, wall and material
    results: dict[str, str]  # by key, a digest of its value
    customer: dict[str, str] = {}  # likewise

    @classmethod
    def of(cls, setup: PointSetup, customer: CustomerDetails | None = None) -> "Mounting":
        """Describe a setup's mounting, with its customer if that is known."""
        pipe = setup.settings.flow_pipe
        return cls(
            point=setup.name,
            site=_digest(setup.site),
            pipe=pipe and (1000 * pipe.outside_m, pipe.wall_mm, pipe.material),
            results=_site_specific(setup.settings, PointSettings),
            customer=_site_specific(customer, CustomerDetails) if customer else {},
        )

    def has_same_pipe(self, other: "Mounting") -> bool:
        """Return whether both are on one pipe, as far as is known."""
        if self.pipe is None or other.pipe is None:
            return True
        return (
            math.isclose(self.pipe[0], other.pipe[0], rel_tol=_SAME_DIAMETER)
            and math.isclose(self.pipe[1], other.pipe[1], rel_tol=_SAME_WALL)
            and self.pipe[2] == other.pipe[2]
        )


class _MountingsFile(BaseModel):
    finished: list[Mounting] = []  # those of the last campaign
    calibrated: list[Mounting] = []  # those of the last calibration on site, which the store may have no sample of
    accepted: list[Mounting] = []  # those in which a person has said that all keys hold


class Leftovers(NamedTuple):
    """The keys of one point that have the value which they had at another site or on another pipe."""

    keys: list[str]
    is_other_site: bool

    def __str__(self) -> str:
        return f"these keys are left from another {'site' if self.is_other_site else 'pipe'}: {', '.join(self.keys)}"


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode(errors="replace")).hexdigest()[:16]


def _site_specific(table: BaseModel, model: type[BaseModel]) -> dict[str, str]:
    """Return a digest for each value that belongs to one site alone, by its dotted key."""
    keys = scoped_keys(table.model_dump(mode="json", by_alias=True, exclude_defaults=True), model)
    return {
        ".".join(("customer",) * (key.scope is Scope.CUSTOMER) + key.path): _digest(key.value)
        for key in keys
        if key.is_site_specific and key.value
    }


def _mountings(site: Site) -> list[Mounting]:
    return [Mounting.of(setup, site.customer.for_point(name)) for name, setup in site.points.items()]


def _read_file(state_dir: Path) -> _MountingsFile:
    """Return what the file holds. It only serves a warning, so one that is missing or damaged counts as empty."""
    try:
        return _MountingsFile.model_validate_json((state_dir / MOUNTINGS_FILE).read_bytes())
    except (OSError, ValidationError):
        return _MountingsFile()


def _write_file(state_dir: Path, content: _MountingsFile) -> None:
    atomic_write_public_text(state_dir / MOUNTINGS_FILE, content.model_dump_json())


def campaign_mountings(site: Site, recorded_name: str) -> list[Mounting]:
    """Return the site file's mountings, or the last stored ones if the file is of the next campaign already."""
    if recorded_name == site.general.name:
        return _mountings(site)
    return list({mounting.point: mounting for mounting in _stored_mountings(site.state_dir)}.values())


def remember_finished(state_dir: Path, mountings: list[Mounting]) -> None:
    """Note the mountings of a campaign that has been finished."""
    _write_file(state_dir, _MountingsFile(finished=mountings))


def remember_calibrated(site: Site) -> None:
    """Note the mountings just after a calibration on site, if the site has a state directory that takes that."""
    with contextlib.suppress(OSError, InputError, Failure):
        _write_file(site.state_dir, _read_file(site.state_dir).model_copy(update={"calibrated": _mountings(site)}))


def was_finished(site: Site) -> bool:
    """Return whether the last campaign that was finished on this box had the site's present name."""
    return any(mounting.site == _digest(site.general.name) for mounting in _read_file(site.state_dir).finished)


def accept_leftovers(site: Site) -> None:
    """Note that all keys of the site file hold at its present site and pipes."""
    _write_file(site.state_dir, _read_file(site.state_dir).model_copy(update={"accepted": _mountings(site)}))


def find_leftovers(site: Site) -> dict[str, Leftovers]:
    """Return by point the results of a mounting, and the customer's details, that are left from another one."""
    present = [mounting for mounting in _mountings(site) if mounting.results or mounting.customer]
    if not present:
        return {}
    file = _read_file(site.state_dir)
    earlier: dict[str, list[Mounting]] = {}
    has_results = any(mounting.results for mounting in present)  # the store knows nothing of the customer
    for mounting in (*file.finished, *file.calibrated, *(_stored_mountings(site.state_dir) if has_results else ())):
        earlier.setdefault(mounting.point, []).append(mounting)
    of_former_names = [mounting for point in earlier if point not in site.points for mounting in earlier[point]]
    accepted = {mounting.point: mounting for mounting in file.accepted}
    leftovers = {}
    for now in present:
        keys, is_other_site = {}, False
        for then in earlier.get(now.point, []) + of_former_names:
            if repeated := _repeated_keys(now, then):
                keys |= dict.fromkeys(repeated)
                is_other_site |= then.site != now.site
        confirmed = accepted.get(now.point)
        if confirmed and confirmed.site == now.site and confirmed.has_same_pipe(now):
            keys = {key: None for key in keys if key not in confirmed.results | confirmed.customer}
        if keys:
            leftovers[now.point] = Leftovers(_with_whole_tables(list(keys)), is_other_site)
    return leftovers


def _repeated_keys(now: Mounting, then: Mounting) -> list[str]:
    """Return the keys that have the same value now as then, although they should have changed."""
    if now.site != then.site:
        old, new = then.results | then.customer, now.results | now.customer
    elif not now.has_same_pipe(then):
        old, new = then.results, now.results
    else:
        return []
    return [key for key, value in new.items() if old.get(key) == value]


def _with_whole_tables(keys: list[str]) -> list[str]:
    """Name a calibration in place once, in place of each of its keys."""
    return list(dict.fromkeys("in_place" if key.startswith("in_place.") else key for key in keys))


def _stored_mountings(state_dir: Path) -> Iterator[Mounting]:
    """Yield the mounting of every setup in the store. Whoever else opens a damaged store reports that."""
    with contextlib.suppress(InputError, sqlite3.Error), read_store(state_dir) as store:
        for setup_id in store.setups.ids():
            yield Mounting.of(store.setups[setup_id])
