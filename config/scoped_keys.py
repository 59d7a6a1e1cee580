"""The keys of a site file with their scopes, and the parts of a file that follow from those."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple, get_args, get_origin

from pydantic import BaseModel

from ..models.key_scope import SITE_SPECIFIC, Scope
from .key_paths import KeyPath, nest_keys
from .settings import SiteFile


class KeyScope(NamedTuple):
    """The scope of a key, and whether its value belongs to one site alone."""

    scope: Scope | None = None  # None only for a table whose keys each state their own
    is_site_specific: bool = False


class SchemaField(NamedTuple):
    """A key of one table of the schema."""

    stated: KeyScope  # on the field itself
    table: type[BaseModel] | None  # the schema of its value, if that is a table
    has_named_tables: bool  # its value holds such tables by name, as `points` does

    def within(self, outer: KeyScope) -> KeyScope:
        """Return the scope that is in force for the key inside a table of that scope."""
        return KeyScope(self.stated.scope or outer.scope, self.stated.is_site_specific or outer.is_site_specific)


class ScopedKey(NamedTuple):
    """A plain value in a site file."""

    path: KeyPath
    value: Any
    scope: Scope | None
    is_site_specific: bool


@cache
def schema_fields(model: type[BaseModel]) -> dict[str, SchemaField]:
    """Return the keys of a table of the schema, by the name that they have in the file."""
    fields = {}
    for name, field in model.model_fields.items():
        scope = next((marker for marker in field.metadata if isinstance(marker, Scope)), None)
        stated = KeyScope(scope, any(marker is SITE_SPECIFIC for marker in field.metadata))
        kinds = field.annotation, *get_args(field.annotation)
        tables = (kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel))
        fields[field.alias or name] = SchemaField(stated, next(tables, None), get_origin(field.annotation) is dict)
    return fields


def scoped_keys(document: Mapping[str, Any], model: type[BaseModel] = SiteFile) -> Iterator[ScopedKey]:
    """Yield every plain value of a site file, or of one of its tables, with its scope."""
    return _walk(document, model, (), KeyScope())


def _walk(table: Mapping[str, Any], model: type[BaseModel], path: KeyPath, outer: KeyScope) -> Iterator[ScopedKey]:
    for key, value in table.items():
        field = schema_fields(model).get(key)  # None for an old spelling
        scope = field.within(outer) if field else outer
        if not (field and field.table and isinstance(value, dict) and value):
            yield ScopedKey((*path, key), value, *scope)
        elif field.has_named_tables:
            for name, inner in value.items():
                yield from _walk(inner, field.table, (*path, key, name), scope)
        else:
            yield from _walk(value, field.table, (*path, key), scope)


def keys_in_scope(
    document: Mapping[str, Any], scopes: Collection[Scope], model: type[BaseModel] = SiteFile
) -> dict[KeyPath, Any]:
    """Return the plain values of these scopes, by their paths."""
    return {key.path: key.value for key in scoped_keys(document, model) if key.scope in scopes}


def box_and_kit(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return what goes with a kit to its next campaign: a valid site file without its mounting and its customer.

    A device that only the customer's keys name is his billing meter, and stays behind.
    """
    kept = keys_in_scope(document, (Scope.BOX, Scope.KIT))
    billing_meters = _named_devices(keys_in_scope(document, [Scope.CUSTOMER]).items()) - _named_devices(kept.items())
    return nest_keys(
        {path: value for path, value in kept.items() if not (path[0] == "devices" and path[1] in billing_meters)}
    )


def _named_devices(keys: Iterable[tuple[KeyPath, Any]]) -> set[str]:
    """Return the devices that the points' keys name, as in DEVICE.CHANNEL."""
    channels = (value for path, value in keys if path[0] == "points" and len(path) == 3 and isinstance(value, str))
    return {channel.strip().rpartition(".")[0] for channel in channels}
