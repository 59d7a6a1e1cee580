"""A setup as the store and raw exports keep it."""

import json
from collections.abc import Iterator
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

from pydantic import BaseModel

from ..devices.profile import Profile
from .settings import PointSettings
from .setup import Setup

_texts: WeakKeyDictionary[Setup, str] = WeakKeyDictionary()  # the page asks for every point's at each refresh


def setup_to_json(setup: Setup) -> str:
    """With every default of the point written out, so that a later release's cannot change it.

    Only a premise that is not stated stays out, since that must remain known.
    """
    if setup not in _texts:
        settings = setup.settings.model_dump(mode="json", by_alias=True, exclude_none=True)
        for table, own, key in _premise_keys(settings, setup.settings):
            if key not in own.model_fields_set:
                del table[key]
        profiles = {
            device: one.model_dump(mode="json", exclude_defaults=True) for device, one in setup.profiles.items()
        }
        recorded = setup.recorded and json.loads(setup_to_json(setup.recorded))
        document = vars(setup) | {"settings": settings, "profiles": profiles, "recorded": recorded}
        _texts[setup] = json.dumps({key: document[key] for key in setup.__dataclass_fields__}, ensure_ascii=False)
    return _texts[setup]


def may_have_steps(text: str) -> bool:
    """That is far quicker than `setup_from_json`, and few setups have any."""
    return '"steps": {"' in text


def setup_from_json(text: str) -> Setup:
    document = json.loads(text)
    if "edition" not in document:  # release 0.1 wrote the premises out, whether or not they were stated
        for table, own, key in _premise_keys(document["settings"], PointSettings(**document["settings"])):
            if table.get(key) == type(own).model_fields[key].default:
                del table[key]
    document |= {
        "settings": PointSettings.model_validate(document["settings"]),
        "profiles": {device: _profile(json.dumps(one)) for device, one in document["profiles"].items()},
        "sources": {column: tuple(source) for column, source in document["sources"].items()},
        "reference": document["reference"] and tuple(document["reference"]),
        "recorded": setup_from_json(json.dumps(document["recorded"])) if document.get("recorded") else None,
    }
    return Setup(**document)


def _premise_keys(settings: dict[str, Any], point: PointSettings) -> Iterator[tuple[dict[str, Any], BaseModel, str]]:
    """Those whose default is a number: each with its table, as written and as checked."""
    yield settings, point, "straight_run_d"
    for name in ("pipe", "supply_pipe", "return_pipe"):
        if pipe := getattr(point, name):
            yield settings[name], pipe, "wall_tolerance_mm"
    for name in ("surface", "supply_surface", "return_surface"):
        if surface := getattr(point, name):
            yield settings[name], surface, "response_s"


@lru_cache(maxsize=64)  # hundreds of points share a few profiles
def _profile(text: str) -> Profile:
    return Profile.model_validate_json(text)
