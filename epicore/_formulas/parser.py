"""Parse a formula into postfix steps. The text is never evaluated as Python."""

import re
import unicodedata
from typing import Any, NamedTuple, NoReturn

import numpy as np

from epicore._base.checks import brief, number, suggestion
from epicore._base.errors import InputError

MAX_LENGTH = 100_000
MAX_DEPTH = 100

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "min", "max")
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""\s*(?: (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
              | (?P<name>{NAME}(?:\[[0-9]+\]){{0,2}})
              | (?P<symbol>\*\*|\S) | (?P<end>\Z))""",
    re.VERBOSE,
)
# What a formula pasted from a paper holds, and what to type for it.
_PASTED = {
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": "*",
    "\N{MIDDLE DOT}": "*",
    "\N{DOT OPERATOR}": "*",
    "\N{ASTERISK OPERATOR}": "*",
    "\N{DIVISION SIGN}": "/",
    "[": "(",
    "{": "(",
}


class Step(NamedTuple):
    """Push a "number" or a "name", or combine what is on the stack.

    The argument of "sum" is its terms' signs, and that of a function its number of operands.
    """

    kind: str
    argument: Any
    position: int


class Formula(NamedTuple):
    text: str
    where: str  # what it defines, for messages
    steps: tuple[Step, ...]

    def error(self, problem: str, position: int) -> InputError:
        """Quote the formula, or the part of a long one, and point at the place."""
        start = max(0, position - 60)
        lead = "..." if start else ""
        shown = self.text[start : position + 40]
        shown = "".join(letter if letter.isprintable() else " " for letter in shown)
        tail = "..." if position + 40 < len(self.text) else ""
        pointer = " " * sum(map(_columns, lead + shown[: position - start])) + "^"
        return InputError(f"{self.where}: {problem}\n    {lead}{shown}{tail}\n    {pointer}")

    def names(self) -> list[str]:
        return [step.argument for step in self.steps if step.kind == "name"]


def _columns(letter: str) -> int:
    """How wide a terminal draws it."""
    if unicodedata.combining(letter):
        return 0
    return 2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1


def parse(text: Any, where: str) -> Formula:
    if isinstance(text, int | float | np.number) and not isinstance(text, bool):
        text = repr(number(text, where))
    if not isinstance(text, str):
        raise InputError(f"{where} must be a formula, written as text, not {brief(text)}")
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{where} has {len(text):,} characters, past a formula's length limit of {MAX_LENGTH:,}"
        )
    parser = _Parser(text, where)
    parser.sum(0)
    if parser.kind != "end":
        parser.unexpected("an operator")
    return Formula(text, where, tuple(parser.steps))


class _Parser:
    """Recursive descent, with Python's precedence: -a**b is -(a**b), and a**b**c is a**(b**c)."""

    def __init__(self, text: str, where: str) -> None:
        self.formula = Formula(text, where, ())
        self.tokens = _TOKEN.finditer(text)
        self.steps: list[Step] = []
        self.advance()

    def advance(self) -> None:
        match = next(self.tokens)
        self.kind = str(match.lastgroup)
        self.token, self.position = match[self.kind], match.start(self.kind)

    def unexpected(self, wanted: str) -> NoReturn:
        found = "the end" if self.kind == "end" else brief(self.token)
        if self.token in _PASTED:
            found += f" (write {_PASTED[self.token]} for it)"
        elif self.kind in ("number", "name") or self.token == "(":
            found += " (a product needs its *)"
        raise self.formula.error(f"expected {wanted}, found {found}", self.position)

    def expect(self, token: str) -> None:
        if self.token != token:
            self.unexpected(repr(token))
        self.advance()

    def sum(self, depth: int) -> None:
        position, signs = self.position, [1]
        self.product(depth)
        while self.token in ("+", "-"):
            signs.append(1 if self.token == "+" else -1)
            self.advance()
            self.product(depth)
        if len(signs) > 1:
            self.steps.append(Step("sum", tuple(signs), position))

    def product(self, depth: int) -> None:
        self.power(depth)
        while self.token in ("*", "/"):
            step = Step("multiply" if self.token == "*" else "divide", 2, self.position)
            self.advance()
            self.power(depth)
            self.steps.append(step)

    def power(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self.formula.error(f"nested past the depth limit of {MAX_DEPTH}", self.position)
        if self.token in ("+", "-"):
            step = Step("sum", (1 if self.token == "+" else -1,), self.position)
        else:
            self.operand(depth)
            if self.token not in ("**", "^"):
                return
            step = Step("pow", 2, self.position)
        self.advance()
        self.power(depth + 1)
        self.steps.append(step)

    def operand(self, depth: int) -> None:
        kind, token, position = self.kind, self.token, self.position
        if kind not in ("number", "name") and token != "(":
            self.unexpected("a number, a name or '('")
        self.advance()
        if token == "(":
            self.sum(depth + 1)
            self.expect(")")
        elif kind == "number":
            self.steps.append(Step("number", float(token), position))
        elif self.token == "(":
            self.call(token, position, depth)
        else:
            self.steps.append(Step("name", token, position))

    def call(self, function: str, position: int, depth: int) -> None:
        if function not in FUNCTIONS:
            raise self.formula.error(
                f"unknown function {brief(function)} (a product needs its *); "
                + suggestion(function, FUNCTIONS),
                position,
            )
        count = 0
        while count == 0 or self.token == ",":
            self.advance()
            self.sum(depth + 1)
            count += 1
        self.expect(")")
        several = function in ("min", "max")
        if several != (count > 1):
            wanted = "two or more arguments" if several else "one argument"
            raise self.formula.error(f"{function} takes {wanted}, not {count}", position)
        self.steps += [Step(function, 2 if several else 1, position)] * max(1, count - 1)
