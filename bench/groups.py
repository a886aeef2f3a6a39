"""Models with groups: by age, and by place and age."""

from collections.abc import Callable, Iterator
from functools import partial

import numba
import numpy as np
from scipy.integrate import solve_ivp

import epicore as ec
from bench import cases, formulas
from bench.harness import Array, Contender, Options, Race, Timing


def entries(options: Options) -> Iterator[Race | Timing]:
    ages, places = options.size((16, 100), (3, 2))
    model, name = formulas.by_age(ages), f"{ages} ages"
    yield Timing("text to first run", name, lambda: ec.simulate(formulas.by_age(ages)), 0.02)
    yield from _run_races(model, name)

    members, steps = options.size((1024, 364), (4, 364))
    vary = cases.spread(model, members)
    call = partial(ec.simulate_many, model, vary, steps=steps)
    ours = Contender("simulate_many", call, lambda runs: runs.x[:, -1])
    peer = Contender("Numba, member by member", partial(_in_numba(model, steps), vary["beta"]))
    yield Race("ensemble, a member and step", name, ours, peer, 1e-9, 1.0, members * steps)

    def sensitivity() -> object:
        fresh = model.replace()
        return ec.r0(fresh), ec.elasticities(fresh)

    yield Timing("R0 and all its elasticities", name, sensitivity, 0.1)
    large, name = formulas.by_place(places, ages), f"{places} places, {ages} ages"
    yield Timing("a year's run", name, partial(ec.simulate, large), 1.0)
    yield Timing("R0", name, lambda: ec.r0(formulas.by_place(places, ages)), 5.0)


def _run_races(model: ec.Model, name: str) -> Iterator[Race]:
    beta, C, severe, N = model.params.values()
    mixing, admitted = beta * C / N, 0.2 * severe

    def rates(_: float, x: Array) -> Array:
        S, E, I, H, _R = x.reshape(5, -1)
        new, onsets, ill, home = S * (mixing @ I), 0.25 * E, admitted * I, 0.125 * H
        left = 0.2 * I
        return np.concatenate([-new, new - onsets, onsets - left, ill - home, left - ill + home])

    run = ec.simulate(model)
    start, span = run.x[0], (0, run.t[-1])

    def integrate(method: str, tol: float) -> Array:
        atol = tol * start[start > 0].min()
        return solve_ivp(rates, span, start, method, run.t, rtol=tol, atol=atol).y.T

    def error(x: Array) -> float:
        return (np.abs(x - exact).max(axis=0) / exact.max(axis=0)).max()

    exact = integrate("DOP853", 1e-13)
    ours = Contender("simulate", partial(ec.simulate, model), lambda run: run.x)
    for method in ("RK45", "DOP853", "LSODA"):
        tolerances = np.logspace(-4, -13, 19)
        tol = next(tol for tol in tolerances if error(integrate(method, tol)) <= error(run.x))
        peer = Contender(f"solve_ivp {method}, NumPy", partial(integrate, method, tol))
        yield Race(f"one run, to {error(run.x):.0e}", name, ours, peer, 1e-6, 10)


def _in_numba(model: ec.Model, steps: int) -> Callable[[Array], Array]:
    _, C, severe, N = model.params.values()
    mixing, admitted = np.ascontiguousarray(C / N), 0.2 * severe
    x0, n, h = np.array(list(model.x0.values())), len(N), 182 / steps

    @numba.njit(fastmath=True, error_model="numpy", inline="always")
    def rates(x: Array, beta: float, slope: Array) -> None:
        for i in range(n):
            force = 0.0
            for j in range(n):
                force += mixing[i, j] * x[2 * n + j]
            slope[i] = -beta * x[i] * force
        for i in range(n):
            onsets, I, home = 0.25 * x[n + i], x[2 * n + i], 0.125 * x[3 * n + i]
            slope[n + i] = -slope[i] - onsets
            slope[2 * n + i] = onsets - 0.2 * I
            slope[3 * n + i] = admitted[i] * I - home
            slope[4 * n + i] = (0.2 - admitted[i]) * I + home

    @numba.njit(fastmath=True, error_model="numpy")
    def finals(betas: Array) -> Array:
        result = np.empty((len(betas), 5 * n))
        x, stage, total, slope = (
            np.empty(5 * n),
            np.empty(5 * n),
            np.empty(5 * n),
            np.empty(5 * n),
        )
        for member, beta in enumerate(betas):
            x[:] = x0
            for _ in range(steps):
                for i in range(5 * n):
                    stage[i] = total[i] = x[i]
                for weight, reach in ((h / 6, h / 2), (h / 3, h / 2), (h / 3, h), (h / 6, 0.0)):
                    rates(stage, beta, slope)
                    for i in range(5 * n):
                        total[i] += weight * slope[i]
                        stage[i] = x[i] + reach * slope[i]
                x, total = total, x
            result[member] = x
        return result

    return finals
