"""Reading and setting the keys of a TOML document by their paths, so that its comments and layout stay."""

import copy
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from ..common.errors import InputError

KeyPath = tuple[str, ...]  # of a key or a table, from the top of the file
KeyChanges = dict[KeyPath, Any]  # new values, in which None removes a key or a table
GUESS_REMARK = "; a cautious guess"  # ends the comment of a value that nobody has stated


def table_at(document: Mapping[str, Any], keys: KeyPath) -> Mapping[str, Any]:
    """Return the table at a path, or an empty one."""
    for key in keys:
        document = document.get(key, {})
    return document


def flatten_keys(table: Mapping[str, Any], path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield each plain value of a document with its path."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from flatten_keys(value, (*path, key))
        else:
            yield (*path, key), value


def nest_keys(values: Mapping[KeyPath, Any]) -> dict[str, Any]:
    """Return the document that has these values at these paths."""
    document: dict[str, Any] = {}
    for (*tables, key), value in values.items():
        reduce(lambda table, name: table.setdefault(name, {}), tables, document)[key] = value
    return document


def set_key(document: Any, path: KeyPath, value: object, is_inline: bool = False) -> None:
    """Set a key in a document of tomlkit, and create any tables above it that are missing. None removes the key.

    With `is_inline`, new tables are written in braces.
    """
    *tables, key = path
    if value is None and key not in table_at(document, tuple(tables)):
        return
    for depth, name in enumerate(tables):
        if name not in document:
            # In one step: where a table's parts lie apart in the file, tomlkit loses what is put into it afterwards.
            content = nest_keys({path[depth + 1 :]: value})
            document[name] = _as_inline(content) if is_inline or isinstance(document, InlineTable) else content
            return
        document = document[name]
    if value is None:
        del document[key]
    else:
        document[key] = value


def _as_inline(content: dict[str, Any]) -> InlineTable:
    table = tomlkit.inline_table()
    table.update({key: _as_inline(value) if isinstance(value, dict) else value for key, value in content.items()})
    return table


def with_keys(text: str, changes: KeyChanges) -> str:
    """Return a file's text with these keys set. Raise InputError if its layout does not take one of them.

    Each change is read back, since a table can be laid out in many ways.
    """
    for path, value in changes.items():
        before = dict(flatten_keys(tomllib.loads(text)))
        wanted = {other: old for other, old in before.items() if other[: len(path)] != path}
        wanted |= {} if value is None else {path: value}
        if wanted == before:
            continue
        # Among dotted keys, a new table with a header would take in the lines that follow it.
        edits = (_edited(text, path, value, is_inline) for is_inline in (False, True))
        edited = next((edit for edit in edits if dict(flatten_keys(tomllib.loads(edit))) == wanted), None)
        if edited is None:
            raise InputError(f"{'.'.join(path)} does not fit the layout of the site file; set it in an editor")
        text = _without_outdated_guesses(text, edited)
    return text


def _edited(text: str, path: KeyPath, value: object, is_inline: bool) -> str:
    """Return the text with one key set, or as it is if that would give no valid TOML."""
    with suppress(TOMLKitError, TypeError, ValueError):
        document = tomlkit.parse(text)
        set_key(document, path, value, is_inline)
        tomllib.loads(edited := tomlkit.dumps(document))
        return edited
    return text


def _without_outdated_guesses(old_text: str, text: str) -> str:
    """Return the text without the remark on a guess in each line that has changed."""
    old_lines = set(old_text.splitlines())
    return re.sub(
        f"(?m)^(.*?)(?:  # not stated)?{GUESS_REMARK}$", lambda line: line[0] if line[0] in old_lines else line[1], text
    )


def with_changes(document: Mapping[str, Any], changes: KeyChanges) -> dict[str, Any]:
    """Return a copy of a plain document with these keys set or removed. Its empty tables stay."""
    changed = copy.deepcopy(dict(document))
    for (*tables, key), value in changes.items():
        if value is not None:
            reduce(lambda table, name: table.setdefault(name, {}), tables, changed)[key] = value
        elif isinstance(table := table_at(changed, tuple(tables)), dict):
            table.pop(key, None)
    return changed
