"""What a policy costs and the burden that it leaves, integrated as a problem's own cost is."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from string import ascii_uppercase
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from epicore._base.checks import NON_NEGATIVE, Array, brief, by_name, is_named, number, unknown
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._control.problem import Problem
from epicore._decision.fixed import without_pace
from epicore._formulas.parser import parse
from epicore._formulas.subscripts import Axes
from epicore._model.description import Description
from epicore._model.model import Model, description_of
from epicore._model.scope import axes_in, compile_terms
from epicore._simulation.by_group import sample_groups
from epicore._simulation.ivp import ivp_of
from epicore._simulation.signals import Sampled

# A formula's values by member and time, with flows as rates or not.
Reader: TypeAlias = Callable[[str, bool], Array]


@record("ledger")
class Ledger(NamedTuple):
    unit_costs: dict[str, Sampled]
    reach: dict[str, dict[str, float]]  # by control: weights by formula
    running: Mapping[str, Sampled]  # the burden's weights
    terminal: Mapping[str, Sampled]
    unit: str  # of the burden
    peak: Mapping[str, float] = {}  # only where the burden is the harm in the problem's cost

    def spending(self, problem: Problem, u: Array) -> Problem:
        """The problem whose cost under `u` is unit cost x control x reach, over time."""
        running: dict[str, Sampled] = {}
        description = description_of(problem.model)
        for name, slot in description.layouts["control"].items():
            level = np.abs(u[:, slot.start : slot.stop]).reshape(len(u), *slot.shape)
            for formula, weight in self.reach[name].items() if level.any() else ():
                paid = weight * (np.transpose(self.unit_costs[name]) * level.T).T
                if description.is_grouped:
                    paid = _by_groups_reached(description, paid, slot.axes, formula)
                running[formula] = running.get(formula, 0.0) + paid
        return _measuring(problem, running, {}, {})

    def burden(self, problem: Problem) -> Problem:
        """The problem whose cost is the burden."""
        return _measuring(problem, self.running, self.terminal, self.peak)

    @property
    def formulas(self) -> list[str]:
        peaks = (f"peak of {formula}" for formula in self.peak)
        return list(dict.fromkeys((*self.running, *self.terminal, *peaks)))

    @property
    def along(self) -> Mapping[str, Sampled]:
        """The weights of the burden's course in time."""
        return self.running or self.peak

    def terms_along(self, read: Reader, formulas: Sequence[str]) -> list[Array]:
        """Each of these formulas times the weight in its place in `along`: by member and time,
        with any axes last. In a running term a flow stands for its rate."""
        terms = []
        for formula, weight in zip(formulas, self.along.values(), strict=True):
            if isinstance(weight, np.ndarray):
                weight = np.concatenate([weight, weight[-1:]])
            terms.append((read(formula, bool(self.running)).T * np.transpose(weight)[..., None]).T)
        return terms


def added_up(terms: Sequence[Array], kept: int) -> Array:
    """Over the terms, and over all but their first `kept` dimensions."""
    total: Array = np.sum([term.reshape(*term.shape[:kept], -1).sum(-1) for term in terms], axis=0)
    return total


def _by_groups_reached(description: Description, paid: Array, axes: Axes, formula: str) -> Array:
    """From the axes of a control to those of its reach, by their names."""
    own = axes_in(description, formula, "reach")
    letters = dict(zip(dict.fromkeys((*axes, *own)), ascii_uppercase, strict=False))
    given, wanted = ("".join(letters[axis] for axis in each) for each in (axes, own))
    ones = np.ones(description.shape_of(own))
    result: Array = np.einsum(f"t{given},{wanted}->t{wanted}", paid, ones)
    return result


def _measuring(
    problem: Problem,
    running: Mapping[str, Sampled],
    terminal: Mapping[str, Sampled],
    peak: Mapping[str, float],
) -> Problem:
    effort = dict.fromkeys(description_of(problem.model).controls, 0.0)
    return without_pace(problem).replace(
        running=running,
        terminal=terminal,
        peak=peak,
        effort=effort,
        limits={},
        budgets={},
        final={},
    )


