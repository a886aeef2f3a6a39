"""The calls that the guard times. Each takes a few milliseconds at most."""

from collections.abc import Callable
from functools import cache, partial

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
    "bed limit": lambda problem: partial(ec.solve, problem.replace(limits={"H": cases.BEDS})),
    "typing": lambda problem: partial(formulas.covid_diabetes_problem, problem),
}
_TYPED = "typed"

CASES = [
    *(f"{job}, {model}" for model in (*cases.MODELS, _TYPED) for job in list(_JOBS)[:4]),
    *(f"{job}, {cases.HEADLINE}" for job in list(_JOBS)[4:]),
]


@cache
def _problem(model: str) -> ec.Problem:
    if model == _TYPED:
        return formulas.covid_diabetes_problem(_problem(cases.HEADLINE))
    return ec.Problem(cases.MODELS[model]())


def prepare(case: str) -> Call:
    job, model = case.split(", ")
    return _JOBS[job](_problem(model))
