"""What a file leaves open, gathered so that the user is asked once."""

import shlex
from collections.abc import Iterable
from itertools import zip_longest
from string import ascii_lowercase
from typing import NamedTuple

from ....common.errors import InputError
from .doubts import Candidate, Doubt
from .options import flag_of

_MOST_CANDIDATES = 25


class Question(NamedTuple):
    """A doubt, as it arose in one log."""

    doubt: Doubt
    cause: str
    field: str  # of LogOptions
    blanks: tuple[str, ...]
    candidates: tuple[Candidate, ...]

    @property
    def remedy(self) -> str:
        return "give " + " ".join(f"{flag_of(self.field)} {blank}" for blank in self.blanks)

    def __str__(self) -> str:
        lines = [self._in_one_line()] if self.doubt.answer.is_one_line else self.table()
        return "\n".join([f"{self.cause}; {self.remedy}", *lines])

    def _in_one_line(self) -> str:
        shown = self.candidates[:_MOST_CANDIDATES]
        texts = (shlex.quote(one.answer) + "".join(f" ({text})" for text in one.details) for one in shown)
        return "    " + ", ".join(texts)

    def table(self, has_letters: bool = False) -> list[str]:
        rows = [(one.answer[:80], *one.details) for one in self.candidates[:_MOST_CANDIDATES]]
        if has_letters:
            rows = [(f"{letter})", *row) for letter, row in zip(ascii_lowercase, rows, strict=False)]
        widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
        lines = ["    " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if len(self.candidates) > len(rows):
            lines.append(f"    and {len(self.candidates) - len(rows)} more")
        return lines


def ask(doubt: Doubt, *, field: str = "", candidates: Iterable[Candidate] = (), **facts: object) -> Question:
    """`field` and `candidates` are for doubts whose entry leaves them open."""
    return Question(
        doubt,
        cause=doubt.words.format(**facts),
        field=field or doubt.answer.field,
        blanks=tuple(blank.format(**facts) for blank in doubt.answer.blanks),
        candidates=tuple(candidates) or doubt.answer.candidates,
    )


class OpenQuestions(InputError):
    """Of several questions that one flag answers, only the first is kept."""

    def __init__(self, source: object, questions: Iterable[Question], listing: str = "") -> None:
        by_field: dict[str, Question] = {}
        for question in questions:
            by_field.setdefault(question.field, question)
        self.source = source
        self.questions = list(by_field.values())
        self.listing = listing
        if len(self.questions) == 1:
            lines = [f"{source}: {self.questions[0]}"]
        else:
            lines = [f"{source}: {len(self.questions)} things are in doubt"]
            lines += [f"{number}. {one}" for number, one in enumerate(self.questions, 1)]
        if listing and any(one.doubt.answer.lists_columns for one in self.questions):
            lines.append(listing[:1].upper() + listing[1:])
        super().__init__("\n".join(lines))
