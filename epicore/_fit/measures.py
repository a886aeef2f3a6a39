"""What in a model a column of data measures."""

import re
from typing import Any, NamedTuple

from epicore._base.checks import brief, unknown
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._model.model import Model

_NEW = re.compile(r"new[ _]+(.+)", re.IGNORECASE)
_FACTOR = re.compile(r"(\d+\.?\d*(?:[eE][+-]?\d{1,2})?)\s*\*\s*(.+)")
_PLUS = re.compile(r"\+(?!\d+\s*\*)|(?<!\d[eE])\+")  # but not that of 8e+7 * I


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
    parts = [text] if text in known else _PLUS.split(text)
    return Measure(tuple(_term(part.strip(), known, model, where) for part in parts))


def _term(text: str, known: dict[str, Term], model: Model, where: str) -> Term:
    if text in known:
        return known[text]
    if scaled := _FACTOR.fullmatch(text):
        return _term(scaled[2], known, model, where)._replace(factor=float(scaled[1]))
    if new := _NEW.fullmatch(text):
        if new[1] not in model.flows:
            raise unknown(new[1], "flow", model.flows, f"{where}: new takes a flow")
        return Term("new", model.flows.index(new[1]))
    if text in model._definitions:
        raise InputError(f"{where}: {text} is derived; write it out as a sum of states or flows")
    raise unknown(text, "state or flow", model.states + model.flows, where)
