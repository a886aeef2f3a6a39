"""Our own checks: each sets a result of ours against another way to compute it."""

from typing import Any, NamedTuple

import numpy as np

import epicore as ec
from epicore._model.model import description_of, parameter_entries

_SOLVE_TOLERANCE = 1e-6
_LONG_RUN = 5000  # units of time; the slowest state of any paper settles at about 0.01 a unit


class Check(NamedTuple):
    name: str
    passed: bool
    error: float
    limit: float


class Checks:
    def __init__(self) -> None:
        self.made: dict[str, Check] = {}

    def close(self, name: str, ours: Any, other: Any, limit: float) -> None:
        """The error is the largest difference, as a share of the largest value."""
        error = float(np.abs(np.subtract(ours, other)).max() / np.abs(other).max())
        self.made[name] = Check(name, error <= limit, error, limit)

    def solve(self, name: str, problem: ec.Problem, tol: float = _SOLVE_TOLERANCE) -> ec.Solution:
        best = ec.solve(problem, tol=tol)
        self._converged(name, best, tol)
        return best

    def compare(self, problem: ec.Problem, strategies: Any) -> ec.Comparison:
        found = ec.compare(problem, strategies=strategies, tol=_SOLVE_TOLERANCE)
        for name, row in found.items():
            if row.solution is None:
                raise ec.SimulationError(f"{problem.model.name}, {name}: {row.status}")
            if row.controls:
                self._converged(name, row.solution, _SOLVE_TOLERANCE)
        return found

    def _converged(self, name: str, best: ec.Solution, tol: float) -> None:
        name = f"the solve converges ({name})"
        self.made[name] = Check(name, best.converged, best.residual, tol)

    def model(self, model: ec.Model) -> None:
        """What every paper's findings rest on."""
        self._gradient(ec.Problem(model))
        self.equilibrium("the defaults", model)
        if not description_of(model).stepper.exact:
            self._integration(model)

    def r0(self, name: str, model: ec.Model) -> float:
        value, matrix = ec.r0(model), ec.next_generation(model)
        self.close(f"R0 against the next-generation matrix: {name}", value, matrix.r0, 1e-9)
        return value

    def equilibrium(self, name: str, model: ec.Model) -> ec.Equilibrium:
        """The one with the most infected, which in these models is where a run ends."""
        found = ec.equilibria(model)[-1]
        end = ec.simulate(model, _LONG_RUN).x[-1]
        # A cumulative state acts on nothing, and has no equilibrium.
        acting = model.jacobian(end).any(axis=0)
        self.close(f"equilibrium against a long run: {name}", found.x[acting], end[acting], 1e-8)
        return found

    def elasticities(self, model: ec.Model) -> ec.Elasticities:
        found, step = ec.elasticities(model), 1e-5
        slopes = []
        for name, value in parameter_entries(model):
            down, up = (ec.r0(model.replace(**{name: value * np.exp(s)})) for s in (-step, step))
            slopes.append(np.log(up / down) / (2 * step))
        self.close("elasticities against central differences", [*found.values()], slopes, 1e-6)
        return found

    def _gradient(self, problem: ec.Problem) -> None:
        shape, step = (problem.steps, len(problem.model.controls)), 1e-5
        random = np.random.default_rng(0)
        # Strong treatment would turn the Morocco map negative.
        u, directions = random.uniform(0.05, 0.15, shape), random.random((3, *shape))
        adjoint = (problem.gradient(u) * directions).sum(axis=(1, 2))
        slopes = [
            (problem.cost(u + step * way) - problem.cost(u - step * way)) / (2 * step)
            for way in directions
        ]
        self.close("gradient against central differences", adjoint, slopes, 1e-6)

    def _integration(self, model: ec.Model) -> None:
        from scipy.integrate import solve_ivp

        run = ec.simulate(model)
        other = solve_ivp(
            lambda _, x: model.rhs(x), run.t[[0, -1]], run.x[0], "DOP853", rtol=1e-9, atol=1e-18
        )
        self.close("RK4 against SciPy's DOP853", run.x[-1], other.y[:, -1], 1e-5)
