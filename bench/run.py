"""One run, against SciPy's odeint at equal accuracy, or for a map against a Python loop."""

from collections.abc import Callable, Iterator
from functools import partial

import numba
import numpy as np
from scipy.integrate import odeint

import epicore as ec
from bench import cases
from bench.equations import Plain
from bench.harness import Array, Contender, Options, Race, timed

# odeint is never asked for more than this, even where our step is more accurate.
FINEST_ERROR = 1e-11


def entries(options: Options) -> Iterator[Race]:
    for problem in cases.problems(options):
        yield from (_map_races if problem.model.discrete else _odeint_races)(problem)


def _ours(problem: ec.Problem) -> Contender:
    simulate = partial(ec.simulate, problem.model, **cases.grid(problem))
    return Contender("simulate", simulate, lambda run: run.x)


def _map_races(problem: ec.Problem) -> Iterator[Race]:
    plain = Plain(problem)

    def loop() -> Array:
        rhs, u, params = plain.rhs, plain.no_control, plain.params
        states = [plain.x0]
        for _ in range(plain.steps):
            states.append(rhs(states[-1], u, *params))
        return np.array(states)

    peer = Contender("Python loop", loop)
    yield Race("one run", problem.model.name, _ours(problem), peer, 1e-12, 1.0)


def _odeint_races(problem: ec.Problem) -> Iterator[Race]:
    plain, ours, model = Plain(problem), _ours(problem), problem.model
    rhs, u, params = plain.rhs, plain.no_control, plain.params
    run, jitted_rhs = ours.call(), numba.njit(rhs)
    start = run.x[0]
    # A state that starts tiny and grows must be followed from its first digits.
    smallest = start[start > 0].min()

    def in_python(x: Array, _: float) -> tuple[float, ...]:
        return rhs(x.tolist(), u, *params)

    @numba.njit
    def in_numba(x: Array, _: float) -> tuple[float, ...]:
        return jitted_rhs(x, u, *params)

    def integrate(slope: Callable[..., object], rtol: float) -> Array:
        return odeint(slope, start, run.t, rtol=rtol, atol=rtol * smallest)

    def error(x: Array) -> float:
        return np.abs(x - exact).max() / exact.max()

    exact = integrate(in_python, 1e-13)
    allowed = max(error(run.x), FINEST_ERROR)
    loosest = next(
        rtol for rtol in np.logspace(-2, -13, 45) if error(integrate(in_python, rtol)) <= allowed
    )
    compiling = timed(partial(in_numba, start, 0.0))[1]
    for name, slope, setup, target in (
        ("SciPy odeint", in_python, None, cases.target(model, 20)),
        ("SciPy odeint, equations in Numba", in_numba, compiling, 1.0),
    ):
        peer = Contender(name, partial(integrate, slope, loosest), setup=setup)
        # The fixed cap keeps a wrong run from setting its own tolerance.
        yield Race("one run", model.name, ours, peer, min(3 * allowed, 1e-3), target)
