"""The texts of documents and pages in English and German.

They are kept by key in en.toml and de.toml, beside the templates.
"""

import re
import tomllib
from datetime import date, datetime
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self

from ..models import FLAGS
from ..models.rounding import format_duration
from ..models.uncertainty.budget import TERM_TITLES

Language = Literal["en", "de"]


@cache
def _texts(language: Language) -> dict[str, str]:
    return tomllib.loads((Path(__file__).parent / "templates" / f"{language}.toml").read_text("utf-8"))


class Phrase(str):
    """An English text that keeps its key and values, so that it can be translated later."""

    key: str
    values: dict[str, Any]

    def __new__(cls, key: str, values: dict[str, Any]) -> Self:
        self = super().__new__(cls, Translator("en")(key, **values))
        self.key, self.values = key, values
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:  # for pickle and copy
        return self.key, self.values


def phrase(key: str, **values: Any) -> Phrase:
    """Return the English text for a key as a `Phrase`, with the values filled in."""
    return Phrase(key, values)


class Translator:
    """The texts and the number and date formats of one language. Code and templates call an instance `t`."""

    def __init__(self, language: Language) -> None:
        self.language: Language = language

    def __call__(self, key: str, **values: Any) -> str:
        """Return the text for a key, with the values filled in."""
        return _texts(self.language)[key].format(
            **{name: self._format_value(name, value) for name, value in values.items()}
        )

    def _format_value(self, name: str, value: Any) -> str:
        """Format a value for a placeholder.

        Under a name that ends in _s it is a duration, and under one that ends in _name it is a user's text, which
        stays as it is. A `Phrase` is translated, and so is a list of them. Anything else counts as a number.
        """
        if name.endswith("_s"):
            return self.localize_numbers(format_duration(value))
        if isinstance(value, list):
            return ", ".join(map(self.translate, value))
        if name.endswith("_name") or isinstance(value, Phrase):
            return self.translate(value)
        return self.localize_numbers(value)

    def raw_text(self, key: str) -> str:
        """Return the text for a key, with its placeholders still in it."""
        return _texts(self.language)[key]

    def text_or(self, key: str, english: str) -> str:
        """Return the text for a key, or `english` if this language has none.

        This serves texts whose English is in the code, as that of the flags is.
        """
        return _texts(self.language).get(key, english)

    def texts_with_prefix(self, prefix: str) -> dict[str, str]:
        """Return the texts whose key begins with the word `prefix`, by the rest of the key, for a page's script."""
        split_keys = ((key.partition(" "), text) for key, text in _texts(self.language).items())
        return {rest: text for (first, _, rest), text in split_keys if first == prefix}

    def term_title(self, name: str) -> str:
        """Return the title of a term of the budget. A term that a site file adds has only the name it was given."""
        return self.text_or(f"term {name}", TERM_TITLES.get(name, name))

    def translate(self, text: str) -> str:
        """Translate a `Phrase`. Any other text is returned as it is."""
        return self(text.key, **text.values) if isinstance(text, Phrase) else text

    def localize_numbers(self, text: object) -> str:
        """Return the text with this language's decimal mark in its numbers."""
        return re.sub(r"(?<=\d)\.(?=\d)", ",", str(text)) if self.language == "de" else str(text)

    def format_date(self, when: date) -> str:
        """Format a date as is usual in this language."""
        return f"{when:%d.%m.%Y}" if self.language == "de" else f"{when:%Y-%m-%d}"

    def format_time(self, when: datetime, has_seconds: bool = False) -> str:
        """Format a date and time as is usual in this language."""
        return f"{self.format_date(when)} {when:%H:%M:%S}" if has_seconds else f"{self.format_date(when)} {when:%H:%M}"


def translator_for(requested: str | None, accept_language: str | None) -> Translator:
    """Return the translator for the language that a link requests, or else for the first of ours that the browser
    accepts.
    """
    match = re.search(r"\b(en|de)\b", f"{requested or ''},{accept_language or ''}".lower())
    return Translator("de" if match and match[1] == "de" else "en")


def describe_flag(name: str, t: Translator) -> str:
    """Return a flag's meaning and its remedy as two sentences."""
    flag = FLAGS[name]
    return f"{t.text_or(f'flag {name}', flag.meaning)}. {t.text_or(f'remedy {name}', flag.remedy)}."
