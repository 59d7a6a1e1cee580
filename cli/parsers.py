"""The typer options for numbers, durations and text."""

from collections.abc import Callable
from typing import Any

import typer

from ..common.numbers import parse_duration_s, parse_number


def number_option(flag: str, metavar: str, help: str, low: float | None = None, high: float | None = None) -> Any:
    """Return a typer option for a number from `low` to `high`. With the metavar S, it is a duration."""
    parse_text: Callable[[str], float] = parse_duration_s if metavar == "S" else parse_number

    def parse(text: str | float) -> float:
        try:
            value = parse_text(text) if isinstance(text, str) else text
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None
        if low is not None and value < low:
            raise typer.BadParameter(f"give at least {low:g}")
        if high is not None and value > high:
            raise typer.BadParameter(f"give at most {high:g}")
        return value

    return typer.Option(flag, metavar=metavar, help=help, parser=parse)


def text_option(flag: str, metavar: str, help: str) -> Any:
    """Return a typer option with the given flag, whose value needs no parser of ours."""
    return typer.Option(flag, metavar=metavar, help=help)
