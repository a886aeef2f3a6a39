"""The strategies of a comparison: which there are, and the best policy of each."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import brief, by_name, free_heading, is_named
from epicore._base.errors import InputError, SimulationError
from epicore._base.progress import Callback
from epicore._control.outcomes import read_over
from epicore._control.problem import Problem
from epicore._control.solution import Solution
from epicore._control.solve import rank, solve_once, spread_guesses
from epicore._control.solver import Solver, make_solver
from epicore._decision.fixed import breach, held_at
from epicore._model.model import selected
from epicore._simulation.ivp import control_table, ivp_of

MAX_CONTROLS = 10  # for every subset: 1,024 solves
_RESCUES = 3  # further guesses, where the run fails under those asked for


class Candidate(NamedTuple):
    controls: tuple[str, ...]
    problem: Problem
    fixed: bool  # nothing is left to optimise
    breach: str = ""  # of a hold or a max_change, by a fixed policy


class Search(NamedTuple):
    """The arguments of `solve` that all strategies share, as they were given."""

    method: Any
    tol: Any
    max_iter: Any
    over: Any
    risk: Any
    threads: Any


def read_strategies(problem: Problem, strategies: Any) -> dict[str, Candidate]:
    """By name, the baseline first."""
    if strategies is None:
        strategies = _every_subset(problem)
    if is_named(strategies):
        named = list(by_name(strategies, "strategies").items())
    elif isinstance(strategies, list | tuple):
        named = [("", given) for given in strategies]
    else:
        raise InputError(
            f"strategies must be a list of sets of controls, or map names to them, "
            f"not {brief(strategies)}"
        )
    found: dict[str, Candidate] = {}
    for name, given in named:
        candidate = _candidate(problem, given, f"strategies[{name!r}]" if name else "strategies")
        name = name or "+".join(candidate.controls)
        if not name:
            raise InputError("strategies: one names no control; the baseline is always included")
        if name in found:
            raise InputError(f"strategies: the name {name!r} is repeated")
        found[name] = candidate
    if not found:
        raise InputError("strategies is empty: there is nothing to compare with the baseline")
    return {free_heading("none", found): Candidate((), problem.only(), True)} | found


def _every_subset(problem: Problem) -> list[tuple[str, ...]]:
    description = ivp_of(problem).description
    usable = [
        name
        for name in description.controls
        if any(np.any(end) for entry in description.entries(name) for end in problem.bounds[entry])
    ]
    if not usable:
        raise InputError("problem has no control that may leave 0, so there is nothing to compare")
    if len(usable) > MAX_CONTROLS:
        raise InputError(
            f"problem has {len(usable)} controls, past the limit of {MAX_CONTROLS} for trying "
            "every subset: list the ones to try in strategies"
        )
    return [part for size in range(len(usable)) for part in combinations(usable, size + 1)]


def _candidate(problem: Problem, given: Any, what: str) -> Candidate:
    description = ivp_of(problem).description

    def in_order(keys: Iterable[Any]) -> tuple[str, ...]:
        firsts = {selected(description, key, "control", what).columns.flat[0]: key for key in keys}
        return tuple(firsts[column] for column in sorted(firsts))

    if is_named(given):
        u = control_table(ivp_of(problem), given, what)
        return Candidate(
            in_order(by_name(given, what)), held_at(problem, u), True, breach(problem, u)
        )
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return Candidate(in_order(names), problem.only(*names), False)


def best_policy(
    candidate: Candidate,
    search: Search,
    starts: int,
    earlier: Mapping[str, Solution | SimulationError],
    callback: Callback | None,
) -> Solution | SimulationError:
    """Optima are local, so an earlier policy that is allowed and does better is a guess too."""
    problem, starts = candidate.problem, 1 if candidate.fixed else starts
    try:
        solver = make_solver(problem, search.method, None, search.tol, search.max_iter)
    except SimulationError as error:
        return error
    over = read_over(solver, search.over, search.risk, search.threads)

    def attempt(start: Solver) -> Solution | SimulationError:
        try:
            return solve_once(start, problem, callback, over)
        except SimulationError as error:
            return error

    found = [attempt(solver)]
    for index, guess in enumerate(spread_guesses(solver, max(starts - 1, _RESCUES))):
        if index >= starts - 1 and any(isinstance(one, Solution) for one in found):
            break
        found.append(attempt(solver.starting_from(guess)))
    low, high = solver.box[:2]
    allowed = [one for one in _sound(earlier.values()) if np.all((low <= one.u) & (one.u <= high))]
    if allowed and min(map(rank, allowed)) < min(map(rank, _sound(found)), default=(np.inf,)):
        found.append(attempt(solver.starting_from(min(allowed, key=rank).u)))
    best = min(_sound(found), key=rank, default=found[0])
    if candidate.breach and isinstance(best, Solution):
        best.converged, best.status = False, f"infeasible: {candidate.breach}"
    return best


def _sound(results: Iterable[Solution | SimulationError]) -> list[Solution]:
    return [one for one in results if isinstance(one, Solution)]
