"""One run, against the same steps in Numba, and against SciPy's odeint at equal accuracy."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numba
import numpy as np
from scipy.integrate import odeint

import epicore as ec
from bench import cases
from bench.equations import Plain
from bench.harness import Array, Contender, Options, Race, timed
from bench.own import as_own
from bench.peers import jitted

# odeint is never asked for more than this, even where our step is more accurate.
FINEST_ERROR = 1e-11


def entries(options: Options) -> Iterator[Race]:
    # Compiling is slow, so a smoke test takes two models: by default, one of each kind of time.
    for problem in islice(cases.problems(options), options.size(None, 2)):
        yield from _numba_races(problem)
        if not problem.model.discrete:
            yield from _odeint_races(problem)


def _numba_races(problem: ec.Problem) -> Iterator[Race]:
    name, loop, own = problem.model.name, jitted.one_run(Plain(problem)), as_own(problem)
    peer = Contender("Numba loop", loop, setup=timed(loop)[1])
    target = 0.8 if name == cases.HEADLINE else None
    yield Race("one run", name, cases.one_run(problem), peer, 1e-9, target)
    yield Race(
        "one run",
        f"own {name}",
        cases.one_run(own),
        peer,
        1e-9,
        compiled=cases.one_run(cases.compiled(own)),
        headline="own models: one run, against a Numba loop",
    )


def _odeint_races(problem: ec.Problem) -> Iterator[Race]:
    plain, ours, model = Plain(problem), cases.one_run(problem), problem.model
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
