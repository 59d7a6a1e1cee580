"""Reading the TOML files that people write, with one clear message for whatever is wrong."""

import difflib
import json
import re
import tomllib
import types
import typing
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from .errors import InputError
from .log import log
from .text import ENCODING_NAMES, detect_encoding

MAX_DOCUMENT_BYTES = 8 * 2**20
MAX_NESTING = 32
_MAX_NAMES_SHOWN = 40

Document = dict[str, Any]
NamesOf = Callable[[Document], Iterable[str]]

# Validators for keys whose words may be written in any letter case.
LowerCase = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
UpperCase = BeforeValidator(lambda word: word.strip().upper() if isinstance(word, str) else word)
# A validator for lists of texts, of which a single one may stand without brackets.
OneOrMore = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


class TomlTable(BaseModel):
    """The base of every table of a TOML file. It is frozen, and refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)


def read_toml(path: Path, names_of: NamesOf = lambda _: ()) -> Document:
    """Read and parse a user's TOML file, or raise InputError.

    A file that is not in UTF-8 gets a warning that says which encoding was taken. The warning also shows the texts that
    `names_of` picks from the document, so that a wrong guess can be seen. None of them may be a secret.
    """
    text, encoding = read_toml_text(path)
    document = _parse(path, text)
    if encoding != "utf_8":
        _warn_of_encoding(path, encoding, names_of(document))
    return document


def read_toml_text(path: Path) -> tuple[str, str]:
    """Return a TOML file's text with LF as its line ends, and the encoding that it was in. Raises InputError."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_DOCUMENT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None
    if len(data) > MAX_DOCUMENT_BYTES:
        raise InputError(f"{path}: larger than {MAX_DOCUMENT_BYTES >> 20} MiB; is this the right file?")
    if (encoding := detect_encoding(data)) is None:
        raise InputError(f"{path}: its encoding is neither Unicode nor Windows-1252; save the file as UTF-8")
    text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a")  # the byte order mark, and the end mark of DOS
    return re.sub(r"\r+\n?", "\n", text), encoding


def _parse(path: Path, text: str) -> Document:
    try:
        document = tomllib.loads(text)
        if _depth(document) > MAX_NESTING:
            raise RecursionError
    except RecursionError:
        raise InputError(f"{path}: nested more than {MAX_NESTING} deep; is this the right file?") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}; {_syntax_remedy(text, str(error))}") from None
    return document


def _warn_of_encoding(path: Path, encoding: str, names: Iterable[str]) -> None:
    # Only letters beyond ASCII differ between the encodings.
    doubtful = [repr(name) for name in dict.fromkeys(names) if not name.isascii()][:_MAX_NAMES_SHOWN]
    as_read = f", which gives the names {', '.join(doubtful)}" if doubtful else ""
    remedy = "if any letter is wrong, save the file as UTF-8"
    log.warning("%s: is not UTF-8, and was read as %s%s; %s", path, ENCODING_NAMES[encoding], as_read, remedy)


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    children = value.values() if isinstance(value, dict) else value
    return 1 + max(map(_depth, children), default=0)


def _syntax_remedy(text: str, message: str) -> str:
    """Guess from tomllib's message and the line that it names what the writer has to change."""
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    if re.search("[“”„‘’]", line):
        return 'replace the typographic quotes with straight ones (")'
    if "\xa0" in line:
        return "replace the no-break space with a plain one"
    if re.search(r"=\s*-?\d+,\d", line):
        return "write decimals with a point"
    if message.startswith("Cannot declare"):  # as after pasting what `calibrate` has printed
        return f"the file already has the table {line.strip()[:200]}; move these keys there, and delete this line"
    if message.startswith("Cannot overwrite"):
        return "this table already has that key; delete the line with the old value"
    return 'write key = value, with text in "quotes", each key once, and # before a comment'


def toml_string(value: str) -> str:
    """Return the text as a quoted TOML string."""
    return json.dumps(value, ensure_ascii=False)  # JSON's strings are TOML's too


def toml_key(name: str) -> str:
    """Return the name as a TOML key, in quotes only if it needs them."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_string(name)


def suggest_choices(word: str, known: Iterable[str]) -> str:
    """Return the remedy for a name that is not among the known ones: the closest of them, or else their list."""
    by_lower = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"did you mean {by_lower[close[0]]}?"
    names = list(by_lower.values())
    if not names:
        return "there is none"
    return f"choose from {', '.join(names[:_MAX_NAMES_SHOWN])}{', …' if len(names) > _MAX_NAMES_SHOWN else ''}"


def main_fault(error: ValidationError) -> ErrorDetails:
    """Return the one fault to report. A misspelt key also shows as a missing one, and the former is the better clue."""
    return min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")


def explain_validation_error(path: Path | str, model: type[BaseModel], error: ValidationError) -> InputError:
    """Turn pydantic's main fault into `file: key: cause; remedy`. Values are left out, since one may be a secret."""
    fault = main_fault(error)
    keys, siblings = _keys_at(model, fault["loc"])
    where = f"{'.'.join(keys)}: " if keys else ""
    return InputError(f"{path}: {where}{_cause_and_remedy(fault, siblings)}")


def _cause_and_remedy(fault: ErrorDetails, siblings: list[str]) -> str:
    match fault["type"]:
        case "extra_forbidden":
            return f"unknown key; {suggest_choices(str(fault['loc'][-1]), siblings)}"
        case "missing":
            return "missing; add it"
        case "model_type" | "dict_type":
            return "must be a table; write it as a [heading] with its keys below"
        case "tuple_type" | "list_type":
            return "must be a list; write it in [brackets]"
    message = fault["msg"].removeprefix("Value error, ")
    return re.sub(r"^(Input|String|Tuple|List|Dictionary) should", "must", message)


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> tuple[list[str], list[str]]:
    """Return the keys that lead to a fault as the file spells them, and the keys allowed beside the last."""
    keys: list[str] = []
    siblings: list[str] = []
    kind: Any = model
    for step in location:
        kind = _unwrap_type(kind)
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            fields = {field.alias or name: field.annotation for name, field in kind.model_fields.items()}
            siblings, kind = list(fields), fields.get(str(step))
        elif typing.get_origin(kind) is dict:
            kind = typing.get_args(kind)[1]
        elif isinstance(step, int):
            kind, step = next(iter(typing.get_args(kind)), None), step + 1
        else:
            break
        keys += [] if step == "[key]" else [str(step)]
    return keys, siblings


def _unwrap_type(kind: Any) -> Any:
    """Return the first plain type within `Annotated` and unions."""
    while typing.get_origin(kind) in (Annotated, typing.Union, types.UnionType):
        kind = typing.get_args(kind)[0]
    return kind