def read_ledger(problem: Problem, unit_costs: Any, burden: Any, reach: Any) -> Ledger:
    model, description = problem.model, description_of(problem.model)
    controls = description.layouts["control"]
    prices, reached = by_name(unit_costs, "unit_costs"), by_name(reach, "reach")
    for what, given in (("unit_costs", prices), ("reach", reached)):
        for name in given.keys() - controls.keys():
            raise unknown(name, "control", controls, what)
    grid = ivp_of(problem).grid
    prices = {
        name: sample_groups(
            description, value, f"unit_costs[{name!r}]", controls[name].axes, grid, NON_NEGATIVE
        )
        for name, value in (dict.fromkeys(controls, 1.0) | prices).items()
    }
    reached = {
        name: _weights(model, value, f"reach[{name!r}]")
        for name, value in (dict.fromkeys(controls, "1") | {**description.reach} | reached).items()
    }
    if burden is None and not description.burden:
        running, terminal, peak = _harm_in_the_cost(problem)
        return Ledger(prices, reached, running, terminal, "", peak)
    running = _weights(model, description.burden if burden is None else burden, "burden")
    # A map's burden sums steps 0..T. Flows and controls belong to a step, so T has none.
    last = {
        formula: weight
        for formula, weight in running.items()
        if description.stepper.exact
        and not _reads(model, formula, (*description.counted, *controls))
    }
    return Ledger(prices, reached, running, last, _unit(model, running))


def _weights(model: Model, given: Any, what: str) -> dict[str, float]:
    if is_named(given):
        weights = {key: number(w, f"{what}[{key!r}]") for key, w in by_name(given, what).items()}
    else:
        formulas = list(given) if isinstance(given, list | tuple) else [given]
        if not all(isinstance(formula, str) for formula in formulas):
            raise InputError(
                f"{what} must be a formula, a list of them, or weights by formula, "
                f"not {brief(given)}"
            )
        weights = dict.fromkeys(formulas, 1.0)
        if len(weights) < len(formulas):
            raise InputError(f"{what}: a name is repeated in {brief(given)}")
    if not weights:
        raise InputError(f"{what} is empty: name at least one state, flow or formula")
    compile_terms(description_of(model), [(formula, what) for formula in weights], reverse=False)
    return weights


def _reads(model: Model, formula: str, names: Iterable[str]) -> bool:
    """Directly or through a derived quantity, but not through a flow."""
    waiting = (
        [formula]
        if formula in description_of(model).counted
        else list(parse(formula, "burden").names())
    )
    derived, seen = description_of(model).derived, set()
    while waiting:
        name = waiting.pop()
        if name not in seen and name in derived:
            waiting += derived[name].names()
        seen.add(name)
    return not seen.isdisjoint(names)


def _harm_in_the_cost(problem: Problem) -> tuple[dict[str, Any], ...]:
    model, peaks = problem.model, {key: weight for key, weight in problem.peak.items() if weight}
    running, terminal, peak = (
        {
            key: weight
            for key, weight in terms.items()
            if not _reads(model, key, description_of(model).controls)
        }
        for terms in (problem.running, problem.terminal, peaks)
    )
    if not (running or terminal or peak):
        raise InputError(
            "burden is needed: the model names no infected states, and the problem has no running, "
            "terminal or peak term without a control. Say what a strategy is to reduce, as in "
            f"burden={list(description_of(model).known('state'))[-1]!r}"
        )
    return running, terminal, peak


def _unit(model: Model, weights: Mapping[str, float]) -> str:
    description = description_of(model)
    unit = description.state_unit
    if set(weights.values()) != {1.0} or not unit:
        return ""
    if all(description.select(key, "flow") for key in weights):
        return unit
    if not (all(description.select(key, "state") for key in weights) and model.time_unit):
        return ""
    if unit == "people":
        return f"person-{model.time_unit}s"
    return f"{unit} \N{MULTIPLICATION SIGN} {model.time_unit}s"
