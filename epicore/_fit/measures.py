"""What in a model a column of data measures."""

import math
import re
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

from epicore._base.checks import brief, unknown
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._formulas.parser import NAME, Step, fold, parse
from epicore._model.model import Model, description_of

_NEW = "(?i:new)[ _]+"
_RULE = "data can measure a sum of states and flows, each times a finite number, and nothing else"


@record("measured term")
class Term(NamedTuple):
    kind: str  # "state", "total" for a flow's cumulative count, or "new" for its count by interval
    position: int  # among the states or the flows
    factor: float = 1.0


@record("measure")
class Measure(NamedTuple):
    """A sum of terms."""

    terms: tuple[Term, ...]

    @property
    def by_interval(self) -> bool:
        return any(term.kind == "new" for term in self.terms)

    @property
    def cumulative(self) -> bool:
        return all(term.kind == "total" for term in self.terms)

    def unit(self, model: Model) -> str:
        scaled = any(term.factor != 1 for term in self.terms)
        unit = "" if scaled else description_of(model).state_unit
        if self.by_interval:
            return f"{unit}/interval" if unit else "per interval"
        return unit

    def describe(self, model: Model) -> str:
        words = []
        for kind, position, factor in self.terms:
            name = (model.states if kind == "state" else model.flows)[position]
            prefix = {"state": "", "total": "cumulative ", "new": "new "}[kind]
            words.append(("" if factor == 1 else f"{factor:g} * ") + prefix + name)
        return " + ".join(words)


def named_terms(model: Model) -> dict[str, Term]:
    """Every heading that needs no `observe`. The model's own names win over ours."""
    return (
        {f"new_{name}": Term("new", j) for j, name in enumerate(model.flows)}
        | {name: Term("total", j) for j, name in enumerate(model.flows)}
        | {name: Term("state", i) for i, name in enumerate(model.states)}
    )


def parse_measure(text: Any, model: Model, where: str) -> Measure:
    if not isinstance(text, str):
        raise InputError(
            f'{where} must be text such as "I", "I + H" or "new infections", not {brief(text)}'
        )
    known = named_terms(model)
    if text.strip() in known:
        return Measure((known[text.strip()],))
    # A flow's name may be any text, so those that are no word are matched whole, longest first.
    odd = sorted((name for name in model.flows if not re.fullmatch(NAME, name)), key=len)[::-1]
    names = "|".join([*map(re.escape, odd), NAME])
    formula = parse(text, where, phrases=rf"(?:{_NEW})?(?:{names})(?!\w)")

    def combine(step: Step, operands: Sequence[float | Measure]) -> float | Measure:
        match step.kind, operands:
            case "number", _:
                return float(step.argument)
            case "name", _:
                return Measure((known.get(step.argument) or _term(step.argument, model, where),))
            case "multiply", [float(a), float(b)]:
                return a * b
            case "multiply", [float(factor), Measure(terms)] | [Measure(terms), float(factor)]:
                scaled = tuple(term._replace(factor=factor * term.factor) for term in terms)
                if all(math.isfinite(term.factor) for term in scaled):
                    return Measure(scaled)
            case "sum", _ if min(step.argument) > 0:
                parts = [each.terms for each in operands if isinstance(each, Measure)]
                if len(parts) == len(operands):
                    return Measure(tuple(chain(*parts)))
        raise formula.error(_RULE, step.position)

    if not isinstance(measure := fold(formula, combine), Measure):
        raise formula.error(_RULE, 0)
    return measure


def _term(name: str, model: Model, where: str) -> Term:
    if new := re.fullmatch(f"{_NEW}(.+)", name):
        if new[1] not in model.flows:
            raise unknown(new[1], "flow", model.flows, f"{where}: new takes a flow")
        return Term("new", model.flows.index(new[1]))
    if name in description_of(model).readable:
        raise InputError(f"{where}: {name} is derived; write it out as a sum of states or flows")
    raise unknown(name, "state or flow", model.states + model.flows, where)
