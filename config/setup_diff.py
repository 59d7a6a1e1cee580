"""In which keys two setups of a point differ."""

from collections.abc import Iterator

from pydantic import BaseModel

from ..devices.profile import DECODES_NOTHING
from ..models.samples import SPARE_COLUMNS
from ..models.spec import CHANGES_NO_FIGURE
from .setup import Setup


def differences(one: Setup, other: Setup) -> list[str]:
    """The keys that would give other figures for the same records."""
    own, others = _described(one), _described(other)
    return [key for key in own | others if own.get(key) != others.get(key)]


def _described(setup: Setup) -> dict[str, object]:
    used = (source for column, source in setup.sources.items() if column not in SPARE_COLUMNS)
    channels = {f"{device}.{name}": setup.profiles[device].measured[name] for device, name in used}
    return dict([*_leaves("", setup.settings), *_leaves("channel", channels)])


def _leaves(key: str, value: object) -> Iterator[tuple[str, object]]:
    if isinstance(value, BaseModel):
        value = {
            field.alias or name: getattr(value, name)
            for name, field in type(value).model_fields.items()
            if not any(mark is CHANGES_NO_FIGURE or mark is DECODES_NOTHING for mark in field.metadata)
        }
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(f"{key}.{name}" if key else name, inner)
    else:
        yield key, value
