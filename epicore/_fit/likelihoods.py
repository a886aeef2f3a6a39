"""How observations scatter around their means. Each likelihood is a sum of squared residuals."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, ClassVar, Self

import numpy as np

from epicore._base.checks import Array
from epicore._base.storage import record
from epicore._fit.series import Series

LEAST_MEAN = 1e-12  # of a count, so that a mean of 0 has a finite likelihood
_LEAST_SCATTER = 1e-7  # of a column's largest value: the steps are no more accurate than this
_SIZES = (1e-3, 1e8)  # the range in which the negative binomial's k is sought
_RELATIVE_MISS = 0.3
_POISSON_SIZE = 1e30  # a k at which the negative binomial is Poisson to rounding


class Likelihood:
    """The observations of all series end to end, and each series' noise.

    Half the sum of squared `residuals` is minus the log-likelihood, but for a term that depends on
    the noise alone. Means may have leading axes.
    """

    name: ClassVar[str]
    counts: ClassVar[bool] = True
    noise_name: ClassVar[str] = ""  # empty if there is no noise to estimate

    def __init__(self, series: Sequence[Series], noise: Sequence[float] | None = None) -> None:
        self.series = series
        self.y: Array = np.concatenate([each.y for each in series])
        lengths = [len(each.y) for each in series]
        self.parts = [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
        self.noise = list(noise or (self._first_noise(each.y) for each in series))
        self._noise: Array = np.array(self.noise).repeat(lengths)

    def estimated(self, means: Array, leverages: Array | None = None) -> Self:
        """With the noise under which these means are likeliest. A fit follows the noise a little,
        and `leverages` allow for that, as Cox and Reid's adjusted profile likelihood does."""
        taken = np.zeros(len(means)) if leverages is None else leverages
        noise = [
            self._likeliest_noise(self.y[part], means[part], taken[part]) for part in self.parts
        ]
        return type(self)(self.series, noise)

    @property
    def noise_moves_optimum(self) -> bool:
        return bool(self.noise_name)

    def residuals(self, means: Array) -> tuple[Array, Array]:
        """Signed roots of the deviances, and their derivatives by the means."""
        raise NotImplementedError

    def deviation(self, means: Array) -> Array:
        """An observation's standard deviation."""
        raise NotImplementedError

    def log_likelihood(self, means: Array) -> float:
        raise NotImplementedError

    def sample(
        self, means: Array, index: int, random: "np.random.Generator", widening: Any = 1.0
    ) -> Any:
        """Observations that one series might give at these means. `widening` multiplies the part
        of their variance that is estimated."""
        raise NotImplementedError

    def _first_noise(self, y: Array) -> float:
        raise NotImplementedError

    def _likeliest_noise(self, y: Array, means: Array, leverages: Array) -> float:
        raise NotImplementedError


@record("normal likelihood")
class Normal(Likelihood):
    name, counts, noise_name = "normal", False, "standard deviation"

    @property
    def noise_moves_optimum(self) -> bool:
        return len(self.series) > 1

    def residuals(self, means: Array) -> tuple[Array, Array]:
        weights = 1 / self._noise
        return (means - self.y) * weights, weights

    def deviation(self, means: Array) -> Array:
        return self._noise

    def log_likelihood(self, means: Array) -> float:
        scaled = self.residuals(means)[0]
        spread = np.log(self._noise).sum() + len(scaled) * math.log(math.tau) / 2
        return float(-(scaled @ scaled) / 2 - spread)

    def sample(
        self, means: Array, index: int, random: "np.random.Generator", widening: Any = 1.0
    ) -> Any:
        return random.normal(means, self.noise[index] * np.sqrt(widening))

    def _first_noise(self, y: Array) -> float:
        return 0.1 * float(y.max() - y.min()) or 0.1 * abs(float(y[0])) or 1.0

    def _likeliest_noise(self, y: Array, means: Array, leverages: Array) -> float:
        misses = means - y
        least = _LEAST_SCATTER * (float(np.abs(y).max()) or 1.0)
        return max(math.sqrt(misses @ misses / max(len(y) - leverages.sum(), 1)), least)


