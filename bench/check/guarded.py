"""The calls that the guard times. Each takes a few milliseconds at most."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import epicore as ec
from bench import cases, formulas
from bench.harness import Call

_JOBS: dict[str, Callable[[ec.Problem], Call]] = {
    "run": lambda problem: partial(ec.simulate, problem.model),
    "gradient": lambda problem: partial(problem.cost_and_gradient, cases.probe_controls(problem)),
    "solve": lambda problem: partial(ec.solve, problem),
    "ensemble": lambda problem: cases.ensemble(problem, 64 * (2048 // problem.steps)).call,
    "many solves": lambda problem: cases.solves(problem, 8).call,
    "resume": lambda problem: cases.daily_resume(problem.model),
    "run under rtol": lambda problem: partial(ec.simulate, problem.model, rtol=1e-6),
    "ensemble under rtol": lambda problem: partial(
        ec.simulate_many, problem.model, cases.spread(problem.model, 128), rtol=1e-6
    ),
    "solve under rtol": lambda problem: partial(ec.solve, problem.replace(rtol=1e-6)),
    "bed limit": lambda problem: partial(ec.solve, problem.replace(limits={"H": cases.BEDS})),
    "held levels": lambda problem: partial(ec.solve, _announced(problem)),
    "policy over draws": lambda problem: partial(
        ec.solve, _announced(problem), over={"beta1": [0.25, 0.26, 0.27, 0.28]}
    ),
}
_OWN, _PARSING, _GROUPED = "own", "parsing", "16 ages"
_NATIVE = " compiled"
_METHODS = ("exact", "leap", "auto")  # of stochastic runs

CASES = [
    *(f"{job}, {model}" for model in (*cases.MODELS, _OWN, _GROUPED) for job in list(_JOBS)[:4]),
    *(f"{job}, {cases.HEADLINE}" for job in (*list(_JOBS)[4:], _PARSING)),
    *(f"{job}, {_OWN}{_NATIVE}" for job in _JOBS),
    *(f"{job}, {_GROUPED}{_NATIVE}" for job in list(_JOBS)[:4]),
    *(f"{job}, {_OWN}{suffix}" for job in ("fit", *_METHODS) for suffix in ("", _NATIVE)),
]


def _announced(problem: ec.Problem) -> ec.Problem:
    held = dict.fromkeys(problem.model.controls, 13)
    return problem.replace(limits={"H": cases.BEDS}, hold=held, max_change={"u": 0.2})


def prepare(case: str, own_arguments: dict[str, Any]) -> Call:
    """`own_arguments` come from the working tree, since an older one has no descriptions."""
    job, model = case.removesuffix(_NATIVE).split(", ")
    if model == _GROUPED:
        problem = formulas.vaccination(formulas.by_age(16))
    else:
        problem = ec.Problem(cases.MODELS[cases.HEADLINE if model == _OWN else model]())
    if job == _PARSING:
        return partial(formulas.own_problem, own_arguments, problem)
    problem = formulas.own_problem(own_arguments, problem) if model == _OWN else problem
    problem = cases.compiled(problem) if case.endswith(_NATIVE) else problem
    if job in _METHODS:
        model = problem.model.replace(recruitment=1000) if job == "auto" else problem.model
        return partial(ec.simulate_stochastic, model, 16, seed=1, method=job)
    return _fit(problem) if job == "fit" else _JOBS[job](problem)


def _fit(problem: ec.Problem) -> Call:
    run = ec.simulate(problem.model, 20, 80)
    data = {"t": run.t[4::4], "Dcp": run["Dcp"][4::4] * (1 + np.sin(run.t[4::4] ** 2) / 50)}
    return partial(ec.fit, problem.model, data, ["beta1", "alpha2"])
