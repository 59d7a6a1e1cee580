"""Questions about what a log leaves open. They are gathered, so that the user is asked all of them at once."""

import shlex
from collections.abc import Iterable
from string import ascii_lowercase
from typing import Any, NamedTuple

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ....common.errors import InputError
from .doubts import AnswerCandidate, Doubt
from .options import flag_for_field

_MAX_CANDIDATES = 25
_NEVER_WRAP = 10_000  # columns; the table becomes part of a message, whose width is not known here


class LogQuestion(NamedTuple):
    """A doubt as it arose in one log, with the flag that settles it and the possible answers."""

    doubt: Doubt
    cause: str
    field: str  # of LogOptions, for the flag that answers it
    placeholders: tuple[str, ...]  # stand for the answer in a command line
    candidates: tuple[AnswerCandidate, ...]

    @property
    def remedy(self) -> str:
        """The phrase that tells the user which flag to give."""
        return "give " + " ".join(f"{flag_for_field(self.field)} {placeholder}" for placeholder in self.placeholders)

    def __str__(self) -> str:
        lines = [self._candidates_in_one_line()] if self.doubt.answer.is_one_line else self.candidate_table()
        return "\n".join([f"{self.cause}; {self.remedy}", *lines])

    def _candidates_in_one_line(self) -> str:
        shown = self.candidates[:_MAX_CANDIDATES]
        texts = (
            shlex.quote(candidate.answer) + "".join(f" ({text})" for text in candidate.details) for candidate in shown
        )
        return "    " + ", ".join(texts)

    def candidate_table(self, has_letters: bool = False) -> list[str]:
        """Return the candidates as the lines of a table, with letters to choose them by if asked."""
        rows = [(candidate.answer[:80], *candidate.details) for candidate in self.candidates[:_MAX_CANDIDATES]]
        if has_letters:
            rows = [(f"{letter})", *row) for letter, row in zip(ascii_lowercase, rows, strict=False)]
        grid = Table.grid(padding=(0, 2))
        for row in rows:
            grid.add_row(*map(Text, row))  # as Text, a column's name is never taken for markup
        console = Console(width=_NEVER_WRAP, color_system=None)
        with console.capture() as captured:
            console.print(grid)
        lines = [f"    {line}".rstrip() for line in captured.get().splitlines()]
        if len(self.candidates) > len(rows):
            lines.append(f"    and {len(self.candidates) - len(rows)} more")
        return lines


def make_question(
    doubt: Doubt, *, field: str = "", candidates: Iterable[AnswerCandidate] = (), **facts: object
) -> LogQuestion:
    """Make the question for a doubt, filling the facts into its message.

    `field` and `candidates` are for doubts whose entry leaves them open.
    """
    return LogQuestion(
        doubt,
        cause=doubt.message.format(**facts),
        field=field or doubt.answer.field,
        placeholders=tuple(placeholder.format(**facts) for placeholder in doubt.answer.placeholders),
        candidates=tuple(candidates) or doubt.answer.candidates,
    )


class OpenQuestions(InputError):
    """The error that carries all questions about a log. Of several that one flag answers, only the first is kept.

    Attributes
    ----------
    questions
        Each has its `cause`, the `field` that answers it, which is a keyword of `read`, and its `candidates`.
    candidates
        By that keyword, the possible answers.

    Examples
    --------
    >>> try:
    ...     read(pl.DataFrame({"time": [0, 60], "flow": [2, 2], "supply": [70, 70], "return": [40, 40]}))
    ... except OpenQuestions as doubt:
    ...     print("l/h" in doubt.candidates["flow_unit"])
    True
    """

    def __init__(
        self, source: object, questions: Iterable[LogQuestion], listing: str = "", encoding_note: str = ""
    ) -> None:
        by_field: dict[str, LogQuestion] = {}
        for question in questions:
            by_field.setdefault(question.field, question)
        self.source = source
        self.questions = list(by_field.values())
        self.listing = "; ".join(filter(None, [listing, encoding_note]))
        if len(self.questions) == 1:
            lines = [f"{source}: {self.questions[0]}"]
        else:
            lines = [f"{source}: {len(self.questions)} things are in doubt"]
            lines += [f"{number}. {question}" for number, question in enumerate(self.questions, 1)]
        if listing and any(question.doubt.answer.lists_columns for question in self.questions):
            lines.append(listing[:1].upper() + listing[1:])
        if encoding_note:
            lines.append(encoding_note[0].upper() + encoding_note[1:])
        super().__init__("\n".join(lines))

    @property
    def candidates(self) -> dict[str, list[str]]:
        """The possible answers, by the field that takes them."""
        return {question.field: [each.answer for each in question.candidates] for question in self.questions}

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_questions, (self.args,), vars(self)


def _restore_questions(args: tuple[object, ...]) -> OpenQuestions:
    """Make the error anew when it is unpickled, as it is on its way out of a worker process."""
    return OpenQuestions.__new__(OpenQuestions, *args)
