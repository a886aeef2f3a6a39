"""One policy for many draws: the scenario approach, with some draws exempt from the constraints.

Few draws bind, so each solve takes a working set of them, and those that then fail join it. Under a
`risk`, draws are exempted greedily by what the multipliers say that they cost, as in Campi and
Garatti (2011), doi 10.1007/s10957-010-9754-6.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, number, require_size, whole
from epicore._base.errors import InputError, SimulationError
from epicore._base.progress import Callback
from epicore._control.driver import Attempt, Driver
from epicore._control.interior import run_draws
from epicore._control.refinement import Division
from epicore._control.solver import Draws, Solver
from epicore._control.verdict import settle
from epicore._formulas.parser import parse
from epicore._formulas.subscripts import split_key
from epicore._kernels import core
from epicore._simulation.ivp import ivp_of
from epicore._simulation.members import Variation, read_vary

Mask: TypeAlias = NDArray[np.bool_]

_JOINING = 8  # draws that the working set begins with, and the most that join it in one round
_SAMPLE = 48  # draws that stand for all in the cost until the last rounds, and in its curvature
_MOST_EXCHANGES = 8  # of one set of exempt draws for another
_GREEDY = 64  # exemptions that are chosen one by one; any more go to the largest violations
_NEAR = 100  # a draw binds if its room is under this many times the violation that is allowed
_UNPRICED = 0.02  # the share of all prices that is spread over every constraint, binding or not


class Over(NamedTuple):
    """A solve's checked `over`, `risk` and `threads`."""

    variation: Variation
    risk: float
    threads: int

    @property
    def size(self) -> int:
        return len(self.variation.values)

    @property
    def exemptions(self) -> int:
        return min(math.floor(self.risk * self.size * (1 + 1e-12)), self.size - 1)


def read_over(
    solver: Solver, over: Any, risk: Any, threads: Any, what: str = "over"
) -> Over | None:
    risk, threads = number(risk, "risk", (0.0, 1.0)), whole(threads, "threads", 1, 1024)
    if risk == 1:
        raise InputError("risk must be below 1: it is the share of draws that may break a limit")
    if over is None:
        if risk:
            raise InputError("risk is a share of the draws, so it needs over=draws")
        return None
    if not solver.memory:
        raise InputError("the sweep cannot take over: use the default method")
    try:
        variation = read_vary(ivp_of(solver.problem), over)
    except InputError as error:
        raise type(error)(str(error).replace("vary", what, 1)) from None
    size = solver.problem.steps * len(solver.problem.model.states) + 4 * len(solver.in_full.low)
    require_size(len(variation.values) * size, "the draws", "use fewer draws or steps")
    return Over(variation, risk, threads)


class Outcomes(NamedTuple):
    """Of every draw under one policy."""

    costs: Array  # NaN where the run fails
    values: Array  # (draws, values)
    scales: Array
    excess: Array  # over the nearer bound, as a multiple of what is allowed

    @property
    def met(self) -> Mask:
        met: Mask = (self.excess <= 1).all(axis=1) & ~np.isnan(self.costs)
        return met


def outcomes_of(solver: Solver, over: Over, u: Array, callback: Callback | None) -> Outcomes:
    transcription, everyone = solver.in_full, np.ones(over.size)
    draws = Draws(*over.variation[1:], everyone, everyone > 0, everyone, over.threads)
    costs, values = run_draws(solver._replace(draws=draws), transcription, u, callback)
    by_side = solver.with_scales(transcription, None).scales_by_side(transcription)
    above, below = values - transcription.high, transcription.low - values
    scales = np.where(above > below, by_side[1], by_side[0])
    allowed = core.CONSTRAINT_TOLERANCE * scales
    if (floors := transcription.floors[transcription.group_of()] >= 0).any():
        rounding = core.NEGATIVE_TOLERANCE * np.abs(ivp_of(solver.problem).x0).sum()
        allowed = np.where(floors & (values < 0), rounding, allowed)
    with np.errstate(invalid="ignore", divide="ignore"):
        return Outcomes(costs, values, scales, np.maximum(above, below) / allowed)


