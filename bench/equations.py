"""The models as the peers see them, and the step that all of them take.

A model's equations are written from its description, as plain arithmetic on tuples, so an entry
may be a float, a NumPy or JAX array, a CasADi symbol or a Numba value. As a skilled user would,
they compute a shared term once and group the rates, so that a compiler can fold them.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import epicore as ec
from bench.cases import VARIED
from bench.harness import Array
from epicore._formulas.graph import Graph
from epicore._model.kernels import right_hand_side
from epicore._model.model import arguments_of, description_of
from epicore._model.scope import Scope

Real = Any
Vector = Sequence[Real]
Equations = Callable[..., Vector]


def own_arguments(model: ec.Model) -> dict[str, Any]:
    """What a user would give `Compartmental` for the same model."""
    return arguments_of(model.edit(name=model.name))


def plain_equations(model: ec.Model, varied: str) -> tuple[Equations, tuple[float, ...]]:
    """A function of (states, controls, *parameters), and those parameters: the varied one first."""
    own = model.edit()
    scope = Scope(description_of(own), flow_inputs=False)
    params = sorted(own.params, key=lambda name: name != varied)
    inputs = ["t", *own.states, *own.controls, *own.params]
    lines = [
        f"def rhs(states, controls, {', '.join(params)}):",
        f"{', '.join(own.states)}, = states",
        f"[{', '.join(own.controls)}] = controls",
    ]
    lines += _statements(scope.graph, inputs, [term.value for term in right_hand_side(scope)])
    made: dict[str, Any] = {"__name__": __name__}
    exec("\n    ".join(lines), made)
    return made["rhs"], tuple(own.params[name] for name in params)


def _statements(graph: Graph, inputs: Sequence[str], outputs: Sequence[int]) -> list[str]:
    nodes = graph.reachable(outputs)
    uses = Counter(operand for node in nodes for operand in graph.operands[node])
    texts: dict[int, str] = {}
    lines = []
    for node in nodes:
        kind, detail = graph.kinds[node], graph.details[node]
        operands = [texts[operand] for operand in graph.operands[node]]
        if not operands:
            texts[node] = inputs[detail] if kind == "input" else repr(detail)
            continue
        if kind == "sum":
            terms = sorted(zip(detail, operands, strict=True), key=lambda term: -term[0])
            text = " ".join(f"{'+' if sign > 0 else '-'} {term}" for sign, term in terms)
        else:
            text = {"multiply": " * ", "divide": " / "}[kind].join(operands)
        texts[node] = f"({text.removeprefix('+ ')})"
        if uses[node] > 1:
            lines.append(f"shared{node} = {texts[node]}")
            texts[node] = f"shared{node}"
    return [*lines, f"return {', '.join(texts[node] for node in outputs)},"]


def shifted(x: Vector, length: float, slope: Vector) -> Vector:
    return tuple([x[i] + length * slope[i] for i in range(len(x))])


def stepper(rhs: Equations, discrete: bool, h: float) -> Callable[[Vector, Vector, Vector], Vector]:
    def by_map(x: Vector, u: Vector, params: Vector) -> Vector:
        return rhs(x, u, *params)

    def by_rk4(x: Vector, u: Vector, params: Vector) -> Vector:
        k1 = rhs(x, u, *params)
        k2 = rhs(shifted(x, h / 2, k1), u, *params)
        k3 = rhs(shifted(x, h / 2, k2), u, *params)
        k4 = rhs(shifted(x, h, k3), u, *params)
        return shifted(x, h / 6, shifted(shifted(shifted(k1, 2.0, k2), 2.0, k3), 1.0, k4))

    return by_map if discrete else by_rk4


class Plain:
    """A problem on a built-in model, with steady weights on states, as plain numbers."""

    def __init__(self, problem: ec.Problem) -> None:
        model = problem.model
        self.name, self.discrete = model.name, model.discrete
        self.rhs, self.params = plain_equations(model, VARIED[model.name])
        self.steps, self.h = problem.steps, problem.horizon / problem.steps
        self.x0 = tuple(model.x0.values())
        self.no_control = (0.0,) * len(model.controls)
        self.running = [float(problem.running.get(name, 0)) for name in model.states]
        self.terminal = [float(problem.terminal.get(name, 0)) for name in model.states]
        self.effort = [float(problem.effort[name]) for name in model.controls]
        self.low, self.high = np.transpose([problem.bounds[name] for name in model.controls])
        self.caps = [problem.limits.get(name, (0, np.inf))[1] for name in model.states]
        self.step = stepper(self.rhs, self.discrete, self.h)
        self._step_with_cost = stepper(self._rhs_with_cost, self.discrete, self.h)

    def _rhs_with_cost(self, x: Vector, u: Vector, *params: Real) -> Vector:
        return *self.rhs(x[:-1], u, *params), weighted(self.running, x)

    def advance(self, x: Vector, u: Vector) -> tuple[Vector, Real]:
        """The next state, and what the step costs."""
        *after, burden = self._step_with_cost((*x, 0.0), u, self.params)
        return after, burden + self.h / 2 * weighted(self.effort, [level**2 for level in u])

    def rollout(self, u: Array) -> tuple[Array, float]:
        """The states, of shape (steps + 1, states), and the whole cost."""
        states, total = [self.x0], 0.0
        for controls in u.tolist():
            after, cost = self.advance(states[-1], controls)
            states.append(after)
            total += cost
        return np.array(states), total + weighted(self.terminal, states[-1])


def weighted(weights: Sequence[float], values: Vector) -> Real:
    return sum([weight * values[i] for i, weight in enumerate(weights) if weight])
