"""The models as the peers see them, at their default sizes, and the step that all of them take.

This is plain arithmetic on tuples, so an entry may be a float, a NumPy or JAX array, a CasADi
symbol or a Numba value. Rates are grouped so that a compiler can fold them. A model's first
parameter is the one that an ensemble varies.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import epicore as ec
from bench.harness import Array

Real = Any
Vector = Sequence[Real]
Equations = Callable[..., Vector]


# fmt: off
def covid_diabetes(
    x: Vector, controls: Vector, beta1: Real, beta2: Real, recruitment: Real, mu: Real,
    alpha1: Real, alpha2: Real, alpha3: Real, alpha4: Real, delta: Real, sigma: Real, lam: Real,
) -> Vector:
    D, Dc, Dcp, H, R = x
    u, v, w = controls
    infection = D * ((1 - u) * beta1 * Dc + (1 - u) * beta2 * Dcp) / (D + Dc + Dcp + H + R)
    return (
        recruitment + sigma * R - mu * D - infection,
        infection - (lam + alpha1 + alpha2 + mu + v + w) * Dc,
        alpha2 * Dc - (mu + alpha3 + w) * Dcp,
        (lam + v + w) * Dc + (alpha3 + w) * Dcp - (alpha4 + delta + mu) * H,
        alpha1 * Dc + alpha4 * H - (sigma + mu) * R,
    )


def morocco_covid(
    x: Vector, controls: Vector, beta1: Real, beta2: Real, Lambda1: Real, Lambda2: Real,
    Lambda3: Real, mu: Real, delta: Real, alpha1: Real, alpha2: Real, alpha3: Real, gamma1: Real,
    gamma2: Real, gamma3: Real, N: Real,
) -> Vector:
    S, Iw, I, C, R = x
    u, v, w = controls
    infection = S * (alpha3 * (1 - u) + (1 - v) / N * beta1 * Iw + (1 - v) / N * beta2 * I)
    return (
        Lambda1 + (1 - mu) * S - infection,
        Lambda2 + infection + (1 - mu - alpha1 - gamma1 - w) * Iw,
        Lambda3 + alpha1 * Iw + (1 - mu - alpha2 - gamma2 - w) * I,
        alpha2 * I + (1 - mu - delta - gamma3 - w) * C,
        (gamma1 + w) * Iw + (gamma2 + w) * I + (gamma3 + w) * C + (1 - mu) * R,
    )


def severity_covid(
    x: Vector, controls: Vector, beta: Real, a: Real, mu: Real, rho: Vector, gamma: Vector,
    death: Vector, gamma_star: Vector,
) -> Vector:
    s, e, i1, i2, i3, r, _ = x
    xi1, xi2 = controls
    infection = beta * (1 - xi1) * s * (i1 + i2 + i3)
    cure1 = gamma[0] + gamma_star[0] * xi2
    cure2 = gamma[1] + gamma_star[1] * xi2
    cure3 = gamma[2] + gamma_star[2] * xi2
    return (
        a - mu * s - infection,
        infection - (mu + rho[0] + rho[1] + rho[2]) * e,
        rho[0] * e - (mu + death[0] + cure1) * i1,
        rho[1] * e - (mu + death[1] + cure2) * i2,
        rho[2] * e - (mu + death[2] + cure3) * i3,
        cure1 * i1 + cure2 * i2 + cure3 * i3 - mu * r,
        death[0] * i1 + death[1] * i2 + death[2] * i3,
    )


def diabetes_lifestyle(
    x: Vector, controls: Vector, gamma: Real, I1: Real, I2: Real, mu: Real, beta1: Real,
    beta2: Real, beta3: Real, delta: Real, alpha: Real, N: Real,
) -> Vector:
    P, E, D, C = x
    u, v, w = controls
    onset = gamma * (1 - w) * E
    worse = D * (beta2 + alpha / N * (1 - v) * E)
    return (
        I1 - (mu + beta1 + beta3) * P,
        I2 - mu * E - onset,
        beta1 * P + onset - mu * D + u * C - worse,
        beta3 * P - (mu + delta + u) * C + worse,
    )


def multi_strain(
    x: Vector, controls: Vector, beta: Real, Omega: Real, alpha: Real, delta: Real, mu: Real,
    gamma: Real, delta1: Real, lam: Real, delta2: Real, immunised: Real, phi: Vector,
    gamma_strain: Vector, mu_strain: Real,
) -> Vector:
    S, D, E, I1, I2, I3, C, R = x
    u1, u2 = controls
    Phi = phi[0] + phi[1] + phi[2]
    infected, susceptible = C + I1 + I2 + I3, S + D
    force = (1 - u1) * beta * infected / (susceptible + E + R + infected)
    recovery = gamma_strain[0] * I1 + gamma_strain[1] * I2 + gamma_strain[2] * I3
    return (
        Omega + delta * R - (mu + lam + u2 + force) * S,
        lam * S + gamma * C - (delta2 + mu + u2 + force) * D,
        force * susceptible - (mu + Phi) * E,
        alpha * phi[0] * E - (mu_strain + gamma_strain[0] + mu) * I1,
        alpha * phi[1] * E - (mu_strain + gamma_strain[1] + mu) * I2,
        alpha * phi[2] * E - (mu_strain + gamma_strain[2] + mu) * I3,
        (1 - alpha) * Phi * E - (mu + delta1 + gamma) * C,
        recovery - (delta + mu) * R + immunised * u2 * susceptible,
    )
# fmt: on


EQUATIONS: dict[str, Equations] = {
    equations.__name__.replace("_", "-"): equations
    for equations in (
        covid_diabetes,
        morocco_covid,
        severity_covid,
        diabetes_lifestyle,
        multi_strain,
    )
}


def parameter_names(model: ec.Model) -> list[str]:
    return list(inspect.signature(EQUATIONS[model.name]).parameters)[2:]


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
        self.name, self.rhs, self.discrete = model.name, EQUATIONS[model.name], model.discrete
        self.params = tuple(model.params[name] for name in parameter_names(model))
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
