"""Arithmetic written by a user. It is parsed and walked but never executed, so only the listed nodes have an effect."""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

MAX_CHARACTERS, MAX_DEPTH = 2000, 100
FUNCTIONS = ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "abs")
CONSTANTS = {"pi": math.pi}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


class Formula:
    """A parsed and checked formula. `names` lists the variables that it uses."""

    def __init__(self, text: str) -> None:
        """Parse the text. Raise ValueError, with a remedy, if it is not a permitted formula."""
        if len(text) > MAX_CHARACTERS:
            raise ValueError(f"is longer than {MAX_CHARACTERS} characters; split it into several results")
        text = " ".join(text.replace("^", "**").replace("·", "*").replace("−", "-").split())
        try:
            with warnings.catch_warnings(action="ignore"):
                self._tree = ast.parse(text.replace("#", "$"), mode="eval").body  # "#" would hide the rest
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ValueError(
                "cannot be read; check its brackets and operators, and write decimals with a point"
            ) from None
        self.names: list[str] = []
        self._check(self._tree, 1)

    def _check(self, node: ast.expr, depth: int) -> None:
        """Refuse any node that is not plain arithmetic, and collect the names."""
        if depth > MAX_DEPTH:
            raise ValueError(f"is nested or chained more than {MAX_DEPTH} deep; split it into several results")
        match node:
            case ast.Constant(value=number) if type(number) in (int, float) and abs(number) < 1e300:  # pyright: ignore
                children = []
            case ast.Name(id=name):
                children = []
                self.names.append(name)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                children = [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                children = [operand]
            case ast.Call(ast.Name(id=name), [argument], []) if name in FUNCTIONS:
                children = [argument]
            case _:
                raise ValueError(f"may hold only numbers, names, + - * / ^, brackets and {', '.join(FUNCTIONS)}")
        for child in children:
            self._check(child, depth + 1)

    def evaluate(self, values: Mapping[str, Any], functions: Mapping[str, Callable[[Any], Any]]) -> Any:
        """Compute the formula from the values of its names and the implementations of its functions."""

        def value(node: Any) -> Any:
            match node:
                case ast.Constant():
                    return float(node.value)  # pyright: ignore (an int could be raised to any size)
                case ast.Name():
                    return values[node.id]
                case ast.BinOp():
                    return _OPERATORS[type(node.op)](value(node.left), value(node.right))
                case ast.UnaryOp():
                    return _OPERATORS[type(node.op)](value(node.operand))
            return functions[node.func.id](value(node.args[0]))

        return value(self._tree)
