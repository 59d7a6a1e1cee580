"""Each key of the site file has a scope, and what goes with a kit follows from that."""

import tomllib

import pytest
from pydantic import BaseModel

from heatclamp.common.errors import InputError
from heatclamp.config.key_paths import flatten_keys, with_keys
from heatclamp.config.scoped_keys import KeyScope, box_and_kit, schema_fields
from heatclamp.config.settings import SiteFile
from heatclamp.models.key_scope import KitKey


def keys_without_scope(model, outer=None, path=""):
    for key, field in schema_fields(model).items():
        scope = field.within(outer or KeyScope())
        if field.table:
            yield from keys_without_scope(field.table, scope, f"{path}{key}.")
        elif scope.scope is None:
            yield path + key


def test_every_key_has_a_scope():
    assert list(keys_without_scope(SiteFile)) == []


def test_a_new_key_without_one_is_found():
    class Probe(BaseModel):
        known: KitKey[float]
        forgotten: float

    class File(BaseModel):
        probes: dict[str, Probe]

    assert list(keys_without_scope(File)) == ["probes.forgotten"]


def test_the_billing_meters_device_stays_behind_unless_the_kit_uses_it_too():
    point = {"flow": "clamp.flow", "reference": "inline.heat", "contract": {"capacity_kw": 5}, "pipe": {"wall_mm": 2}}
    document = {"devices": {"clamp": {"unit": 1}, "inline": {"unit": 2}}, "points": {"p": point}}
    assert box_and_kit(document) == {"devices": {"clamp": {"unit": 1}}, "points": {"p": {"flow": "clamp.flow"}}}
    point["outdoor"] = "inline.t_outdoor"
    assert "inline" in box_and_kit(document)["devices"]


LAYOUTS = {
    "tables": '[points.p]\nflow = "a"\n\n[points.p.sensor]\nr0 = 1  # kept\n\n[other]\nx = 1\n',
    "apart": '[points.p]\nflow = "a"\n\n[other]\nx = 1\n\n[points.p.sensor]\nr0 = 1  # kept\n',
    "dotted": '[points.p]\nsensor.r0 = 1  # kept\nflow = "a"\nsensor.b = 2\n[other]\nx = 1\n',
    "inline": '[points.p]\nflow = "a"\nsensor = { r0 = 1 }  # kept\nbudget = { area = { percent = 1 } }\n',
    "dotted budget": '[points.p]\nsensor.r0 = 1  # kept\nbudget.area.percent = 1\nflow = "a"\n[other]\nx = 1\n',
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_keys_are_set_in_any_layout(layout):
    changes = {
        ("points", "p", "sensor", "r0"): 2.5,
        ("points", "p", "sensor", "curve"): [[1.0, 2.0]],
        ("points", "p", "surface", "loss"): 3,
        ("points", "p", "budget", "pair", "kelvin"): 0.1,
        ("points", "p", "budget", "pair", "percent"): 0.2,
    }
    text = with_keys(LAYOUTS[layout], changes | {("points", "p", "flow"): None})
    wanted = dict(flatten_keys(tomllib.loads(LAYOUTS[layout]))) | changes
    del wanted["points", "p", "flow"]
    assert dict(flatten_keys(tomllib.loads(text))) == wanted
    assert "# kept" in text


def test_a_key_below_a_plain_value_is_refused():
    with pytest.raises(InputError, match=r"a\.b does not fit"):
        with_keys("a = 1", {("a", "b"): 2})
