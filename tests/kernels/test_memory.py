"""Odd sizes at every kernel's entry point, and no growth. `make sanitize` adds the sanitizers.

Parts of a workspace lie side by side in one array, where no sanitizer sees one overrun the next.
So each result is also compared with one that another loop, with another layout, arrives at.
"""

import gc
import sys
import tracemalloc
from functools import cache, partial
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epicore as ec
from epicore._control import interior
from epicore._control.driver import Driver
from epicore._control.solver import Draws, make_solver
from epicore._kernels import core
from epicore._model.model import description_of, dynamics_of
from epicore._model.scope import compile_terms
from epicore._simulation.adaptive import integrate
from epicore._simulation.history import course
from epicore._simulation.ivp import make_ivp
from epicore.models._diabetes_lifestyle import MAX_GROUPS
from epicore.models._multi_strain import MAX_STRAINS

# Either side of every variant's lane width, pair of registers and batch of a tape.
COUNTS = (2, 3, 5, 7, 8, 9, 15, 17, 31, 33, 65)
STEPS = (2, 3, 5, 7, 11, 17, 33)
MARGIN, UNTOUCHED = 64, 77


def chain(states, controls, discrete=False):
    names = [f"x{i}" for i in range(states)]
    pushes = {f"u{j}": (0, 1) for j in range(controls)}
    flows = {
        f"f{i}": (name, target, f"mu*{name}")
        for i, (name, target) in enumerate(zip(names, [*names[1:], None], strict=True))
    }
    flows |= {f"by_{u}": ("x0", None, f"0.05*{u}*tanh(x0)") for u in pushes}
    start = dict.fromkeys(names, 1.0)
    return ec.Compartmental(start, {"mu": 0.1}, pushes, flows, discrete=discrete)


def strains(count):
    return ec.models.MultiStrain(phi=np.full(count, 0.5 / count), gamma_strain=0.1)


# Up to 8 states and flows a step works on the stack; 1 group and 3 strains have loops of their own.
SMALL = {
    **{name: getattr(ec.models, name) for name in ec.models.__all__},
    **{f"{n} groups": partial(ec.models.DiabetesLifestyle, groups=n) for n in (2, 3, 9)},
    **{f"{n} strains": partial(strains, n) for n in (1, 2, 4, 17)},
    **{
        f"chain {n}, {m}": partial(chain, n, m) for n, m in [(1, 0), (1, 9), (7, 1), (8, 0), (9, 3)]
    },
    **{f"map {n}, {m}": partial(chain, n, m, True) for n, m in [(1, 1), (8, 2), (33, 0)]},
    "no parameters or flows": lambda: ec.Equations({"x": 1}, {}, {"u": (0, 1)}, {"x": "u - x"}),
}
LARGEST = {
    "most groups": partial(ec.models.DiabetesLifestyle, groups=MAX_GROUPS),
    "most strains": partial(strains, MAX_STRAINS),
    "many states": partial(chain, 257, 1),
}
MODELS = SMALL | LARGEST


@cache
def model_named(name):
    return MODELS[name]()


@pytest.fixture(scope="module", autouse=True)
def forget_models():
    yield
    model_named.cache_clear()


def sizes(name):
    """A generator of numbers, the model, and counts of steps and members."""
    random, model = np.random.default_rng(list(name.encode())), model_named(name)
    if name in LARGEST:
        yield random, model, 1, 3
        return
    yield random, model, 1, 1
    for steps, count in zip((1, 2, 3), random.permutation(COUNTS), strict=False):
        yield random, model, steps, int(count)
    for count in (1, random.choice(COUNTS)):
        yield random, model, int(random.choice(STEPS)), int(count)


def horizon(model, steps):
    return steps if model.discrete else steps / 8


