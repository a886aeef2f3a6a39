"""IPOPT and fatrop on a reference case: scaled multiple shooting, with the exact Hessian.

Everything is built from the case's own text, and nothing from epicore.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from bench.harness import Array

Case = dict[str, Any]

TOLERANCE = 1e-6  # of the solvers; it leaves the cost within about as much of the optimum
MOST_EXPANDED = 300_000  # operations in a run; beyond it, scalar derivatives take minutes to build
FUNCTIONS = {name: getattr(ca, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}


class Tuning(NamedTuple):
    level: float = 0.5  # of the steady guess, as a share of each control's range
    barrier: float | None = None  # the first barrier parameter; None is IPOPT's adaptive rule


class Answer(NamedTuple):
    u: Array  # (steps, controls)
    iterations: int
    converged: bool


class _Scope(dict[str, Any]):
    """Values by name. A name that stands for a formula is worked out when it is first read."""

    def __init__(self, values: dict[str, Any], formulas: dict[str, str]) -> None:
        super().__init__(FUNCTIONS | values)
        self._formulas = formulas

    def __missing__(self, name: str) -> ca.SX:
        self[name] = self.read(self._formulas[name])
        return self[name]

    def read(self, text: str) -> ca.SX:
        return ca.SX(eval(text.replace("^", "**"), {"__builtins__": {}}, self))

    def column(self, texts: Any) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *map(self.read, texts))

    def weighted(self, weights: dict[str, float]) -> ca.SX:
        return sum((weight * self.read(text) for text, weight in weights.items()), ca.SX(0))


class Sides(NamedTuple):
    low: Array
    high: Array

    @classmethod
    def of(cls, given: Any) -> "Sides":
        pairs = [one if isinstance(one, list) else (None, one) for one in given]
        low, high = np.array(pairs, float).reshape(-1, 2).T
        return cls(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))

    @property
    def size(self) -> Array:
        ends = np.abs(self)
        largest = np.where(np.isfinite(ends), ends, 0).max(axis=0)
        return np.where(largest > 0, largest, 1)

    def excess(self, values: Any) -> float:
        """The most by which columns of values break their sides, as a share of those."""
        values = np.array(values).T
        return (np.maximum(self.low - values, values - self.high) / self.size).max(initial=0)


class Written:
    """A case as CasADi functions of (state, controls, draw, time), less the unread states."""

    def __init__(self, case: Case) -> None:
        self._model, self._problem = model, problem = case["model"], case["problem"]
        self.steps, self.h = problem["steps"], problem["horizon"] / problem["steps"]
        self.controls = list(model["controls"])
        self.bounds = Sides.of((model["controls"] | problem.get("bounds", {})).values())
        self.effort = np.array([problem.get("effort", {}).get(name, 0) for name in self.controls])
        hold, change = problem.get("hold", {}), problem.get("max_change", {})
        self.blocks = [round(hold.get(name, self.h) / self.h) for name in self.controls]
        self.changes = np.array([change.get(name, np.inf) for name in self.controls])
        self._over = case.get("over", {})
        self.draws = np.array(list(self._over.values())).T if self._over else np.empty((1, 0))
        self._rates = model.get("equations") or self._balances()
        self.states = self._read_states()
        self.x0 = np.array([model["x0"][name] for name in self.states], float)
        self.peak_weights = np.array(list(problem.get("peak", {}).values()), float)

        sizes = len(self.states), len(self.controls), len(self._over), 1
        inputs = _, u, _, _ = [ca.SX.sym(*pair) for pair in zip("xupt", sizes, strict=True)]
        scope, limits = self._scope(*inputs), problem.get("limits", {})
        # A limit on a state is a simple bound, and one that reads a control holds at both ends.
        mixed = [text for text in limits if ca.depends_on(scope.read(text), u)]
        pure = [text for text in limits if text not in mixed and text not in self.states]
        self.state_sides = Sides.of(limits.get(name) for name in self.states)
        formulas = {
            "mixed": {text: limits[text] for text in mixed},
            "pure": {text: limits[text] for text in pure},
            "final": problem.get("final", {}),
        }
        self.sides = {kind: Sides.of(given.values()) for kind, given in formulas.items()}
        self.sides["budgets"] = Sides.of(problem.get("budgets", {}).values())
        outputs = {kind: scope.column(given) for kind, given in formulas.items()}
        outputs["peak"] = scope.column(problem.get("peak", {}))
        outputs["terminal"] = scope.weighted(problem.get("terminal", {}))
        self.read = {kind: ca.Function(kind, inputs, [value]) for kind, value in outputs.items()}
        self.step = ca.Function("step", inputs, self._runge_kutta(*inputs), {"cse": True})

    def _balances(self) -> dict[str, str]:
        rates = dict.fromkeys(self._model["x0"], "0")
        for name, (source, target, _) in self._model["flows"].items():
            for state, sign in ((source, "-"), (target, "+")):
                if state is not None:
                    rates[state] += sign + name
        return rates

    def _formulas(self) -> dict[str, str]:
        flows = {name: text for name, (_, _, text) in self._model.get("flows", {}).items()}
        return flows | self._model.get("derived", {})

    def _read_states(self) -> list[str]:
        kinds = ("running", "terminal", "limits", "budgets", "final", "peak")
        waiting = [text for kind in kinds for text in self._problem.get(kind, ())]
        definitions, seen = self._formulas() | self._rates, set()
        while waiting:
            for name in set(re.findall(r"\b[A-Za-z_]\w*", waiting.pop())) - seen:
                seen.add(name)
                waiting.append(definitions.get(name, ""))
        return [name for name in self._model["x0"] if name in seen]

    def _scope(self, x: ca.SX, u: ca.SX, p: ca.SX, t: ca.SX, flows: bool = False) -> _Scope:
        """Outside an integral a flow's name would be its count, which no case needs."""
        names = (*self.states, *self.controls, *self._over, "t")
        values = dict(zip(names, ca.vertsplit(ca.vertcat(x, u, p, t)), strict=True))
        formulas = self._formulas() if flows else self._model.get("derived", {})
        return _Scope(self._model["params"] | values, formulas)

    def _runge_kutta(self, x: ca.SX, u: ca.SX, p: ca.SX, t: ca.SX) -> list[ca.SX]:
        """The next state, the step's cost, and its part of each budget."""
        n, h, problem = len(self.states), self.h, self._problem

        def slope(state: ca.SX, time: ca.SX) -> ca.SX:
            scope = self._scope(state, u, p, time, flows=True)
            return ca.vertcat(
                scope.column(self._rates[name] for name in self.states),
                scope.weighted(problem.get("running", {})),
                scope.column(problem.get("budgets", {})),
            )

        k1 = slope(x, t)
        k2 = slope(x + h / 2 * k1[:n], t + h / 2)
        k3 = slope(x + h / 2 * k2[:n], t + h / 2)
        k4 = slope(x + h * k3[:n], t + h)
        change, cost, spent = ca.vertsplit(
            h / 6 * (k1 + 2 * (k2 + k3) + k4), [0, n, n + 1, k1.numel()]
        )
        return [x + change, cost + h / 2 * ca.dot(ca.DM(self.effort), u**2), spent]

    def runs(self, u: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each draw: the states, and each step's cost and spending, with a column a step."""
        run, times = self.step.mapaccum(self.steps), self.h * np.arange(self.steps)[None]
        for draw in self.draws:
            after, costs, spent = (part.full() for part in run(self.x0, u.T, draw, times))
            yield np.column_stack([self.x0, after]), costs, spent

    def along(self, kind: str, x: Array, u: Array, draw: Array, first: int = 1) -> Array:
        """Formulas at the ends of steps, or with `first` at 0 at their starts."""
        rows = np.arange(first, first + self.steps)
        return self.read[kind].map(self.steps)(x[:, rows], u.T, draw, self.h * rows[None]).full()

    def judge(self, u: Array) -> tuple[float, float]:
        """A policy's cost, and the most by which it breaks a constraint, as a share."""
        costs, excesses = [], [self.bounds.excess(u.T)]
        for own, block, most in zip(u.T, self.blocks, self.changes, strict=True):
            values = own[::block]
            excesses.append(np.abs(own - values.repeat(block)[: self.steps]).max())
            excesses.append(np.abs(np.diff(values)).max(initial=0) / most - 1)
        for draw, (x, running, spent) in zip(self.draws, self.runs(u), strict=True):
            read = {kind: self.along(kind, x, u, draw) for kind in self.read}
            peaks = self.peak_weights @ read["peak"].max(axis=1)
            costs.append(running.sum() + read["terminal"][0, -1] + peaks)
            excesses += [
                self.state_sides.excess(x[:, 1:]),
                self.sides["pure"].excess(read["pure"]),
                self.sides["mixed"].excess(read["mixed"]),
                self.sides["mixed"].excess(self.along("mixed", x, u, draw, first=0)),
                self.sides["final"].excess(read["final"][:, -1]),
                self.sides["budgets"].excess(spent.sum(axis=1)),
            ]
        return float(np.mean(costs)), float(np.max(excesses))


class _Program:
    """Unknowns and constraints in the order of their making, each divided by its size."""

    def __init__(self, symbols: Any) -> None:
        self._symbols = symbols
        self.parts: dict[str, list[Any]] = {
            name: [] for name in ("x", "x0", "lbx", "ubx", "g", "lbg", "ubg")
        }

    def unknown(self, guess: Any, size: Any, low: Any = -np.inf, high: Any = np.inf) -> Any:
        scaled = self._symbols.sym("w", len(guess))
        if len(guess):
            self.parts["x"].append(scaled)
            for name, values in (("x0", guess), ("lbx", low), ("ubx", high)):
                self.parts[name] += list(values / size)
        return scaled * size

    def require(self, values: Any, size: Array, low: Any = 0.0, high: Any = 0.0) -> None:
        if len(size):
            self.parts["g"].append(values / size)
            self.parts["lbg"] += list(low / size)
            self.parts["ubg"] += list(high / size)

    def carry(self, value: Any, guess: Array, size: Array, *sides: Array) -> Any:
        """A state of the next stage, and the gap that makes it equal to `value`."""
        carried = self.unknown(guess, size, *sides)
        if len(size):  # fatrop needs the unknown's coefficient to be exactly 1
            self.require(self.parts["x"][-1] - value / size, np.ones(len(size)))
        return carried


class Shooting:
    """A solver that is ready to be called.

    IPOPT takes any sparsity, so it has one unknown for each held value and each peak, and one row
    for each budget. fatrop needs a chain of stages, so there all three are carried as states.
    """

    def __init__(self, written: Written, solver: str, tuning: Tuning, cost: float) -> None:
        self._written, self._staged = written, solver == "fatrop"
        work = written.step.n_instructions() * written.steps * len(written.draws)
        self._program = program = _Program(ca.SX if work <= MOST_EXPANDED else ca.MX)
        objective, u = self._transcribe(tuning.level)
        x, g = (ca.vertcat(*program.parts.pop(name)) for name in "xg")
        self._arguments = {name: ca.DM(values) for name, values in program.parts.items()}
        self._policy = ca.Function("policy", [x], [u.T])
        settings = {"print_level": 0, "tol": TOLERANCE, "max_iter": 500}
        if tuning.barrier is not None:
            settings["mu_init"] = tuning.barrier
        options = {"print_time": False, "show_eval_warnings": False, solver: settings}
        if self._staged:
            equality = np.equal(program.parts["lbg"], program.parts["ubg"]).tolist()
            options |= {"structure_detection": "auto", "equality": equality}
        else:
            strategy = "monotone" if tuning.barrier else "adaptive"
            settings |= {"sb": "yes", "mu_strategy": strategy, "max_wall_time": 120.0}
            settings["constr_viol_tol"] = 1e-8  # the gaps grow in a run of the policy alone
        nlp = {"x": x, "f": objective * (written.steps / abs(cost)), "g": g}
        self._solver = ca.nlpsol(solver, solver, nlp, options)

    def __call__(self) -> ca.DM:
        return self._solver(**self._arguments)["x"]

    def answer(self, unknowns: ca.DM) -> Answer:
        """Of the latest call."""
        stats = self._solver.stats()
        return Answer(self._policy(unknowns).full(), stats["iter_count"], stats["success"])

    def _transcribe(self, level: float) -> tuple[Any, Any]:
        """The cost, and the controls with a column a step."""
        case, program, staged = self._written, self._program, self._staged
        count, budgets, reach = len(case.draws), case.sides["budgets"], case.bounds.size
        least, most = np.clip(case.bounds, -reach, reach)  # which closes an open side
        steady = least + level * (most - least)
        policy = np.tile(steady, (case.steps, 1))
        runs = list(case.runs(policy))
        guess = np.array([x for x, _, _ in runs])  # (draws, states, times)
        spending = np.array([spent for _, _, spent in runs]).cumsum(axis=2)
        tops = np.array(
            [
                case.along("peak", x, policy, draw).max(axis=1)
                for x, draw in zip(guess, case.draws, strict=True)
            ]
        )
        if len(case.sides["final"].low):  # a target far below the peak needs a scale for each step
            sizes = np.abs(guess)
        else:
            sizes = np.broadcast_to(np.abs(guess).max(axis=(0, 2))[:, None], guess.shape)
            capped = np.isfinite(case.state_sides.high)[:, None]
            sizes = np.where(capped, case.state_sides.size[:, None], sizes)
        sides = case.state_sides.low, case.state_sides.high

        def require(kind: str, values: Any) -> None:
            program.require(values, case.sides[kind].size, *case.sides[kind])

        x = [ca.DM(case.x0)] * count
        spent = [ca.DM.zeros(len(budgets.low))] * count
        peaks = [program.unknown(top, top) for top in tops]
        u, columns, cost = [None] * len(reach), [], 0
        for k in range(case.steps):
            ramps, time = [], k * case.h
            for j, block in enumerate(case.blocks):
                if k % block == 0:
                    own = slice(j, j + 1)
                    low, high = case.bounds.low[own], case.bounds.high[own]
                    before, u[j] = u[j], program.unknown(steady[own], reach[own], low, high)
                    if k and np.isfinite(case.changes[j]):
                        ramps.append((u[j] - before, case.changes[own]))
            columns.append(now := ca.vertcat(*u))
            steps = [case.step(x[d], now, case.draws[d], time) for d in range(count)]
            cost += sum(step_cost for _, step_cost, _ in steps) / count

            # fatrop wants a stage's gaps first, and its other rows to read that stage alone.
            starts, tops_now, x = x, peaks, []
            for d, (after, _, _) in enumerate(steps):
                x.append(program.carry(after, guess[d, :, k + 1], sizes[d, :, k + 1], *sides))
            spent = [so_far + step[2] for so_far, step in zip(spent, steps, strict=True)]
            if staged:
                spent = [
                    program.carry(spent[d], spending[d, :, k], budgets.size) for d in range(count)
                ]
                peaks = [program.carry(peaks[d], tops[d], tops[d]) for d in range(count)]
                for j, block in enumerate(case.blocks):
                    if k + 1 < case.steps and ((k + 1) % block or np.isfinite(case.changes[j])):
                        u[j] = program.carry(u[j], steady[j : j + 1], reach[j : j + 1])
            for change, most in ramps:
                program.require(change, most, -most, most)
            for d, draw in enumerate(case.draws):
                end = (steps[d][0] if staged else x[d], now, draw, time + case.h)
                require("mixed", case.read["mixed"](starts[d], now, draw, time))
                require("mixed", case.read["mixed"](*end))
                require("pure", case.read["pure"](*end))
                program.require(case.read["peak"](*end) - tops_now[d], tops[d], -np.inf)

        for d, draw in enumerate(case.draws):
            last = (x[d], steady, draw, case.steps * case.h)
            require("final", case.read["final"](*last))
            require("budgets", spent[d])
            cost += (case.read["terminal"](*last) + ca.dot(case.peak_weights, peaks[d])) / count
        return cost, ca.horzcat(*columns)
