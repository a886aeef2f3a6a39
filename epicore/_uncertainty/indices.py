"""The result of a global sensitivity analysis."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from epicore._base.checks import Array, Named, Range, number
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._base.tables import Path, Table, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@record("index")
class Index(Named[float]):
    """One kind of index by input, with ``intervals`` by input too."""

    def __init__(self, names: Sequence[str], values: Array, low: Array, high: Array) -> None:
        super().__init__(dict(zip(names, values.tolist(), strict=True)), "input")
        ends = zip(low.tolist(), high.tolist(), strict=True)
        self.intervals: Mapping[str, Range] = Named(dict(zip(names, ends, strict=True)), "input")


class Sensitivity(Table):
    """What the results of `prcc` and `sobol_indices` share."""

    _title: str
    _axis: str

    def __init__(self, kinds: dict[str, Index], level: float, outcomes: int, failed: int) -> None:
        self._kinds, self.level, self.evaluations, self.failed = kinds, level, outcomes, failed

    def _columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for kind, index in self._kinds.items():
            low, high = zip(*index.intervals.values(), strict=True)
            columns |= {"input": list(index), kind: list(index.values())}
            columns |= {f"{kind}_low": low, f"{kind}_high": high}
        return columns

    def plot(self, path: Path | None = None) -> "Figure":
        """Draw the indices as bars with their intervals, the largest first."""
        from epicore._plots.uncertainty import plot_indices

        kinds = {
            kind: {name: (value, *index.intervals[name]) for name, value in index.items()}
            for kind, index in self._kinds.items()
        }
        title = f"{self.failed:,} of {self.evaluations:,} outcomes failed" if self.failed else ""
        return plot_indices(
            kinds, f"{self._axis}, with {100 * self.level:g}% intervals", title, path
        )

    def __repr__(self) -> str:
        return render(
            f"{self._title} with {100 * self.level:g}% intervals, from {self.evaluations:,} "
            f"outcomes, {self.failed:,} failed",
            self._columns(),
            digits=3,
        )


def read_level(level: Any) -> tuple[float, float]:
    """The level, and the half-width of a normal interval at it, in standard errors."""
    from scipy.special import ndtri

    checked = number(level, "level")
    if not 0 < checked < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not be {checked:g}")
    return checked, float(-ndtri((1 - checked) / 2))
