"""Putting a log's open questions to the user: in turn on a terminal, and otherwise as a command line to complete."""

import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from string import ascii_lowercase
from typing import Any, TypeVar

from ..analysis.importers.logs import OpenQuestions, Question, flag_of
from ..common.errors import InputError
from .common import tell

Opened = TypeVar("Opened")


def until_answered(typed: dict[str, Any], attempt: Callable[[], Opened]) -> Opened:
    """The answers go into `typed`, which `attempt` reads."""
    answers: dict[str, list[str]] = {}
    asked: list[Question] = []
    while True:
        try:
            opened = attempt()
        except OpenQuestions as doubt:
            if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
                blanks = {one.field: one.blanks for one in doubt.questions}
                raise InputError(f"{doubt}\nComplete this line, and run it:\n  {_command_line(blanks, str)}") from None
            if not asked:
                tell(f"{doubt.source}: {doubt.listing}")
            asked = doubt.questions[:1]  # its answer may settle the others
        except InputError as error:
            if not asked:
                raise
            tell(str(error))
        else:
            if answers:
                tell(
                    "\nThe same without questions, "
                    f"to which you can add --save-mapping FILE:\n  {_command_line(answers, shlex.quote)}\n"
                )
            return opened
        (question,) = asked
        answers[question.field] = _ask(question)
        typed[question.field] = answers[question.field] if question.field == "time" else answers[question.field][0]


def _ask(question: Question) -> list[str]:
    """A time may have several columns, parted by +."""
    tell("\n".join(["", question.cause[:1].upper() + question.cause[1:] + ".", *question.table(has_letters=True)]))
    by_letter = {letter: one.answer for letter, one in zip(ascii_lowercase[:25], question.candidates, strict=False)}
    is_time = question.field == "time"
    how = "a letter, two with +, or your own" if is_time else "a letter, or your own"
    while True:
        print(f"{flag_of(question.field)} ({how}): ", end="", file=sys.stderr, flush=True)
        if not (line := sys.stdin.readline()):
            raise InputError(f"no answer; {question.remedy}")
        words = [word.strip() for word in (line.split("+") if is_time else [line])]
        words = [by_letter.get(word.removesuffix(")"), word) for word in words]
        if all(words) and (not question.doubt.answer.is_closed or words[0] in by_letter.values()):
            return words


def _command_line(answers: Mapping[str, Sequence[str]], quote: Callable[[str], str]) -> str:
    """The one that was typed, with these flags in place of any that it had."""
    flags = {flag_of(field) for field in answers}
    words = iter(sys.argv[1:])
    kept = []
    for word in words:
        if word in flags:
            next(words, None)
        elif word.partition("=")[0] not in flags:
            kept.append(word)
    more = (f"{flag_of(field)} {quote(answer)}" for field, own in answers.items() for answer in own)
    return " ".join(["heatclamp", shlex.join(kept), *more])