def problem_of(model, steps, formulas):
    first, last = model.states[0], model.states[-1]
    size = sum(model.x0.values())
    terms = {"running": {last: 1 / size}, "terminal": {first: 1 / size}}
    if formulas:
        counted = model.flows[-1] if model.flows else last
        terms["running"][f"({first} + {counted})^2"] = np.linspace(1, 2, steps) / size**2
        terms["terminal"][f"{counted} * {last}"] = 1 / size**2
        terms["limits"] = {f"{last} + {counted}": 1e3 * size, first: 1e3 * size}
        terms["budgets"] = {f"{first} + {last}": 1e4 * size}
    effort = dict.fromkeys(model.controls, 1.0)
    return ec.Problem(model, horizon(model, steps), steps, effort=effort, **terms)


def policy(random, model, *shape):
    return random.uniform(0, 0.05, (*shape, len(model.controls)))


def starts(random, model, count):
    """Members that differ in their first state."""
    values = dynamics_of(model).start[0] * random.uniform(0.9, 1.1, (count, 1))
    return np.array([len(dynamics_of(model).params)], dtype=np.intp), values


def close(actual, expected, share=1e-10):
    assert np.isfinite(actual).all()
    assert_allclose(actual, expected, rtol=0, atol=share * np.abs(expected).max(initial=0))


@pytest.fixture
def output():
    """Makes arrays that start off any alignment, between margins that must stay as they are."""
    blocks = []

    def make(*shape, dtype=np.float64):
        blocks.append(np.full(2 * MARGIN + 1 + np.prod(shape), UNTOUCHED, dtype))
        return blocks[-1][MARGIN + 1 : -MARGIN].reshape(shape)

    yield make
    for block in blocks:
        assert (block[: MARGIN + 1] == UNTOUCHED).all() and (block[-MARGIN:] == UNTOUCHED).all()


@pytest.mark.parametrize("name", MODELS)
def test_single_runs_ensembles_and_tangents_agree(name, output):
    for random, model, steps, count in sizes(name):
        ivp = problem_of(model, steps, False)._ivp
        every = int(random.integers(steps + 1))
        saved = [*range(0, steps, every), steps] if every else [steps]
        u = policy(random, model, random.choice([1, count]), random.choice([1, steps]))
        columns, values = starts(random, model, count)
        edges = np.linspace(0, horizon(model, steps), steps + 1) if random.random() < 0.5 else None
        n, m, simulate = (
            len(model.states),
            len(model.flows),
            dynamics_of(model).kernels.counting.simulate,
        )

        x, counts = output(count, len(saved), n), output(count, len(saved), m)
        ok, members = output(count, dtype=np.uint8), core.Members(columns, values)
        assert simulate(ivp.for_kernel(), u, every, x, counts, None, members, ok, edges) == (0, 0)
        assert (ok == 1).all()

        # Each member is followed by its perturbation, here of 0.
        pairs = core.Members(columns, np.hstack([values, 0 * values]).reshape(-1, 1))
        twice, paired = np.zeros((2 * count, *u.shape[1:])), output(2 * count, len(saved), n)
        twice[::2] = u
        simulate(ivp.for_kernel(), twice, every, paired, None, None, pairs, None, edges, True)
        close(paired[::2], x)

        for i in {0, count - 1}:
            own = ivp._replace(x0=np.concatenate([values[i], ivp.x0[1:]])).for_kernel()
            whole, counted = output(1, steps + 1, n), output(1, steps + 1, m)
            assert simulate(own, u[i % len(u)][None], 1, whole, counted) == (0, 0)
            close(x[i], whole[0, saved])
            close(counts[i], counted[0, saved])


@pytest.mark.parametrize("name", [name for name in MODELS if not model_named(name).discrete])
def test_runs_under_error_control_agree_with_fine_steps(name, output):
    for random, model, steps, count in sizes(name):
        ivp = problem_of(model, steps, False)._ivp
        u, varied = policy(random, model, count, steps), starts(random, model, count)
        x, counts = (output(count, steps + 1, len(names)) for names in (model.states, model.flows))
        assert integrate(ivp, u, ivp.grid.times(), 1e-8, x, counts, None, varied).accurate.all()
        fine, counted, ok, suspect = x.copy(), counts.copy(), *output(2, count, dtype=np.uint8)
        dynamics_of(model).kernels.counting.simulate(
            ivp.divided(16).for_kernel(),
            u.repeat(16, axis=1),
            16,
            fine,
            counted,
            None,
            core.Members(*varied),
            ok,
            limit=1e-3,
            spacing=int(random.choice([1, 3, 24, 96])),
            suspect=suspect,
        )
        assert not suspect.any()
        close(x, fine, 1e-6)
        close(counts, counted, 1e-6)


