"""What a visit changes in the site file, and which keys the guide cannot edit. Neither list has a secret."""

import os
import tomllib
from typing import Any, NamedTuple

from ...config import Site
from ...config.answers import Answers
from ...config.editor import SiteEditor
from ...config.key_paths import KeyPath, flatten_keys
from ...config.site import without_secrets
from ..interview import campaign_key_paths
from .form import ALL_QUESTIONS
from .visit import SCREENS


class KeyChange(NamedTuple):
    """One key with its value before and after. None stands for a key that is not there."""

    field: str | None  # of the guide, if one sets this key
    key: str
    old: Any
    new: Any


class SiteKeys:
    """The keys of a site file that are no secrets, and the fields of the guide that they belong to."""

    def __init__(self, text: str, site: Site, point: str | None) -> None:
        self._site, self._point = site, point
        public = dict(flatten_keys(without_secrets(tomllib.loads(text), site.path)))
        self.values = {path: value for path, value in flatten_keys(tomllib.loads(text)) if path in public}
        self._from_environment = {path: value for path, value in public.items() if _variable(path) in os.environ}
        self.fields: dict[KeyPath, str] = {}
        if point in site.points:
            editor = SiteEditor(tomllib.loads(text), site, point)
            self.fields = {path: field for field, paths in editor.key_paths().items() for path in paths}
            self.fields |= {path: field for field, path in campaign_key_paths(site, point).items()}
            self.fields = {path: field for path, field in self.fields.items() if field in ALL_QUESTIONS}
            if site.points[point].settings.ambient_channel:  # the field takes only a number
                self.fields = {path: field for path, field in self.fields.items() if field != "ambient_c"}

    def not_editable(self) -> list[tuple[str, Any]]:
        """Return the keys of the point, its devices and the whole site that no field of the guide sets."""
        devices = self._site.points[self._point or ""].profiles
        names = {
            "points": [self._point],
            "devices": devices,
            "buses": [self._site.devices[name].bus for name in devices],
        }
        return [
            (_dotted(path, self._point), value)
            for path, value in (self.values | self._from_environment).items()
            if (path not in self.fields or path in self._from_environment)
            and (path[0] not in names or path[1] in names[path[0]])
        ]


def _variable(path: KeyPath) -> str:
    """Return the name of the environment's variable that overrides a key."""
    return f"HEATCLAMP_{'__'.join(path).upper()}"


def _dotted(path: KeyPath, point: str | None) -> str:
    return ".".join(path[2:] if path[:2] == ("points", point) else path)


def key_changes(old: SiteKeys | None, new: SiteKeys, old_point: str | None, point: str) -> list[KeyChange]:
    """Return the keys that differ, in the order of the screens. A renamed point counts as one change."""

    def renamed(path: KeyPath) -> KeyPath:
        return ("points", point, *path[2:]) if path[:2] == ("points", old_point) else path

    before = {renamed(path): value for path, value in old.values.items()} if old else {}
    fields = ({renamed(path): field for path, field in old.fields.items()} if old else {}) | new.fields
    changes = [KeyChange("point", "", old_point, point)] if old_point != point else []
    for path in new.values | before:
        field = fields.get(path)
        change = KeyChange(field, "" if field else _dotted(path, point), before.get(path), new.values.get(path))
        stays_as_default = (
            change.new is None and change.old == getattr(Answers, field or "", None) and path[0] == "points"
        )
        if change.old != change.new and not stays_as_default and change not in changes:
            changes.append(change)
    return sorted(changes, key=_position_in_guide)


def _position_in_guide(change: KeyChange) -> int:
    screens = SCREENS["start"]
    return screens.index(ALL_QUESTIONS[change.field].screen) if change.field else len(screens)
