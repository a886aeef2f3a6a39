"""How observations scatter around their means. `src_pyx/fitting/scatter.pxi` has the formulas."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, ClassVar, Self

import numpy as np

from epicore._base.checks import Array
from epicore._base.storage import record
from epicore._fit.series import Series
from epicore._kernels.fitting import LARGEST_DISPERSION, LEAST_MEAN, Scatter, peak


class Likelihood:
    """The observations of all series end to end, and each series' noise.

    Half the sum of squared `residuals` is minus the log-likelihood, but for a term that depends on
    the noise alone.
    """

    name: ClassVar[str]
    kind: ClassVar[str]  # as the kernel knows it
    counts: ClassVar[bool] = True
    noise_name: ClassVar[str] = ""  # empty if there is no noise to estimate

    def __init__(self, series: Sequence[Series], noise: Sequence[float] | None = None) -> None:
        self.series = series
        self.y: Array = np.concatenate([each.y for each in series])
        lengths = [len(each.y) for each in series]
        self.parts = [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
        self._set_noise(list(noise or (self._first_noise(each.y) for each in series)))

    def _set_noise(self, noise: list[float]) -> None:
        self.noise, self.scatter = noise, Scatter(self.kind, self.y, self.parts, noise)

    def __getstate__(self) -> dict[str, Any]:
        fields = {name: vars(self)[name] for name in ("series", "y", "parts", "noise")}
        # The stored format also has the noise by observation.
        return fields | {"_noise": np.repeat(self.noise, [len(each.y) for each in self.series])}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        Likelihood.__init__(self, fields["series"], fields["noise"])

    def estimated(self, means: Array, leverages: Array | None = None) -> Self:
        """With the noise under which these means are likeliest. A fit follows the noise a little,
        and `leverages` allow for that, as Cox and Reid's adjusted profile likelihood does."""
        if not self.noise_name:
            return self
        other = object.__new__(type(self))
        other.series, other.y, other.parts = self.series, self.y, self.parts
        other._set_noise(self.scatter.likeliest_noise(means, leverages))
        return other

    @property
    def noise_moves_optimum(self) -> bool:
        return bool(self.noise_name)

    def residuals(self, means: Array) -> Array:
        """Signed roots of the deviances."""
        return self.scatter.residuals(means)

    def deviation(self, means: Array) -> Array:
        """An observation's standard deviation."""
        return self.scatter.deviation(means)

    def log_likelihood(self, means: Array) -> float:
        return self.scatter.log_likelihood(means)

    def sample(
        self, means: Array, index: int, random: "np.random.Generator", widening: Any = 1.0
    ) -> Any:
        """Observations that one series might give at these means. `widening` multiplies the part
        of their variance that is estimated."""
        raise NotImplementedError

    def _first_noise(self, y: Array) -> float:
        raise NotImplementedError


@record("normal likelihood")
class Normal(Likelihood):
    name, kind, counts, noise_name = "normal", "normal", False, "standard deviation"

    @property
    def noise_moves_optimum(self) -> bool:
        return len(self.series) > 1

    def sample(
        self, means: Array, index: int, random: "np.random.Generator", widening: Any = 1.0
    ) -> Any:
        return random.normal(means, self.noise[index] * np.sqrt(widening))

    def _first_noise(self, y: Array) -> float:
        return 0.1 * float(y[y.argmax()] - y[y.argmin()]) or 0.1 * abs(float(y[0])) or 1.0


@record("negative-binomial likelihood")
class NegativeBinomial(Likelihood):
    """Counts of variance mean + mean^2 / k."""

    name, kind, noise_name = "negative-binomial", "counts", "dispersion k"

    def sample(
        self, means: Array, index: int, random: "np.random.Generator", widening: Any = 1.0
    ) -> Any:
        k = min(self.noise[index], LARGEST_DISPERSION) / widening
        return random.poisson(np.minimum(random.gamma(k, np.maximum(means, LEAST_MEAN) / k), 1e18))

    def _first_noise(self, y: Array) -> float:
        return 10.0


@record("poisson likelihood")
class Poisson(NegativeBinomial):
    name, noise_name = "poisson", ""

    def _first_noise(self, y: Array) -> float:
        return math.inf


class Relative(Normal):
    """Misses as shares of their values, which lets a first fit see the troughs between waves."""

    kind = "relative"

    def _first_noise(self, y: Array) -> float:
        """The size below which a miss counts as it is."""
        rough = np.quantile(np.abs(np.diff(y, 2)), 0.25) if len(y) > 3 else 0.0
        return max(3 * float(rough), 1e-4 * peak(y)) or 1.0


LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.name: kind for kind in (Normal, Poisson, NegativeBinomial)
}
