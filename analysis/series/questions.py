"""What a file leaves open, gathered so that the user is asked once."""

import shlex
from collections.abc import Iterable
from typing import NamedTuple

from ...daemon.errors import InputError
from .options import flag_of

_MOST_CANDIDATES = 25


class Candidate(NamedTuple):
    answer: str
    details: tuple[str, ...] = ()


class Question(NamedTuple):
    field: str  # of LogOptions
    cause: str
    placeholder: str  # for the answer, as in COLUMN
    candidates: tuple[Candidate, ...] = ()

    def __str__(self) -> str:
        return "\n".join([f"{self.cause}; give {flag_of(self.field)} {self.placeholder}", *self.table()])

    def table(self, is_numbered: bool = False) -> list[str]:
        shown = self.candidates[:_MOST_CANDIDATES]
        if self.placeholder == "UNIT" and not is_numbered:
            return [
                "    "
                + ", ".join(
                    shlex.quote(one.answer) + "".join(f" ({text})" for text in one.details if text) for one in shown
                )
            ]
        rows = [(*[f"{chr(97 + at)})"] * is_numbered, one.answer[:80], *one.details) for at, one in enumerate(shown)]
        widths = [max(len(row[at]) for row in rows if at < len(row)) for at in range(max(map(len, rows), default=0))]
        lines = ["    " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return lines + [f"    and {len(self.candidates) - len(shown)} more"] * (len(self.candidates) > len(shown))


class OpenQuestions(InputError):
    def __init__(self, source: object, questions: Iterable[Question], listing: str = "") -> None:
        by_field: dict[str, Question] = {}
        for question in questions:
            by_field.setdefault(question.field, question)
        self.source, self.questions, self.listing = source, list(by_field.values()), listing
        count = len(self.questions)
        if count == 1:
            lines = [f"{source}: {self.questions[0]}"]
        else:
            lines = [
                f"{source}: {count} things are in doubt",
                *(f"{n}. {one}" for n, one in enumerate(self.questions, 1)),
            ]
        is_of_columns = any(one.placeholder == "COLUMN" or one.field == "time_format" for one in self.questions)
        super().__init__("\n".join(lines + [listing[:1].upper() + listing[1:]] * bool(listing and is_of_columns)))