@pytest.mark.parametrize("states", [1, 2, 7, 9, 33])
def test_implicit_steps(states):
    """The first state drains at once, and then the rest is a chain of Poisson's."""
    model = chain(states, 1).edit(flows={"f0": ("x0", "x1" if states > 1 else None, "1e9 * x0")})
    runs = ec.simulate_many(model, {"mu": [0.1, 0.2, 0.3]}, 4, controls={"u0": lambda t: t // 2})
    close(runs.flows["f0"], np.ones((3, 1)), 1e-6)
    if states > 1:
        close(runs["x1"][:, 0], 2 * np.exp([-0.4, -0.8, -1.2]), 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_linearised_equations_and_tapes(name):
    for random, model, _, count in sizes(name):
        n, u = len(model.states), policy(random, model, count)
        x = dynamics_of(model).start.max() * random.uniform(0.5, 1, (count, n))
        values = dynamics_of(model).linearise(x, u, slopes=False)[..., 0]
        close(values[-1, :n], model.rhs(x[-1], u[-1]))
        if name in SMALL:  # the largest Jacobians take gigabytes
            move = 1e-5 * x * random.uniform(-1, 1, x.shape)
            above, below = (
                dynamics_of(model).linearise(x + s * move, u, slopes=False) for s in (1, -1)
            )
            slopes = dynamics_of(model).linearise(x, u)[..., 1 : n + 1]
            close(slopes @ move[..., None], (above - below) / 2, 1e-6)
        tape = compile_terms(
            description_of(model), [(f"{model.states[-1]}^2 + t", "a term")], flows=False
        )
        points = np.hstack([np.ones((count, 1)), x, u])
        close(
            core.evaluate_tape(tape, points, dynamics_of(model).params[None])[:, 0],
            x[:, -1] ** 2 + 1,
        )


@pytest.mark.parametrize("formulas", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_solves_in_lanes_and_alone_agree(name, formulas, output):
    for random, model, steps, count in sizes(name):
        problem = problem_of(model, steps, formulas)
        guess, method = policy(random, model, steps), random.choice(["lbfgs", "sweep"])
        # More iterations than the search remembers, so that its ring goes round.
        iterations = 1 if name in LARGEST else 12
        solver = make_solver(problem, str(method), guess, 1e-14, iterations)
        solve = partial(solver.run, problem._transcription, iterations)
        columns, values = starts(random, model, count)
        values[-1] = dynamics_of(model).start[0]
        u, report = output(count, *guess.shape), output(count, len(core.REPORT))
        solve(u, report, None, core.Members(columns, values))
        assert np.isfinite(report[:, 0]).all() and ((u >= 0) & (u <= 1)).all()
        close(report[-1, 0], problem.cost(u[-1]))

        u, report = output(1, *guess.shape), output(1, len(core.REPORT))
        history, costate, *_ = solve(u, report, None, None)
        close(history[[0, -1]], [problem.cost(guess), problem.cost(u[0])])
        assert np.isfinite(costate).all() and costate.shape == (steps + 1, len(model.states))


def held_problem(random, model, steps, formulas):
    """With some of each kind of policy, whose constraints have room."""
    usual, length = problem_of(model, steps, formulas), horizon(model, steps) / steps
    size, some = sum(model.x0.values()), model.controls[:2]
    given = {name: getattr(usual, name) for name in ("running", "terminal", "limits", "budgets")}
    return ec.Problem(
        model,
        usual.horizon,
        steps,
        **given,
        effort=usual.effort,
        bounds=dict.fromkeys(model.controls, (0, 0.05)),
        hold={name: length * int(random.integers(1, 4)) for name in some},
        max_change=dict.fromkeys(some[-1:], 0.01),
        peak={model.states[0]: 1 / size} if formulas else {},
    )


@pytest.mark.parametrize("formulas", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_steps_tape_and_the_steppers_agree(name, formulas):
    for random, model, steps, count in sizes(name):
        problem, u = problem_of(model, steps, formulas), policy(random, model, steps)
        solver, transcription = make_solver(problem, "lbfgs", u, 1e-14, 0), problem._transcription
        stepped = Driver(solver, None).descend(solver, transcription, 0)
        columns, values = starts(random, model, count)
        values[-1], ones = dynamics_of(model).start[0], np.ones(count)
        draws = Draws(columns, values, ones, ones > 0, ones > 0, ones, int(random.integers(1, 4)))
        costs, found = interior.run_draws(solver._replace(draws=draws), transcription, u, None)
        close(costs[-1], stepped.cost)
        if formulas:
            close(found[-1], stepped.details.values)
        if name in SMALL:
            costate = interior.minimise(solver, transcription, 0, None, None, None)[2].costate
            close(costate, stepped.details.costate)


@pytest.mark.filterwarnings("ignore::epicore.AccuracyWarning")
@pytest.mark.parametrize("formulas", [False, True])
@pytest.mark.parametrize("name", SMALL)
def test_riccatis_recursion_and_condensing_agree(name, formulas):
    """Equal draws are one problem, which is then condensed."""
    for random, model, steps, count in sizes(name):
        problem = held_problem(random, model, steps, formulas)
        with mock.patch.object(interior, "_WORTH_OF_FEEDBACK", 1e9):
            alone = ec.solve(problem)
        draws = {model.states[0]: np.full(count + 1, dynamics_of(model).start[0])}
        together = ec.solve(problem, over=draws, threads=int(random.integers(1, 4)))
        assert alone.converged and together.converged
        close(together.cost, alone.cost, 1e-6)
        close(together.cost, problem.cost(together.u))


def interior_entry_points():
    """As a solve over two draws and a lone one call them."""
    from epicore._kernels import interior as kernel

    calls = []

    def recording(function):
        def record(*arguments):
            calls.append((function, *arguments))
            return function(*arguments)

        return record

    names = ("Shooting", "Riccati", "Condensed", "Barrier", "Optimality", "minimise")
    problem = held_problem(np.random.default_rng(0), chain(2, 1), 7, True)
    with mock.patch.multiple(kernel, **{name: recording(getattr(kernel, name)) for name in names}):
        with mock.patch.object(interior, "_WORTH_OF_FEEDBACK", 1e9):
            ec.solve(problem)
        ec.solve(problem, over={"mu": [0.1, 0.2]})
    assert {call[0].__name__ for call in calls} == set(names)
    return calls


def test_the_interior_point_kernel_refuses_arrays_that_do_not_fit():
    for function, *arguments in interior_entry_points():
        for i, argument in enumerate(arguments):
            if not (isinstance(argument, np.ndarray) and argument.size):
                continue
            # These two set a count of their own.
            counted = (function.__name__, i) in (("Shooting", 14), ("Condensed", 2))
            wrong = [] if counted else [np.ascontiguousarray(argument[..., :-1])]
            if argument.dtype == np.intp:
                wrong += [argument - 10**6, argument + 10**6]
            for each in wrong:
                with pytest.raises(ValueError, match="does not fit"):
                    function(*arguments[:i], each, *arguments[i + 1 :])


def entry_points():
    """Every function of the core, with arguments that fit."""
    random, model, steps = np.random.default_rng(0), chain(2, 1), 2
    problem = problem_of(model, steps, True)
    transcription, setting = problem._transcription, problem._ivp.for_kernel()
    kernel, nlp, u = transcription.kernel, transcription.nlp, policy(random, model, steps)
    members, box = (
        core.Members(*starts(random, model, 3)),
        make_solver(problem, "lbfgs", u, 1, 1).box,
    )
    tape = compile_terms(description_of(model), [("x0", "a term")], flows=False)
    x, counts, ok = np.empty((3, 3, 2)), np.empty((3, 3, 3)), np.empty(3, np.uint8)
    search = nlp, box.reshape(5, -1), np.zeros(3), 10, 1e-6, 1e-6, 1
    results = np.empty((3, steps)), np.empty((3, len(core.REPORT)))
    return [
        (kernel.simulate, setting, u[None], 1, x[:1], counts[:1]),
        (kernel.simulate, setting, u[None], 1, x, counts, None, members, ok, np.arange(3.0)),
        (kernel.linearise, np.ones((1, 5)), True),
        (kernel.solve, *search, *(result[:1] for result in results)),
        (kernel.solve, *search, *results, None, members),
        (core.CostFunction(kernel, nlp).evaluate, u, np.empty_like(u)),
        (core.evaluate_tape, tape, np.ones((1, 4)), np.ones((1, 1))),
    ]


def test_an_array_that_is_too_short_is_refused():
    for function, *arguments in entry_points():
        function(*arguments)
        for i, argument in enumerate(arguments):
            if isinstance(argument, np.ndarray):
                short = np.ascontiguousarray(argument[..., :-1])
                with pytest.raises(ValueError, match="does not fit"):
                    function(*arguments[:i], short, *arguments[i + 1 :])


def growth(measure, work, rounds):
    def held_after(count):
        for _ in range(count):
            work()
        # Python's cache of attribute look-ups keeps thousands of names alive.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        gc.collect()
        return measure()

    before = held_after(rounds // 10)
    return held_after(rounds) - before


def call_each(calls):
    # New views each time, so that a reference which is never dropped holds on to memory.
    for function, *arguments in calls:
        function(*[a[:] if type(a) is np.ndarray else a for a in arguments])


@pytest.mark.skipif(not sys.getallocatedblocks(), reason="needs Python's own allocator")
def test_memory_is_flat_over_100_000_calls():
    """All that the kernels allocate belongs to a Python object, and those are cheap to count."""
    calls = entry_points()
    assert growth(sys.getallocatedblocks, partial(call_each, calls), 100_000 // len(calls)) < 100


def test_no_bytes_stay_as_models_come_and_go_or_fail():
    calls, model = entry_points(), chain(1, 1)

    def work():
        call_each(calls)
        ec.solve(ec.Problem(chain(1, 1), 1, 2, running={"x0^2": 1}, effort={"u0": 1}))
        limited = ec.Problem(model, 1, 4, effort={"u0": 1}, final={"x0": 0.89}, peak={"x0": 1})
        assert ec.solve(limited).converged
        assert ec.solve(limited, over={"mu": [0.1, 0.11]}, threads=2).converged
        with pytest.raises(ec.SimulationError):
            ec.simulate(model, 100, 1, {"u0": 1}, {"mu": 1e300})

    tracemalloc.start()
    try:
        assert growth(lambda: tracemalloc.get_traced_memory()[0], work, 30) < 2000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("count", [1, 3, 33, 70])
@pytest.mark.parametrize("discrete", [False, True])
def test_each_member_follows_its_own_switches(count, discrete):
    model = ec.Equations(
        {"x": 0}, {"a": 0}, {"u": (0, 1)}, {"x": "x + " * discrete + "a + u"}, discrete=discrete
    )
    ivp = make_ivp(model, 4, 4, None, rtol=1e-9)
    values = np.random.default_rng(count).random((count, 3))
    columns, spans = np.array([0, 0, 2], np.intp), np.array([[-np.inf, 1], [1, np.inf], [2, 3]])
    x, _, ok = course(ivp, np.zeros((1, 1)), np.array([4.0]), columns, values, spans)
    assert ok.all()
    np.testing.assert_allclose(x[:, 0, 0], values @ [1, 3, 1])
    with pytest.raises(ValueError, match="switches"):
        course(ivp, np.zeros((1, 1)), np.array([4.0]), np.array([0, 0, 1], np.intp), values, spans)