def resolving(solver: Solver, over: Over, u: Array) -> tuple[Solver, float]:
    """With the substeps that every draw needs under these controls, and the error that is left."""
    if ivp_of(solver.problem).rtol is None:
        return solver, 0.0
    division = Division.at_guess(solver.starting_from(u), *over.variation[1:])
    if division.too_stiff.any():
        raise SimulationError(
            f"draw {division.too_stiff.argmax()} is too stiff or too sensitive to optimise: check "
            "its rates and their units, or leave it out"
        )
    return solver.divided(int(division.substeps.max())), float(np.nanmax([0, *division.errors]))


class Found(NamedTuple):
    last: Attempt  # on the draws of its own round
    outcomes: Outcomes
    exempt: Mask
    multipliers: Array  # (draws, values)

    @property
    def binding(self) -> Mask:
        limits = ~self.last.transcription.peaks()
        binding: Mask = ((self.multipliers != 0) & (self.outcomes.excess > -_NEAR))[:, limits].any(
            1
        )
        return binding

    @property
    def rank(self) -> tuple[float, float]:
        kept = self.outcomes.excess[~self.exempt]
        return float(kept.max(initial=1.0)), float(self.outcomes.costs.mean())

    def as_one_run(self) -> Attempt:
        """With each constraint's value in the draw that is nearest to breaking it."""
        assert self.last.details is not None
        costs, values, scales, excess = self.outcomes
        worst = np.where(self.exempt[:, None], -np.inf, excess).argmax(axis=0)
        at = worst, np.arange(len(worst))
        details = self.last.details._replace(
            values=values[at], scales=scales[at], multipliers=self.multipliers.sum(axis=0)
        )
        details.history[-1] = cost = float(costs.mean())
        return self.last._replace(cost=cost, details=details)


def solve_over(
    solver: Solver, over: Over, callback: Callback | None
) -> tuple[Found, Solver, float]:
    """The result, the solver with the substeps that it took, and the error that those leave."""
    solver, error = resolving(solver, over, solver.start())
    search = _Search(solver, over, callback)
    best = search.first()
    tried = [best.exempt]
    for _ in range(_MOST_EXCHANGES if over.exemptions else 0):
        exempt = search.exempt_by_price(best)
        if any(np.array_equal(exempt, each) for each in tried) or search.spent:
            break
        tried.append(exempt)
        best = min(best, search.settled(best, exempt), key=lambda found: found.rank)
    search.sampling = False
    if search.sampled:
        best = search.settled(best, best.exempt)
    while True:
        finer, error = resolving(search.solver, over, best.last.u)
        if finer.substeps == search.solver.substeps:
            return search.with_work(best), finer, error
        search.solver = finer
        best = search.settled(best, best.exempt)


