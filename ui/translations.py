"""The words of documents and pages, in English and German. They are in the TOML files beside the templates."""

import re
import tomllib
from datetime import date, datetime
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self

from ..models import FLAGS
from ..models.rounding import duration
from ..models.uncertainty.budget import TITLES

Language = Literal["en", "de"]


@cache
def _texts(language: Language) -> dict[str, str]:
    return tomllib.loads((Path(__file__).parent / "templates" / f"{language}.toml").read_text("utf-8"))


class Phrase(str):
    """English text that remembers how to say itself in another language."""

    key: str
    values: dict[str, Any]

    def __new__(cls, key: str, values: dict[str, Any]) -> Self:
        self = super().__new__(cls, Words("en")(key, **values))
        self.key, self.values = key, values
        return self


def phrase(key: str, **values: Any) -> Phrase:
    return Phrase(key, values)


class Words:
    def __init__(self, language: Language) -> None:
        self.language: Language = language

    def __call__(self, key: str, **values: Any) -> str:
        return _texts(self.language)[key].format(**{name: self._spelt(name, value) for name, value in values.items()})

    def _spelt(self, name: str, value: Any) -> str:
        """A value is a figure or a Phrase. Under a name that ends in _s it is a duration, and in _name users' text."""
        if name.endswith("_s"):
            return self.figure(duration(value))
        if name.endswith("_name") or isinstance(value, Phrase):
            return self.said(value)
        return self.figure(value)

    def text(self, key: str) -> str:
        return _texts(self.language)[key]

    def otherwise(self, key: str, english: str) -> str:
        """For words whose English stands in the code, as that of flags does."""
        return _texts(self.language).get(key, english)

    def under(self, prefix: str) -> dict[str, str]:
        """For a page's script, those whose keys begin with this word, without it."""
        own = ((key.partition(" "), text) for key, text in _texts(self.language).items())
        return {rest: text for (first, _, rest), text in own if first == prefix}

    def term(self, name: str) -> str:
        """Of the budget. A site's own has only the name that it was given."""
        return self.otherwise(f"term {name}", TITLES.get(name, name))

    def said(self, text: str) -> str:
        return self(text.key, **text.values) if isinstance(text, Phrase) else text

    def figure(self, text: object) -> str:
        return re.sub(r"(?<=\d)\.(?=\d)", ",", str(text)) if self.language == "de" else str(text)

    def day(self, when: date) -> str:
        return f"{when:%d.%m.%Y}" if self.language == "de" else f"{when:%Y-%m-%d}"

    def time(self, when: datetime, has_seconds: bool = False) -> str:
        return f"{self.day(when)} {when:%H:%M:%S}" if has_seconds else f"{self.day(when)} {when:%H:%M}"


def words_for(asked: str | None, accepted: str | None) -> Words:
    """In the language that a link asks for, or else in the first of ours that the browser accepts."""
    found = re.search(r"\b(en|de)\b", f"{asked or ''},{accepted or ''}".lower())
    return Words("de" if found and found[1] == "de" else "en")


def flag_in_words(name: str, t: Words) -> str:
    flag = FLAGS[name]
    return f"{t.otherwise(f'flag {name}', flag.meaning)}. {t.otherwise(f'remedy {name}', flag.remedy)}."
