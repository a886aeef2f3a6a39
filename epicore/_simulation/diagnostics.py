"""Find the formula at which a run or its gradient failed."""

import numpy as np

from epicore._base.checks import Array, brief
from epicore._formulas.graph import CONTROL
from epicore._formulas.parser import Formula
from epicore._model.description import Description
from epicore._model.expansion import can_expand, expanded
from epicore._model.scope import Scope, evaluate
from epicore._simulation.ivp import InitialValueProblem

_MOST_VALUES = 10**7  # held at once in the search for a root of 0


def _formulas_in_use(description: Description) -> tuple[Scope, list[tuple[Formula, int]]]:
    """The flows or equations and the definitions that they read, each after those that it reads."""
    scope = Scope(description, flow_inputs=False)
    scope.define(description.flows)
    equations = [(formula, scope.part(formula).value) for formula in description.equations.values()]
    definitions = [(description.definitions[n], term.value) for n, term in scope.defined.items()]
    return scope, definitions + equations


def _quoted(formula: Formula) -> str:
    return f"{formula.where}, {brief(formula.text)},"


def broken_formula(
    ivp: InitialValueProblem, x: Array, u: Array, step: float, h: float
) -> str | None:
    """The first flow or equation that is not finite in a step of `h`, and the cause behind it."""
    if not can_expand(ivp.description):
        return None
    description, grid = expanded(ivp.description), ivp.grid
    scope, used = _formulas_in_use(description)
    tape = scope.tape([node for _, node in used], reverse=False)
    params = ivp.params_at(step)
    drivers = description.equations.values() or [flow.rate for flow in description.flows.values()]
    slope = np.zeros_like(x)
    for offset in ivp.stepper.nodes:
        with np.errstate(all="ignore"):
            t, point = grid.at(step) + offset * h, x + offset * h * slope
        values = evaluate(tape, np.array([t]), point[None], u, params[None])[0]
        broken = {used[i][0].where: values[i] for i in np.flatnonzero(~np.isfinite(values))}
        if first := next((formula for formula in drivers if formula.where in broken), None):
            origin = _origin(description, first, set(broken))
            found = [f"{_quoted(f)} is {broken[f.where]}" for f in dict.fromkeys([first, origin])]
            entries = (entry for name in description.slots for entry in description.entries(name))
            names = (*description.states, *description.controls, *entries)
            inputs = dict(zip(names, np.concatenate([point, u, params]), strict=True))
            inputs |= dict(zip(scope.defined, values, strict=False))
            named = (each.argument + each.subscript for each in origin.steps if each.kind == "name")
            read = [name for name in dict.fromkeys(named) if name in inputs]
            shown = ", ".join(f"{name} = {inputs[name]:.4g}" for name in read[:8])
            return f"{' since '.join(found)} at t = {t:.6g}" + (f" (with {shown})" if read else "")
        slope = ivp.dynamics.linearise(point, u, t, False, params)[: len(x), 0]
    return None


def _origin(description: Description, formula: Formula, broken: set[str]) -> Formula:
    while True:
        read = (description.definitions.get(name) for name in formula.names())
        earlier = next((other for other in read if other and other.where in broken), None)
        if earlier is None:
            return formula
        formula = earlier


def root_of_zero(ivp: InitialValueProblem, x: Array, u: Array) -> str | None:
    """A formula whose slope is infinite at the start of some step of a sound run."""
    if not can_expand(ivp.description):
        return None
    scope, used = _formulas_in_use(expanded(ivp.description))
    graph, steps = scope.graph, ivp.grid.steps
    roots = [
        node
        for node in graph.reachable(node for _, node in used)
        if graph.kinds[node] in ("sqrt", "pow") and graph.levels[graph.operands[node][0]] >= CONTROL
    ]
    if not roots:
        return None
    bases = [graph.operands[root][0] for root in roots]
    # At a base of 0, the slope is infinite if the power is below 1.
    powers = [(*graph.operands[root], graph.constant(0.5))[1] for root in roots]
    steps = min(steps, max(1, _MOST_VALUES // (2 * len(roots))))
    t, params = ivp.grid.times()[:steps], ivp.params_by_step()[:steps]
    values = evaluate(scope.tape(bases + powers, reverse=False), t, x[:steps], u[:steps], params)
    steep = (values[:, : len(roots)] == 0) & (values[:, len(roots) :] < 1)
    if not steep.any():
        return None
    # A root that is 0 only at the very start may be harmless, so prefer one that stays there.
    which = int(steep.sum(axis=0).argmax())
    above = {roots[which]}
    for node in range(roots[which], len(graph.kinds)):
        if not above.isdisjoint(graph.operands[node]):
            above.add(node)
    formula = next(formula for formula, node in used if node in above)
    return f"{_quoted(formula)} takes a root of 0 at t = {t[steep[:, which].argmax()]:.6g}"