class _Search:
    def __init__(self, solver: Solver, over: Over, callback: Callback | None) -> None:
        self.solver = solver.with_scales(solver.in_full, None)
        self.over, self.callback = over, callback
        self.varies = _cost_varies(solver, over)
        self.sample = np.zeros(over.size, dtype=bool)
        self.sample[np.linspace(0, over.size - 1, min(_SAMPLE, over.size)).astype(int)] = True
        self.sampling = self.sampled = self.varies and over.size > 2 * _SAMPLE
        self.attempts: list[Attempt] = []

    @property
    def iterations(self) -> int:
        return sum(each.iterations + 1 for each in self.attempts)

    @property
    def spent(self) -> bool:
        return self.iterations > self.solver.max_iter

    def outcomes(self, u: Array) -> Outcomes:
        return outcomes_of(self.solver, self.over, u, self.callback)

    def first(self) -> Found:
        solver, levels = self.solver, self.solver.problem._levels
        u = levels.nearest(solver.start(), *levels.bounds(*solver.box[:2]))[levels.at]
        outcomes = self.outcomes(u)
        _require_sound(outcomes, "the starting guess")
        exempt = _largest(_margins(outcomes), self.over.exemptions)
        return self.rounds(u, None, exempt, _largest(_margins(outcomes, exempt), _JOINING))

    def settled(self, earlier: Found, exempt: Mask) -> Found:
        """From an earlier result, with other exemptions, another sample or other substeps."""
        working = _largest(_margins(earlier.outcomes, exempt), _JOINING)
        working |= earlier.binding
        return self.rounds(earlier.last.u, earlier, exempt, working)

    def rounds(self, u: Array, earlier: Found | None, exempt: Mask, working: Mask) -> Found:
        """Until no draw fails but those that are exempt."""
        working, failing = working & ~exempt, np.zeros_like(exempt)
        while True:
            found = self.solve(u, earlier, exempt, working, failing)
            broken = ~found.outcomes.met & ~exempt & ~working
            if (failed := np.isnan(found.outcomes.costs)).any():
                if not (failed & ~failing).any():
                    _require_sound(found.outcomes, "the best policy that was found")
                failing |= _largest(failed & ~failing, _JOINING) & failed
                u, earlier = self.solver.start(), None
            elif not (broken.any() and found.last.feasible) or self.spent:
                return found
            else:
                working = working | _worst_by_value(found.outcomes, broken)
                u, earlier = found.last.u, found if found.last.stationary else None

    def solve(
        self, u: Array, earlier: Found | None, exempt: Mask, working: Mask, failing: Mask
    ) -> Found:
        """`failing` draws take part so that no step breaks their runs."""
        count, curved = self.over.size, working | failing
        if self.varies:
            everyone = not self.sampled or (bool(self.solver.problem.peak) and not self.sampling)
            curved = curved | self.sample | everyone
        curved[0] |= not curved.any()
        chosen = curved | (self.varies and not self.sampling)
        # Each draw of the sample stands for so many of those that are not there.
        standing = curved & ~working & ~failing
        standing = standing if standing.any() else curved
        weights = curved + standing * (count - curved.sum()) / standing.sum()
        shares, curvature = (np.ones(count), weights) if chosen.all() else (weights, curved)
        draws = Draws(
            self.over.variation.columns,
            self.over.variation.values[chosen],
            shares[chosen] / count,
            working[chosen],
            curvature[chosen].astype(np.float64),
            self.over.threads,
        )
        left = max(self.solver.max_iter - self.iterations, 0)
        solver = self.solver.starting_from(u)._replace(draws=draws, max_iter=left)
        driver = Driver(solver, self.callback)
        last = settle(driver, driver.first(earlier and self.duals(earlier, chosen, working)))
        self.attempts.append(last)
        outcomes = self.outcomes(last.u)
        if last.outcome == "bad_start" and earlier is None:
            _require_sound(outcomes, "the starting guess")
        assert last.details is not None
        multipliers = np.zeros(outcomes.values.shape)
        multipliers[chosen] = last.details.multipliers
        return Found(last, outcomes, exempt, multipliers)

    def duals(self, earlier: Found, chosen: Mask, working: Mask) -> Array:
        """The multipliers of draws that have left go to those now nearest to each constraint."""
        assert earlier.last.details is not None and earlier.last.details.duals is not None
        peaks, before = self.solver.in_full.peaks(), earlier.multipliers
        multipliers = before * (working[:, None] | peaks)
        nearest = np.where(working[:, None], earlier.outcomes.excess, -np.inf).argmax(axis=0)
        multipliers[nearest, np.arange(len(peaks))] += (before - multipliers).sum(axis=0)
        changes = earlier.last.details.duals[earlier.last.details.multipliers.size :]
        return np.append(multipliers[chosen], changes)

    def exempt_by_price(self, found: Found) -> Mask:
        """The draws without which, at these prices, the cost would be least."""
        _, _, scales, excess = found.outcomes
        bounded = np.isfinite(excess).all(axis=0)
        prices = (np.abs(found.multipliers) * scales).sum(axis=0)[bounded]
        prices += _UNPRICED * (prices.sum() or 1.0) / max(len(prices), 1)
        count, excess = self.over.exemptions, excess[:, bounded]
        exempt = _largest(_margins(found.outcomes), max(count - _GREEDY, 0))
        excess = np.where(exempt[:, None], -np.inf, excess)
        for draw in _greedy(excess, prices, min(count, _GREEDY)) if len(prices) else ():
            exempt[draw] = True
        return exempt

    def with_work(self, found: Found) -> Found:
        """With the iterations of all rounds."""
        assert found.last.details is not None
        histories = [each.details.history for each in self.attempts if each.details]
        last = found.last._replace(
            iterations=self.iterations - 1,
            evaluations=sum(each.evaluations for each in self.attempts),
            details=found.last.details._replace(history=np.concatenate(histories)),
        )
        if last.outcome == "converged" and not found.outcomes.met[~found.exempt].all():
            last = last._replace(outcome="max_iter" if self.spent else "stalled")
        return found._replace(last=last)


