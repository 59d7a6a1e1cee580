"""Finding the keys in which two setups of a point differ, as far as that bears on the results."""

from collections.abc import Iterator

from pydantic import BaseModel

from ..devices.profile import NOT_FOR_DECODING
from ..models.samples import OPTIONAL_COLUMNS
from ..models.spec import CHANGES_NO_FIGURE
from .settings import PointSettings
from .setup import PointSetup

_SIDES = ("supply", "return")
_TABLES_BY_SIDE = ("pipe", "surface")  # each has a common table, and one for each side that stands in for it


def differing_keys(first: PointSetup, second: PointSetup) -> list[str]:
    """Return the dotted keys in which two setups would give other figures for the same records.

    What is compared is what is in force. So a new table for one side differs only in what it adds to the common one.
    """
    first_values, second_values = _plain_settings(first.settings), _plain_settings(second.settings)
    keys = list(_differences("", first_values, second_values))
    for table in _TABLES_BY_SIDE:
        keys += _side_differences(table, first.settings, second.settings)
    first_channels, second_channels = _needed_channels(first), _needed_channels(second)
    for name, channel in first_channels.items():
        if name in second_channels:  # otherwise the key that names the channel has changed, which says it all
            keys += _differences(f"channel.{name}", channel, second_channels[name])
    return keys


def _plain_settings(settings: PointSettings) -> dict[str, object]:
    """Return the settings by key, without the tables that each side may have of its own."""
    values = {key: value for key, value in _fields(settings).items() if not key.endswith(_TABLES_BY_SIDE)}
    return values | {"fluid": None} if settings.is_water else values


def _side_differences(table: str, first: PointSettings, second: PointSettings) -> list[str]:
    """Return the keys in which the pipe or the surface differs on either side, each under the table that changed."""
    common_keys = set(_differences(table, getattr(first, table), getattr(second, table)))
    keys = []
    for side in _SIDES:
        in_force = (getattr(getattr(settings, f"{side}_side"), table) for settings in (first, second))
        keys += [key if key in common_keys else f"{side}_{key}" for key in _differences(table, *in_force)]
    return list(dict.fromkeys(keys))


def _needed_channels(setup: PointSetup) -> dict[str, object]:
    """Return the definition of each channel that a sample needs, by DEVICE.CHANNEL."""
    used = (source for column, source in setup.sources.items() if column not in OPTIONAL_COLUMNS)
    return {f"{device}.{name}": setup.profiles[device].all_channels[name] for device, name in used}


def _differences(key: str, first: object, second: object) -> Iterator[str]:
    """Yield the dotted key of each plain value in which two values differ.

    Of a table that only one of them has, these are the keys that do not have their default, or else the table's name.
    """
    if first == second:
        return
    present = second if first is None else first
    if isinstance(present, BaseModel) and (first is None or second is None):
        stated = present.model_dump(by_alias=True, exclude_defaults=True)
        yield from [f"{key}.{name}" for name in _fields(present) if name in stated] or [key]
        return
    first, second = (_fields(value) if isinstance(value, BaseModel) else value for value in (first, second))
    if isinstance(first, dict) and isinstance(second, dict):
        for name in first | second:
            yield from _differences(f"{key}.{name}" if key else name, first.get(name), second.get(name))
    else:
        yield key


def _fields(model: BaseModel) -> dict[str, object]:
    """Return a table's values by key, except those that change no result."""
    return {
        field.alias or name: getattr(model, name)
        for name, field in type(model).model_fields.items()
        if not any(marker is CHANGES_NO_FIGURE or marker is NOT_FOR_DECODING for marker in field.metadata)
    }
