"""Reading the TOML files that people write, with one clear message for whatever is wrong."""

import codecs
import difflib
import json
import re
import tomllib
import types
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from .errors import InputError

MAX_DOCUMENT_BYTES = 8 * 2**20
MAX_NESTING = 32
# What other alphabets become when they are read as Windows-1252: signs within a word, or a run of accents.
_GARBLED = re.compile(r"\ufffd|[^\x00-\x7f]{4}|[^\W\d][¡-¦¨¬¯±¶¸¹¼-¿ˆ‡‰]|[^\W\d_][³„”‚†][a-z]|Ÿ[a-z]|[a-lo-su-z]³")

Lower = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
Upper = BeforeValidator(lambda word: word.strip().upper() if isinstance(word, str) else word)


class Table(BaseModel):
    """A table of a TOML file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)


def text_encoding(head: bytes) -> str:
    """The encoding of a text that begins so: by its mark, else UTF-16, UTF-8 or Windows-1252."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for zeros, others, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and others.count(0) < 0.1 * len(others):
            return encoding
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)  # the head may end inside a character
    # Windows-1252 hardly ever passes for UTF-8, so one stray byte does not outweigh sound characters.
    return "cp1252" if text.count("\ufffd") > len(re.findall("[\x80-\ufffc]", text)) else "utf-8-sig"


def read_toml(path: Path) -> dict[str, Any]:
    return read_toml_and_text(path)[0]


def read_toml_and_text(path: Path) -> tuple[dict[str, Any], str]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_DOCUMENT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None
    if len(data) > MAX_DOCUMENT_BYTES:
        raise InputError(f"{path}: larger than {MAX_DOCUMENT_BYTES >> 20} MiB; is this the right file?")
    text = data.decode(encoding := text_encoding(data), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n?", "\n", text)
    try:
        document = tomllib.loads(text)
        if _depth(document) > MAX_NESTING:
            raise RecursionError
    except RecursionError:
        raise InputError(f"{path}: nested more than {MAX_NESTING} deep; is this the right file?") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}; {_syntax_remedy(text, str(error))}") from None
    if encoding == "cp1252" and (garbled := next(filter(_GARBLED.search, _texts(document)), None)):
        place = next((f"line {at}: " for at, line in enumerate(text.split("\n"), 1) if garbled in line), "")
        raise InputError(f"{path}: {place}its encoding is neither UTF-8 nor Windows-1252; save the file as UTF-8")
    return document, text


def _texts(value: Any) -> list[str]:
    """Keys and values, without the comments."""
    if isinstance(value, dict):
        return _texts([*value, *value.values()])
    if isinstance(value, list):
        return [text for one in value for text in _texts(one)]
    return [value] if isinstance(value, str) else []


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)


def _syntax_remedy(text: str, message: str) -> str:
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1 if found else -1]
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


def toml_text(value: str) -> str:
    return json.dumps(value, ensure_ascii=False)  # JSON's strings are TOML's too


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_text(name)


def choices(word: str, known: Iterable[str]) -> str:
    """The remedy for a name that is not among the known ones."""
    by_lower = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"did you mean {by_lower[close[0]]}?"
    names = list(by_lower.values())
    return f"choose from {', '.join(names[:40])}{', …' if len(names) > 40 else ''}" if names else "there is none"


def explain(path: Path | str, model: type[BaseModel], error: ValidationError) -> InputError:
    """The first fault as `file: key: cause; remedy`. Values are left out, since one may be a secret."""
    # A misspelt key also shows as a missing one, and the former is the better clue.
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    keys, siblings = _follow(model, fault["loc"])
    where = f"{'.'.join(keys)}: " if keys else ""
    return InputError(f"{path}: {where}{_cause(fault, siblings)}")


def _cause(fault: ErrorDetails, siblings: list[str]) -> str:
    match fault["type"]:
        case "extra_forbidden":
            return f"unknown key; {choices(str(fault['loc'][-1]), siblings)}"
        case "missing":
            return "missing; add it"
        case "model_type" | "dict_type":
            return "must be a table; write it as a [heading] with its keys below"
        case "tuple_type" | "list_type":
            return "must be a list; write it in [brackets]"
    message = fault["msg"].removeprefix("Value error, ")
    return re.sub(r"^(Input|String|Tuple|List|Dictionary) should", "must", message)


def _follow(model: type[BaseModel], location: tuple[int | str, ...]) -> tuple[list[str], list[str]]:
    """The keys as the file spells them, without pydantic's labels, and the keys allowed beside the last."""
    keys: list[str] = []
    siblings: list[str] = []
    kind: Any = model
    for step in location:
        kind = _bare(kind)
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


def _bare(kind: Any) -> Any:
    while typing.get_origin(kind) in (Annotated, typing.Union, types.UnionType):
        kind = typing.get_args(kind)[0]
    return kind
