"""Draw values of the unknowns that the data allow."""

from typing import NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.storage import record
from epicore._fit.descent import Objective
from epicore._fit.gaussian import Gaussian, added_deviance, best_gaussian, penalised_gaussian
from epicore._fit.information import Information
from epicore._fit.linearised import corrected
from epicore._fit.predictor import Point, Predictor

_MOST_REJECTED = 0.05  # of a normal approximation's draws, for it to be used as it is
_MOST_NARROWED, _PROBES = 0.25, 64
_WALKERS, _SWEEPS = 256, 200
_COARSER = 3.0  # steps for the walk: RK4's error grows from 1e-6 to 1e-4


@record("sampler")
class Sampler(NamedTuple):
    objective: Objective
    best: Point
    gaussian: Gaussian
    rejected: float  # the share of the Gaussian's draws that fit the data badly

    @property
    def normal_enough(self) -> bool:
        return self.rejected <= _MOST_REJECTED

    def values(self, cube: Array, random: "np.random.Generator") -> Array:
        """A row for each point of the unit cube."""
        if self.objective.penalty is not None:
            with np.errstate(all="ignore"):
                return corrected(
                    self.objective, self.best, self.gaussian, self.gaussian.moves(cube)
                )[0]
        if self.normal_enough:
            return self.gaussian.values(cube)
        spare = random.random((max(_WALKERS - len(cube), 0), cube.shape[1]))
        with np.errstate(all="ignore"):
            return self._walk(self.gaussian.values(np.vstack([cube, spare])), random)[: len(cube)]

    def _walk(self, values: Array, random: "np.random.Generator") -> Array:
        """Metropolis steps along the differences between walkers (ter Braak, 2006).

        All walkers are one ensemble to the kernels, and each half moves by the other's differences.
        """
        gaussian, (count, size) = self.gaussian, values.shape
        objective, predictor = self.objective, self.objective.predictor
        if not predictor.design.ivp.stepper.exact:
            coarse = objective._replace(
                predictor=Predictor(predictor.design, _COARSER * predictor.h)
            )
            if abs(added_deviance(coarse, self.best, self.best.values[None], 1.0)[0]) < 0.1:
                objective = coarse

        def natural(places: Array) -> Array:
            return np.where(gaussian.logged, np.exp(places), places)

        def cost(places: Array) -> Array:
            values = natural(places)
            inside = ((gaussian.low <= values) & (values <= gaussian.high)).all(axis=1)
            far = (((places - gaussian.centre) / gaussian.widest) ** 2).sum(axis=1)
            added = added_deviance(objective, self.best, values, gaussian.widening)
            return np.where(inside, added + far, np.inf) / 2

        places = np.where(gaussian.logged, np.log(values), values)
        # A walker that starts far up a valley's side would be slow to come down.
        for _ in range(30):
            costs = cost(places)
            if not (lost := costs > 2 * size + 5).any():
                break
            places[lost] = (places[lost] + gaussian.centre) / 2
        halves = np.array_split(np.arange(count), 2)
        for _ in range(_SWEEPS):
            for movers, guides in (halves, halves[::-1]):
                one, other = places[random.choice(guides, (2, len(movers)))]
                # Of all lengths, since a bent valley takes only short steps in places.
                lengths = 2.4 / (2 * size) ** 0.5 * 20 ** -random.random((len(movers), 1))
                trial = places[movers] + lengths * (one - other)
                trial_costs = cost(trial)
                taken = trial_costs < costs[movers] + random.exponential(size=len(movers))
                places[movers[taken]], costs[movers[taken]] = trial[taken], trial_costs[taken]
        return natural(places)


def make_sampler(objective: Objective, best: Point, curvature: Information) -> Sampler:
    with np.errstate(all="ignore"):
        if objective.penalty is None:
            return Sampler(objective, best, *best_gaussian(objective, best, curvature))
        gaussian = penalised_gaussian(objective, best, curvature)
        cube = np.random.default_rng(0).random((_PROBES, len(best.values)))
        narrowed = corrected(objective, best, gaussian, gaussian.moves(cube))[1]
        return Sampler(objective, best, gaussian, narrowed * _MOST_REJECTED / _MOST_NARROWED)
