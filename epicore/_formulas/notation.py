"""Write a parsed formula as text that parses again, or as LaTeX."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from epicore._formulas.parser import Formula, Step, fold

# How tightly each form binds.
_SUM, _SIGNED, _PRODUCT, _POWER, _ATOM = range(5)
_OPERATORS = {"multiply": "*", "divide": "/", "contract": "@"}
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|"
    "upsilon|phi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Upsilon|Phi|Psi|Omega"
)
_MARK = "\0"  # follows an index letter, so that a contraction can find it and prime it


class _Written(NamedTuple):
    text: str
    binding: int
    letters: tuple[str, ...] = ()  # the indices that are free in it


class _Text:
    brackets = "({})"

    def __init__(self, name: Callable[[str], str]) -> None:
        self.name = name

    def within(self, term: _Written, binding: int) -> str:
        return term.text if term.binding >= binding else self.brackets.format(term.text)

    def write(self, step: Step, operands: Sequence[_Written]) -> _Written:
        if step.kind == "number":
            return _Written(repr(step.argument).removesuffix(".0"), _ATOM)
        if step.kind == "name":
            return _Written(self.name(step.argument + step.subscript), _ATOM)
        if step.kind == "sum":
            return self.sum(step.argument, operands)
        if step.kind in _OPERATORS:
            left, right = self.within(operands[0], _PRODUCT), self.within(operands[1], _POWER)
            return _Written(f"{left} {_OPERATORS[step.kind]} {right}", _PRODUCT)
        if step.kind == "pow":
            return _Written("^".join(self.within(term, _ATOM) for term in operands), _POWER)
        if step.kind == "total":
            return _Written(f"sum({', '.join([operands[0].text, *step.argument])})", _ATOM)
        return _Written(f"{step.kind}({', '.join(term.text for term in operands)})", _ATOM)

    def sum(self, signs: Sequence[int], terms: Sequence[_Written]) -> _Written:
        if len(terms) == 1 and signs[0] > 0:
            return terms[0]
        parts: list[str] = []
        for sign, term in zip(signs, terms, strict=True):
            bare = sign > 0 and not (parts and term.text.startswith("-"))
            parts += ["+" if sign > 0 else "-", self.within(term, _SUM if bare else _PRODUCT)]
        lead = "-" * (signs[0] < 0)
        return _Written(lead + " ".join(parts[1:]), _SUM if len(terms) > 1 else _SIGNED)


class _Latex(_Text):
    brackets = r"\left({}\right)"

    def __init__(self, name: Callable[[str], str], letters: Mapping[str, Sequence[str]]) -> None:
        self.name, self.letters = name, letters

    def write(self, step: Step, operands: Sequence[_Written]) -> _Written:
        if step.kind == "name":
            letters = tuple(self.letters.get(step.argument, ()))
            marked = [letter + _MARK for letter in letters]
            return _Written(
                latex_name(self.name(step.argument + step.subscript), marked), _ATOM, letters
            )
        if step.kind == "contract":
            left, right = operands
            inner = left.letters[-1]
            before, _, after = self.within(left, _PRODUCT).rpartition(inner + _MARK)
            factor = self.within(right, _PRODUCT).replace(inner + _MARK, f"{inner}'")
            free = (*left.letters[:-1], *(each for each in right.letters if each != inner))
            return _Written(
                rf"\sum_{{{inner}'}} {before}{inner}'{after} \, {factor}", _SIGNED, free
            )
        free = tuple(dict.fromkeys(letter for term in operands for letter in term.letters))
        if step.kind == "total":
            summed = self.within(operands[0], _PRODUCT).replace(_MARK, "")
            return _Written(rf"\sum_{{{','.join(free)}}} {summed}", _SIGNED)
        return self.scalar(step, operands)._replace(letters=free)

    def scalar(self, step: Step, operands: Sequence[_Written]) -> _Written:
        texts = [term.text for term in operands]
        match step.kind:
            case "number":
                digits, _, power = super().write(step, ()).text.partition("e")
                if not power:
                    return _Written(digits, _ATOM)
                return _Written(rf"{digits} \cdot 10^{{{int(power)}}}", _PRODUCT)
            case "sum":
                # A sigma ends at the next sign, so as a term it needs no brackets.
                terms = [
                    term._replace(binding=_PRODUCT)
                    if term.binding == _SIGNED and term.text.startswith(r"\sum") and len(texts) > 1
                    else term
                    for term in operands
                ]
                return self.sum(step.argument, terms)
            case "multiply":
                left, right = (self.within(term, _PRODUCT) for term in operands)
                # Side by side, 2 and a fraction would read as a mixed number.
                dot = right[0].isdigit() or (left[-1].isdigit() and right.startswith(r"\frac"))
                return _Written(left + (r" \cdot " if dot else r" \, ") + right, _PRODUCT)
            case "divide":
                return _Written(rf"\frac{{{texts[0]}}}{{{texts[1]}}}", _POWER)
            case "pow":
                return _Written(f"{{{self.within(operands[0], _ATOM)}}}^{{{texts[1]}}}", _POWER)
            case "sqrt":
                return _Written(rf"\sqrt{{{texts[0]}}}", _POWER)
            case "abs":
                return _Written(rf"\left|{texts[0]}\right|", _ATOM)
        return _Written(f"\\{step.kind}" + self.brackets.format(", ".join(texts)), _POWER)


def as_text(formula: Formula, name: Callable[[str], str] = str) -> str:
    return fold(formula, _Text(name).write).text


def as_latex(
    formula: Formula, letters: Mapping[str, Sequence[str]], name: Callable[[str], str] = str
) -> str:
    """`letters` gives the indices of the names that have axes."""
    return fold(formula, _Latex(name, letters).write).text.replace(_MARK, "")


def latex_name(name: str, indices: Sequence[str] = ()) -> str:
    """Greek names become letters, and what follows _ or is a final number becomes a subscript."""
    head, *rest = [part for part in re.split(r"[_\[\]]", name) if part] or [name]
    if name.startswith("_") or name.endswith("_") or "__" in name:
        head, rest = name, []
    elif (stem := head.rstrip("0123456789")) and stem != head:
        head, rest = stem, [head[len(stem) :], *rest]
    below = ",".join([*map(_latex_word, rest), *indices])
    return _latex_word(head) + (f"_{{{below}}}" if below else "")


def _latex_word(word: str) -> str:
    if _GREEK.fullmatch(word):
        return f"\\{word}"
    if word != "_" and (len(word) == 1 or word.isdigit()):
        return word
    return r"\mathrm{" + word.replace("_", r"\_") + "}"
