"""From one start to the nearest maximum of the likelihood."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.storage import record
from epicore._fit.likelihoods import Likelihood
from epicore._fit.penalty import Penalty
from epicore._fit.predictor import Point, Predictor
from epicore._fit.unknowns import Unknown
from epicore._kernels import core, fitting

_MEANS_AT_ONCE = 2**18


@record("fit objective")
class Objective(NamedTuple):
    predictor: Predictor
    likelihood: Likelihood
    penalty: Penalty | None = None

    @property
    def unknowns(self) -> Sequence[Unknown]:
        return self.predictor.design.unknowns

    def for_kernel(self) -> fitting.Objective:
        predictor, likelihood, penalty = self
        return fitting.Objective(
            predictor.ranges, likelihood.scatter, penalty and penalty.for_kernel()
        )

    def deviance(self, means: Array, values: Any = None) -> Array:
        """With the penalty, for each row; infinite for a run that failed."""
        total = self.likelihood.scatter.deviances(means)
        return total if self.penalty is None else np.fmin(total + self.penalty_term(values), np.inf)

    def deviance_at(self, point: Point) -> float:
        return float(self.deviance(point.means[None], point.values[None])[0])

    def penalty_term(self, values: Array) -> Any:
        """The penalty's part of the deviance."""
        return 0.0 if self.penalty is None else (self.penalty.residuals(values) ** 2).sum(axis=-1)

    def deviances(self, values: Array) -> Array:
        """For each row of values, in memory that does not grow with their number."""
        rows = max(_MEANS_AT_ONCE // len(self.likelihood.y), 1)
        # A run costs the same however few of its lanes are filled.
        members = -(-rows // core.LANES) * core.LANES
        found = [
            self.deviance(self.predictor.means(each), each) for each in _blocks(values, members)
        ]
        return found[0] if len(found) == 1 else np.concatenate(found)

    def sizes(self, point: Point) -> Array:
        return np.maximum(np.abs(point.values), [each.size for each in self.unknowns])

    def sides(self, point: Point) -> list[int]:
        """-1 or 1 for an unknown that is, as far as the data can tell, on its low or high bound."""
        return self.for_kernel().sides(point)


def _blocks(table: Array, rows: int) -> Iterator[Array]:
    return (table[first : first + rows] for first in range(0, len(table), rows))


def _descent(objective: Objective, moving: Sequence[int]) -> fitting.Descent:
    return fitting.Descent(objective.for_kernel(), objective.predictor.source, moving)


def descend(objective: Objective, start: Point, moving: Sequence[int], tol: float) -> Point:
    """In coordinates that have no bounds: quick, but it may stall near one."""
    descent = _descent(objective, moving)
    descent.start_at(start)
    descent.descend(tol)
    return Point(*descent.point)


def distinct_ends(objective: Objective, starts: Sequence[Array], tol: float) -> Iterator[Point]:
    """Of descents from each start that runs. One is given up when it nears an earlier end."""
    descent, ends = _descent(objective, range(len(objective.unknowns))), list[Array]()
    for values in starts:
        if descent.start_from(values) and descent.descend(tol, False, ends):
            point = Point(*descent.point)
            ends.append(point.values)
            yield point


def minimise(
    objective: Objective, start: Point, moving: Sequence[int], tol: float, slack: float = 1.0
) -> tuple[Point, bool]:
    """The best point that was found by moving those unknowns, and whether it is an optimum."""
    if not moving:
        return start, True
    # Under error control, a change far within its tolerance cannot be told from none.
    blur = 0.0 if objective.predictor.h else 0.1 * objective.predictor.design.rtol
    descent = _descent(objective, moving)
    descent.start_at(start)
    descent.descend(tol)
    if not (optimal := descent.is_optimum(slack, blur)):
        descent.descend(tol, boxed=True)
        descent.descend(tol)
        optimal = descent.is_optimum(slack, blur)
    return Point(*descent.point), optimal
