"""The draws of `over`, and how one policy does in each of them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, brief, number, require_size, whole
from epicore._base.errors import InputError, SimulationError
from epicore._base.progress import Callback
from epicore._control.interior import run_draws
from epicore._control.refinement import Division
from epicore._control.solver import Draws, Solver
from epicore._kernels import core
from epicore._simulation.ivp import ivp_of
from epicore._simulation.members import Variation, read_vary

Mask: TypeAlias = NDArray[np.bool_]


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

    def in_full(self) -> Draws:
        ones = np.ones(self.size)
        return Draws(*self.variation[1:], ones, ones > 0, ones > 0, ones, self.threads)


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
    for name, values in over.items() if isinstance(over, Mapping) else ():
        if hasattr(values, "ppf") or (isinstance(values, tuple) and len(values) == 2):
            raise InputError(
                f"{what}[{brief(name)}] looks like a range or a distribution: pass "
                "ec.draws({...}, n) to draw from it, or a list for those very values"
            )
    variation = read_vary(ivp_of(solver.problem), over, what)
    size = solver.problem.steps * len(solver.problem.model.states) + 4 * len(solver.in_full.low)
    require_size(len(variation.values) * size, "the draws", "use fewer draws or steps")
    return Over(variation, risk, threads)


class Outcomes(NamedTuple):
    """Of every draw under one policy."""

    costs: Array  # NaN where the run fails
    values: Array  # (draws, values)
    scales: Array
    excess: Array  # over the nearer bound, as a multiple of what is allowed
    negative: Mask  # a map's floor is broken, which no risk allows

    @property
    def met(self) -> Mask:
        met: Mask = (self.excess <= 1).all(axis=1) & ~np.isnan(self.costs)
        return met

    def margins(self, exempt: Mask | None = None) -> Array:
        """Each draw's largest excess."""
        margins: Array = self.excess.max(axis=1, initial=-1e300)
        return margins if exempt is None else np.where(exempt, -np.inf, margins)

    def rank(self, exemptions: int) -> tuple[float, float]:
        """The least violation that so many exemptions leave, or 1 for none; and the cost."""
        if (np.isnan(self.costs) | self.negative).any():
            return math.inf, math.inf
        return max(float(np.sort(self.margins())[-1 - exemptions]), 1.0), float(self.costs.mean())


def outcomes_of(solver: Solver, over: Over, u: Array, callback: Callback | None) -> Outcomes:
    transcription = solver.in_full
    costs, values = run_draws(solver._replace(draws=over.in_full()), transcription, u, callback)
    by_side = solver.with_scales(transcription, None).scales_by_side(transcription)
    with np.errstate(invalid="ignore"):
        above, below = values - transcription.high, transcription.low - values
    scales = np.where(above > below, by_side[1], by_side[0])
    allowed = core.CONSTRAINT_TOLERANCE * scales
    if (floors := transcription.floors[transcription.group_of()] >= 0).any():
        rounding = core.NEGATIVE_TOLERANCE * np.abs(ivp_of(solver.problem).x0).sum()
        allowed = np.where(floors & (values < 0), rounding, allowed)
    with np.errstate(all="ignore"):
        excess = np.maximum(above, below) / allowed
    negative = (excess[:, transcription.of_kind("floors")] > 1).any(axis=1)
    return Outcomes(costs, values, scales, excess, negative)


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
