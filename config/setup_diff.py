"""Finding the keys in which two setups of a point differ, as far as that bears on the results."""

from collections.abc import Iterator

from pydantic import BaseModel

from ..devices.profile import NOT_FOR_DECODING
from ..models.samples import OPTIONAL_COLUMNS
from ..models.spec import CHANGES_NO_FIGURE
from .setup import PointSetup


def differing_keys(first: PointSetup, second: PointSetup) -> list[str]:
    """Return the dotted keys in which two setups would give other figures for the same records."""
    first_values, second_values = _relevant_values(first), _relevant_values(second)
    return [key for key in first_values | second_values if first_values.get(key) != second_values.get(key)]


def _relevant_values(setup: PointSetup) -> dict[str, object]:
    """Return the point's settings and the definitions of its needed channels, by dotted key."""
    used = (source for column, source in setup.sources.items() if column not in OPTIONAL_COLUMNS)
    channels = {f"{device}.{name}": setup.profiles[device].all_channels[name] for device, name in used}
    return dict([*_flatten("", setup.settings), *_flatten("channel", channels)])


def _flatten(key: str, value: object) -> Iterator[tuple[str, object]]:
    """Yield each plain value within `value` with its dotted key, except the fields that change no result."""
    if isinstance(value, BaseModel):
        value = {
            field.alias or name: getattr(value, name)
            for name, field in type(value).model_fields.items()
            if not any(marker is CHANGES_NO_FIGURE or marker is NOT_FOR_DECODING for marker in field.metadata)
        }
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flatten(f"{key}.{name}" if key else name, inner)
    else:
        yield key, value
