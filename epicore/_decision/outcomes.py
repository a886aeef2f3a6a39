"""What a strategy's policy comes to: in its one run, or as a mean over the draws."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.errors import SimulationError
from epicore._control.solution import Solution
from epicore._decision.ledger import Ledger, Reader, added_up
from epicore._decision.trials import Trials, make_trial
from epicore._simulation.ensemble import Runs, evaluate_members, runs_under
from epicore._simulation.ivp import ivp_of
from epicore._simulation.members import read_vary
from epicore._simulation.parallel import run_members
from epicore._simulation.run import evaluate_along


class Outcome(NamedTuple):
    cost: float
    burden: float
    peak: float
    final: dict[str, float]  # the last states, and each flow's total


def outcome_of(best: Solution, ledger: Ledger, threads: int) -> Outcome:
    model, peaks, ends = best.model, [], []
    flows = list(dict.fromkeys((*best.flows, *model.flows)))  # as wholes, and by entry
    for runs, read in _members(best, threads):
        one = isinstance(runs, Solution)
        x, *counts = (v[None] if one else v for v in (runs.x, *(runs[name] for name in flows)))
        totals = (added_up([count[:, -1] - count[:, 0]], 1) for count in counts)
        ends.append(np.column_stack([x[:, -1], *totals]))
        if ledger.along:
            peaks.append(added_up(ledger.terms_along(read, list(ledger.along)), 2).max(axis=1))
    final = dict(zip((*model.states, *flows), np.vstack(ends).mean(axis=0).tolist(), strict=True))
    peak = float(np.hstack(peaks).mean()) if peaks else math.nan
    return Outcome(*_integrals(best, ledger, threads), peak, final)


def mean_terms(best: Solution, ledger: Ledger, formulas: Sequence[str]) -> list[Array]:
    """`Ledger.terms_along`, by time."""
    blocks = [
        [term.sum(axis=0) for term in ledger.terms_along(read, formulas)]
        for _, read in _members(best, 1)
    ]
    count = len(best.over) if best.over else 1
    return [np.sum(parts, axis=0) / count for parts in zip(*blocks, strict=True)]


def _members(best: Solution, threads: int) -> Iterator[tuple[Solution | Runs, Reader]]:
    """The one run, or the draws in blocks."""
    if best.over is None:
        yield best, lambda formula, rates: evaluate_along(best, formula, rates)[None]
    else:
        for runs in runs_under(best, best.over.vary, threads):
            yield runs, partial(evaluate_members, runs)


def _integrals(best: Solution, ledger: Ledger, threads: int) -> tuple[float, float]:
    """The cost and the burden."""
    problem, u = best.problem, best.u
    if best.over is None:
        return ledger.spending(problem, u).cost(u), ledger.burden(problem).cost(u)
    variation = read_vary(ivp_of(problem), best.over.vary)
    trials = Trials((make_trial(problem, ledger, u),), variation.columns)
    cost, burden, _ = run_members(trials, variation.values, threads, None, None)
    if (failed := np.isnan(cost + burden)).any():
        raise SimulationError(f"the cost or the burden has no value in draw {failed.argmax()}")
    return float(cost.mean()), float(burden.mean())
