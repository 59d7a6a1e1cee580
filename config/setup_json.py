"""A point's setup as JSON, which is how the store and raw exports keep it."""

import json
from collections.abc import Iterator
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

from pydantic import BaseModel

from ..devices.profile import Profile
from ..models.edition import FIRST_EDITION, FOURTH_EDITION
from .settings import PointSettings
from .setup import PointSetup

# The status page asks for every point's JSON at each refresh.
_json_cache: WeakKeyDictionary[PointSetup, str] = WeakKeyDictionary()


def setup_to_json(setup: PointSetup) -> str:
    """Write a setup as JSON, with every default of the point spelled out, so that a later release cannot change it.

    Only a premise that the site file does not state stays out, since it must remain known that it was assumed.
    """
    if setup not in _json_cache:
        settings = setup.settings.model_dump(mode="json", by_alias=True, exclude_none=True)
        for table, model, key in _premise_keys(settings, setup.settings):
            if key not in model.model_fields_set:
                del table[key]
        profiles = {
            device: profile.model_dump(mode="json", exclude_defaults=True) for device, profile in setup.profiles.items()
        }
        recorded = setup.recorded and json.loads(setup_to_json(setup.recorded))
        document = vars(setup) | {"settings": settings, "profiles": profiles, "recorded": recorded}
        _json_cache[setup] = json.dumps({key: document[key] for key in setup.__dataclass_fields__}, ensure_ascii=False)
    return _json_cache[setup]


def may_have_steps(text: str) -> bool:
    """Tell whether a setup's JSON may have `steps`. That is far quicker than parsing it, and few setups have any."""
    return '"steps": {"' in text


def setup_from_json(text: str) -> PointSetup:
    """Read a setup that this or an earlier release has written."""
    document = json.loads(text)
    if "edition" not in document:  # release 0.1 wrote the premises out, whether or not they were stated
        for table, model, key in _premise_keys(document["settings"], PointSettings(**document["settings"])):
            if table.get(key) == type(model).model_fields[key].default:
                del table[key]
    flow_meter = document["settings"].get("flow_meter", {})
    if document.get("edition", FIRST_EDITION) < FOURTH_EDITION and not flow_meter.get("zero_stability_m_s"):
        flow_meter.pop("zero_stability_m_s", None)  # it was no premise yet, and was written out as 0
    document |= {
        "settings": PointSettings.model_validate(document["settings"]),
        "profiles": {device: _parse_profile(json.dumps(profile)) for device, profile in document["profiles"].items()},
        "sources": {column: tuple(source) for column, source in document["sources"].items()},
        "reference": document["reference"] and tuple(document["reference"]),
        "recorded": setup_from_json(json.dumps(document["recorded"])) if document.get("recorded") else None,
    }
    return PointSetup(**document)


def _premise_keys(settings: dict[str, Any], point: PointSettings) -> Iterator[tuple[dict[str, Any], BaseModel, str]]:
    """Yield the premises whose default is a number: for each its table as a dict, that table's model, and its key."""
    yield settings, point, "straight_run_d"
    yield settings["flow_meter"], point.flow_meter, "zero_stability_m_s"
    for name in ("pipe", "supply_pipe", "return_pipe"):
        if pipe := getattr(point, name):
            yield settings[name], pipe, "wall_tolerance_mm"
    for name in ("surface", "supply_surface", "return_surface"):
        if surface := getattr(point, name):
            yield settings[name], surface, "response_s"


@lru_cache(maxsize=64)  # hundreds of points share a few profiles
def _parse_profile(text: str) -> Profile:
    return Profile.model_validate_json(text)
