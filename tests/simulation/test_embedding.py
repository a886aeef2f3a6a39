"""Being a safe part of someone else's program."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from paper_equations import MODELS

import epicore as ec

COVID = ec.models.CovidDiabetes()
COPIERS = [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


@pytest.mark.parametrize("duplicate", COPIERS)
@pytest.mark.parametrize("name", MODELS)
def test_models_copy(name, duplicate):
    model = duplicate(MODELS[name])
    assert model == MODELS[name] != model.replace(mu=0.123)
    assert hash(model) == hash(MODELS[name])
    assert np.array_equal(ec.simulate(model).x, ec.simulate(MODELS[name]).x)


@pytest.mark.parametrize("duplicate", COPIERS)
def test_problems_and_results_copy_even_if_made_from_lambdas(duplicate):
    problem = ec.Problem(
        COVID,
        10,
        effort={"u": lambda t: 50 + t},
        bounds={"w": (0, lambda t: 0.5 - t / 100)},
        limits={"H": 30},
        schedule={"beta1": lambda t: 0.3 + t / 100},
        resume=ec.simulate(COVID, 2),
    )
    best = ec.solve(problem)
    assert np.array_equal(ec.solve(duplicate(problem)).u, best.u)
    again = duplicate(best)
    assert (again.cost, again.limits) == (best.cost, best.limits)
    assert np.array_equal(*(ec.simulate(COVID, 1, resume=run).x for run in (again, best)))
    runs = ec.simulate_many(COVID, {"mu": [0.1, 0.2]}, controls={"u": lambda t: t / 100})
    assert np.array_equal(duplicate(runs)["deaths"], runs["deaths"])
    many = ec.solve_many(problem, {"mu": [0.1, 0.2]})
    assert np.array_equal(duplicate(many)["H"], many["H"])


@pytest.mark.parametrize("how", [*multiprocessing.get_all_start_methods()[:2], "joblib"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_other_processes_give_the_same_bits(how):
    problems = [ec.Problem(COVID.replace(beta1=beta1)) for beta1 in (0.2, 0.4)]
    if how == "joblib":
        results = joblib.Parallel(2)(map(joblib.delayed(ec.solve), problems))
    else:
        with multiprocessing.get_context(how).Pool(2) as pool:
            results = pool.map(ec.solve, problems)
    for problem, result in zip(problems, results, strict=True):
        assert np.array_equal(result.u, ec.solve(problem).u)


def test_one_problem_in_many_threads():
    problem = ec.Problem(COVID, running={"Dc^2": 0.1})

    def work(level):
        return ec.solve(problem, guess=level).u, problem.gradient(np.full((260, 3), level))

    levels = np.linspace(0, 1, 48)
    with ThreadPoolExecutor(6) as pool:
        assert np.array_equal(list(pool.map(work, levels)), list(map(work, levels)))


def test_any_array_like_is_taken_and_left_alone():
    table = np.arange(24).reshape(8, 3) % 4 / 4
    frozen = table.copy()
    frozen.flags.writeable = False
    forms = [
        table,
        table.tolist(),
        table.astype(np.float16),
        table.astype(">f8"),
        table.astype(np.longdouble),
        np.asfortranarray(table),
        table.repeat(2, axis=0)[::2],
        frozen,
        pd.DataFrame(table),
        pd.DataFrame(table, columns=COVID.controls)[["w", "u", "v"]],
        {name: pd.Series(table[:, j], index=range(8, 0, -1)) for j, name in enumerate("uvw")},
    ]
    problem, expected = ec.Problem(COVID, 2), ec.simulate(COVID, 2, controls=table.copy())
    for form in forms:
        run = ec.simulate(COVID, 2, controls=form)
        assert np.array_equal(run.x, expected.x)
        assert np.array_equal(problem.gradient(form), problem.gradient(expected.u))
        assert not np.shares_memory(run.u, table)
        assert not np.shares_memory(ec.solve(problem, guess=form).u, table)
    assert np.array_equal(table, frozen)
    assert COVID.replace(mu=np.uint8(1), x0=pd.Series({"H": 2})) == COVID.replace(
        mu=1.0, x0={"H": 2.0}
    )


def test_later_changes_to_an_input_or_a_result_reach_nothing():
    weights, values = np.ones(260), np.array([0.2, 0.3])
    problem, runs = (
        ec.Problem(COVID, running={"Dc": weights}),
        ec.simulate_many(COVID, {"mu": values}),
    )
    expected = ec.simulate_many(COVID, {"mu": values}, flows=True)["deaths"]
    best, gradient = ec.solve(problem), problem.gradient({"u": 0.1})
    kept, cost = gradient.copy(), best.cost
    weights[:] = values[:] = best.u[:] = best.x[:] = 0.5
    problem.gradient({"u": 0.9})
    assert np.array_equal(gradient, kept)
    assert ec.solve(problem).cost == ec.solve(problem.replace()).cost == cost
    assert np.array_equal(runs["deaths"], expected)


def endless_ensemble(**options):
    return ec.simulate_many(COVID, {"mu": np.full(10**5, 0.04)}, steps=10**7, **options)


def endless_solves(**options):
    problem = ec.Problem(ec.models.DiabetesLifestyle(groups=30), steps=5000)
    return ec.solve_many(problem, {"mu": np.full(5000, 0.02)}, **options)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("endless", [endless_ensemble, endless_solves])
def test_ctrl_c_ends_a_call_of_hours(endless, threads, ctrl_c):
    before = threading.active_count()
    timer = threading.Timer(0.3, ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        endless(threads=threads)
    timer.join()
    assert threading.active_count() <= before


@pytest.mark.parametrize("threads", [1, 2])
def test_an_error_in_the_progress_callback_ends_the_call(threads):
    def give_up(done, total):
        raise TimeoutError

    with pytest.raises(TimeoutError):
        endless_ensemble(threads=threads, progress=give_up)


@pytest.mark.parametrize(
    ("call", "total"),
    [
        (lambda **more: ec.simulate(COVID, steps=10**6, **more), 10**6),
        (lambda **more: ec.solve(ec.Problem(COVID), starts=3, **more), 3),
        (lambda **more: ec.simulate_many(COVID, {"mu": [0.1] * 20000}, **more), 20000),
        (lambda **more: ec.solve_many(ec.Problem(COVID), {"mu": [0.1] * 400}, **more), 400),
    ],
)
def test_progress_rises_to_its_total(call, total):
    seen = []
    call(progress=lambda *counts: seen.append(counts))
    assert len(seen) > 1
    assert seen == sorted(seen)
    assert seen[-1] == (total, total)


def test_the_library_is_quiet_light_and_leaves_no_trace():
    program = """
import os, signal, sys, warnings
import numpy as np
def state():
    return (np.geterr(), np.get_printoptions(), list(warnings.filters), dict(os.environ),
            signal.getsignal(signal.SIGINT), np.random.get_state()[1].tolist())
before = state()
import epicore as ec
model = ec.models.CovidDiabetes()
ec.solve(ec.Problem(model, 10, limits={"H": 30}), starts=5)
ec.simulate_many(model, {"mu": [0.1] * 99}, threads=2)
assert state() == before
assert not {"scipy", "matplotlib", "pandas", "click"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
    assert (result.stdout, result.stderr, result.returncode) == (b"", b"", 0)
