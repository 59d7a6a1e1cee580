"""Prompts for what is in doubt about another logger's files.

On a terminal the questions are asked in turn. Otherwise the user gets a command line to complete.
"""

import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from string import ascii_lowercase
from typing import Any, TypeVar

from ..analysis.importers.logs import LogQuestion, OpenQuestions, flag_for_field
from ..common.errors import InputError
from .common import echo_err

Result = TypeVar("Result")


def run_with_prompts(
    flag_values: dict[str, Any], attempt: Callable[[], Result], can_save_mapping: bool = True
) -> Result:
    """Call `attempt` until it raises no more questions, and return its result.

    Each answer goes into `flag_values`, which `attempt` reads. If an answer leads to an error, it is asked for again.
    """
    answers: dict[str, list[str]] = {}
    asked: list[LogQuestion] = []
    while True:
        try:
            result = attempt()
        except OpenQuestions as doubt:
            is_interactive = sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()
            if not is_interactive:
                blanks = {question.field: question.placeholders for question in doubt.questions}
                line = _command_line_with(blanks, str)
                raise InputError(f"{doubt}\nComplete this line, and run it:\n  {line}") from None
            if not asked:
                echo_err(f"{doubt.source}: {doubt.listing}")
            asked = doubt.questions[:1]  # its answer may settle the others
        except InputError as error:
            if not asked:
                raise
            echo_err(str(error))
        else:
            if answers:
                hint = ", to which you can add --save-mapping FILE" if can_save_mapping else ""
                echo_err(f"\nThe same without questions{hint}:\n  {_command_line_with(answers, shlex.quote)}\n")
            return result
        (question,) = asked
        answer = answers[question.field] = _ask(question)
        flag_values[question.field] = answer if question.field == "time" else answer[0]


def _ask(question: LogQuestion) -> list[str]:
    """Ask until the answer is usable, and return its parts. Only a time can have several, joined with +."""
    echo_err(
        "\n".join(
            ["", question.cause[:1].upper() + question.cause[1:] + ".", *question.candidate_table(has_letters=True)]
        )
    )
    by_letter = {
        letter: candidate.answer for letter, candidate in zip(ascii_lowercase[:25], question.candidates, strict=False)
    }
    is_time = question.field == "time"
    hint = "a letter, two with +, or your own" if is_time else "a letter, or your own"
    while True:
        print(f"{flag_for_field(question.field)} ({hint}): ", end="", file=sys.stderr, flush=True)
        if not (line := sys.stdin.readline()):
            raise InputError(f"no answer; {question.remedy}")
        words = [word.strip() for word in (line.split("+") if is_time else [line])]
        words = [by_letter.get(word.removesuffix(")"), word) for word in words]
        if all(words) and (not question.doubt.answer.is_choice_only or words[0] in by_letter.values()):
            return words


def _command_line_with(answers: Mapping[str, Sequence[str]], quote: Callable[[str], str]) -> str:
    """Return the command line that was typed, with the answers as flags in place of any that it had for them."""
    flags = {flag_for_field(field) for field in answers}
    words = iter(sys.argv[1:])
    other_words = []
    for word in words:
        if word in flags:
            next(words, None)
        elif word.partition("=")[0] not in flags:
            other_words.append(word)
    answer_flags = (f"{flag_for_field(field)} {quote(answer)}" for field, parts in answers.items() for answer in parts)
    return " ".join(["heatclamp", shlex.join(other_words), *answer_flags])
