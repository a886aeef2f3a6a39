"""What members say of an outcome, with the error that comes of their finite number."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import SHARE, Array, array, number
from epicore._base.errors import InputError
from epicore._base.shares import Z_95, wilson_interval
from epicore._base.tables import Path, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Probability(Table):
    """The share of members in which something happened. It compares and formats as its value.

    Attributes
    ----------
    value : float
    error : float
        Its Monte Carlo standard error.
    interval : (float, float)
        Wilson's 95% interval, which is sound also where no member or every member counts.
    happened : ndarray of bool, shape (members,)
    """

    __module__ = "epicore"

    def __init__(self, title: str, happened: NDArray[np.bool_]) -> None:
        self._title, self.happened = title, happened

    @property
    def value(self) -> float:
        return float(self.happened.mean())

    @property
    def error(self) -> float:
        return math.sqrt(self.value * (1 - self.value) / len(self.happened))

    @property
    def interval(self) -> tuple[float, float]:
        return wilson_interval(self.value, len(self.happened))

    def __float__(self) -> float:
        return self.value

    def __bool__(self) -> bool:
        return self.value > 0

    def __lt__(self, other: float) -> bool:
        return self.value < float(other)

    def __le__(self, other: float) -> bool:
        return self.value <= float(other)

    def __gt__(self, other: float) -> bool:
        return self.value > float(other)

    def __ge__(self, other: float) -> bool:
        return self.value >= float(other)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def _columns(self) -> dict[str, Any]:
        return {"member": np.arange(len(self.happened)), "happened": self.happened}

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"<Probability of {self._title}: {self.value:.4g} +/- {self.error:.2g} "
            f"(95% interval {low:.4g} to {high:.4g}), from {len(self.happened):,} members>"
        )


class Distribution(Table):
    """An outcome's value in each member.

    Attributes
    ----------
    values : ndarray, shape (members,)
        NaN for a member that has none, as one that never died out has no time of extinction.
    mean, error : float
        Over the members that have a value, and that mean's Monte Carlo standard error.
    """

    __module__ = "epicore"

    def __init__(self, title: str, values: Array) -> None:
        self._title, self.values = title, values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype)

    @property
    def _known(self) -> Array:
        return self.values[~np.isnan(self.values)]

    @property
    def mean(self) -> float:
        return float(self._known.mean()) if len(self._known) else math.nan

    @property
    def error(self) -> float:
        known = self._known
        return float(known.std(ddof=1)) / math.sqrt(len(known)) if len(known) > 1 else math.nan

    def quantiles(self, q: Any = (0.025, 0.5, 0.975)) -> Array:
        """Each is the value of some member."""
        known, levels = self._known, array(q, "q", SHARE)
        if not len(known):
            return np.full(levels.shape, np.nan)
        return np.asarray(np.quantile(known, levels, method="inverted_cdf"))

    def quantile_errors(self, q: Any = (0.025, 0.5, 0.975)) -> Array:
        """Their Monte Carlo standard errors, from the ranks that bound each with 95% confidence."""
        levels = array(q, "q", SHARE)
        reach = Z_95 * np.sqrt(levels * (1 - levels) / max(len(self._known), 1))
        low, high = (self.quantiles(np.clip(levels + side * reach, 0, 1)) for side in (-1, 1))
        return np.asarray((high - low) / (2 * Z_95))

    def probability(self, *, above: float | None = None, below: float | None = None) -> Probability:
        """Of a value over `above` and under `below`, among all members."""
        if above is None and below is None:
            raise InputError("give above or below, or both")
        happened, title = ~np.isnan(self.values), self._title
        for word, side, end in (("above", 1, above), ("below", -1, below)):
            if end is not None:
                happened &= side * self.values > side * number(end, word)
                title += f" {word} {end:g}"
        return Probability(title, happened)

    def plot(self, path: Path | None = None) -> "Figure":
        """Draw a histogram; save to `path` if given."""
        from epicore._plots.uncertainty import plot_fan

        if not len(known := self._known):
            raise InputError(f"no member has a {self._title}, so there is nothing to draw")
        title = f"{len(known):,} members"
        return plot_fan(np.zeros(1), "", [(self._title, "", known[:, None])], title, path)

    def _columns(self) -> dict[str, Any]:
        return {"member": np.arange(len(self.values)), self._title: self.values}

    def __repr__(self) -> str:
        low, middle, high = self.quantiles()
        return (
            f"<Distribution of {self._title}: mean {self.mean:.6g} +/- {self.error:.2g}, median "
            f"{middle:.6g}, 95% from {low:.6g} to {high:.6g}, over {len(self._known):,} members>"
        )