def _greedy(excess: Array, prices: Array, count: int) -> Iterator[int]:
    """Draws to take out, so that the priced envelope of the rest falls fastest."""
    order = np.argpartition(-excess, count, axis=0)[: count + 1]
    top, columns = np.take_along_axis(excess, order, axis=0), np.arange(len(prices))
    for left in range(count, 0, -1):
        ranks = np.argsort(-top, axis=0)[: left + 1]
        heights = np.take_along_axis(top, ranks, axis=0)
        # The best mean fall for each draw taken out, so that two near twins do not hide each other.
        falls = ((heights[0] - heights[1:]) / np.arange(1, left + 1)[:, None]).max(axis=0)
        draw = int(np.bincount(order[ranks[0], columns], prices * falls + 1e-300).argmax())
        top[order == draw] = -np.inf
        yield draw


def _margins(outcomes: Outcomes, exempt: Mask | None = None) -> Array:
    margins: Array = outcomes.excess.max(axis=1, initial=-1e300)
    return margins if exempt is None else np.where(exempt, -np.inf, margins)


def _largest(values: NDArray[Any], count: int) -> Mask:
    chosen = np.zeros(len(values), dtype=bool)
    chosen[np.argsort(-values.astype(float), kind="stable")[:count]] = True
    return chosen


def _worst_by_value(outcomes: Outcomes, broken: Mask) -> Mask:
    """Of the draws that break some value furthest, the few that break most."""
    excess = np.where(broken[:, None], outcomes.excess, -np.inf)
    leaders = np.zeros_like(broken)
    leaders[excess.argmax(axis=0)[excess.max(axis=0) > 1]] = True
    return _largest(_margins(outcomes, ~leaders), _JOINING) & leaders


def _require_sound(outcomes: Outcomes, policy: str) -> None:
    if (failed := np.isnan(outcomes.costs)).any():
        raise SimulationError(
            f"under {policy}, the run turns negative or non-finite in {failed.sum():,} of the "
            f"{len(failed):,} draws, first in draw {failed.argmax()}: check those values, raise "
            "steps, or give another guess"
        )


def _cost_varies(solver: Solver, over: Over) -> bool:
    """False for a cost of the controls alone, which one draw gives for all."""
    problem = solver.problem
    description = ivp_of(problem).description
    if any(problem.peak.values()):
        return True
    varied = {split_key(name)[0] for name in over.variation.places}
    fixed = {*description.controls, "t", "pi"} | description.params.keys() - varied
    return any(
        key in description.flows or not fixed.issuperset(parse(key, key).names())
        for key in (*problem.running, *problem.terminal)
    ) or (description.population is not None and bool(problem.running or problem.terminal))