@record("negative-binomial likelihood")
class NegativeBinomial(Likelihood):
    """Counts of variance mean + mean^2 / k."""

    name, noise_name = "negative-binomial", "dispersion k"

    def residuals(self, means: Array) -> tuple[Array, Array]:
        y, k, means = self.y, np.minimum(self._noise, _POISSON_SIZE), _positive(means)
        excess, base = means - y, np.maximum(y, 1.0)
        # log1p keeps the digits of a near miss, and log those of a mean far below the count.
        log_ratio = np.where(excess > -base / 2, np.log1p(excess / base), np.log(means / base))
        deviance = 2 * ((y + k) * np.log1p(excess / (y + k)) - y * log_ratio)
        deviation = self.deviation(means)
        pearson = excess / deviation
        near = np.abs(excess) < 1e-6 * y
        roots = np.where(near, pearson, np.copysign(np.sqrt(np.abs(deviance)), excess))
        return roots, np.where(near | (roots == 0), 1.0, pearson / roots) / deviation

    def deviation(self, means: Array) -> Array:
        means = _positive(means)
        return np.sqrt(means + means * means / self._noise)

    def log_likelihood(self, means: Array) -> float:
        return sum(
            _log_probability(self.y[part], _positive(means[part]), k)
            for part, k in zip(self.parts, self.noise, strict=True)
        )

    def sample(
        self, means: Array, index: int, random: "np.random.Generator", widening: Any = 1.0
    ) -> Any:
        k = min(self.noise[index], _SIZES[1]) / widening
        return random.poisson(np.minimum(random.gamma(k, _positive(means) / k), 1e18))

    def _first_noise(self, y: Array) -> float:
        return 10.0

    def _likeliest_noise(self, y: Array, means: Array, leverages: Array) -> float:
        from scipy.optimize import minimize_scalar

        means = _positive(means)

        def score(k: float) -> float:
            # A weak prior keeps a fit that follows most of its rows from taking them for exact.
            allowance = (leverages * (1 + 2 / len(y))) @ np.log1p(means / k) / 2
            return _log_probability(y, means, k) + float(allowance)

        best = minimize_scalar(
            lambda log_k: -score(math.exp(log_k)),
            bounds=np.log(_SIZES),
            method="bounded",
            options={"xatol": 1e-6},
        )
        return math.exp(best.x) if -best.fun > score(math.inf) + 1e-4 else math.inf


@record("poisson likelihood")
class Poisson(NegativeBinomial):
    name, noise_name = "poisson", ""

    def _first_noise(self, y: Array) -> float:
        return math.inf

    def _likeliest_noise(self, y: Array, means: Array, leverages: Array) -> float:
        return math.inf


class Relative(Normal):
    """Misses as shares of their values, which lets a first fit see the troughs between waves."""

    def _first_noise(self, y: Array) -> float:
        """The size below which a miss counts as it is."""
        rough = np.quantile(np.abs(np.diff(y, 2)), 0.25) if len(y) > 3 else 0.0
        return max(3 * float(rough), 1e-4 * float(np.abs(y).max())) or 1.0

    def residuals(self, means: Array) -> tuple[Array, Array]:
        roots = np.arcsinh(means / self._noise) - np.arcsinh(self.y / self._noise)
        return roots / _RELATIVE_MISS, 1 / self.deviation(means)

    def deviation(self, means: Array) -> Array:
        return _RELATIVE_MISS * np.hypot(means, self._noise)


LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.name: kind for kind in (Normal, Poisson, NegativeBinomial)
}


def _positive(means: Array) -> Array:
    return np.maximum(means, LEAST_MEAN)


def _log_probability(y: Array, means: Array, k: float) -> float:
    from scipy.special import betaln, gammaln

    if k == math.inf:
        return float((y * np.log(means) - means - gammaln(y + 1)).sum())
    ways = -np.log(y + k) - betaln(k, y + 1)
    return float((ways - k * np.log1p(means / k) - y * np.log1p(k / means)).sum())
