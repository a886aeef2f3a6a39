"""The effective reproduction number of a fit, with its band."""

from typing import TYPE_CHECKING, Any

from epicore._base.checks import Array
from epicore._base.tables import Path, Table, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED = 20


class EffectiveR(Table):
    """The result of `effective_r` for a fit. The table has a row for each of the data's.

    Attributes
    ----------
    dates, t : ndarray, shape (rows,)
        On the data's axis, and in the model's time.
    estimate, low, high : ndarray, shape (rows,)
        The band is that of the fit's draws, at its `level`.
    level : float
    """

    __module__ = "epicore"

    def __init__(
        self, t: Array, dates: Any, values: tuple[Array, ...], level: float, time_unit: str
    ) -> None:
        self.t, self.dates, self.level, self._time_unit = t, dates, level, time_unit
        self.estimate, self.low, self.high = values

    def _columns(self) -> dict[str, Any]:
        dates = {"date": self.dates} if self.dates.dtype.kind == "M" else {}
        dates = dates or ({} if (self.dates == self.t).all() else {"time": self.dates})
        return {"t": self.t, **dates, "estimate": self.estimate, "low": self.low, "high": self.high}

    def plot(self, path: Path | None = None) -> "Figure":
        """Draw it with its band; save to `path` if given."""
        from epicore._plots.forecast import plot_reproduction

        band = self.low, self.high
        return plot_reproduction(self.dates, self.estimate, band, self.level, self._time_unit, path)

    def __repr__(self) -> str:
        stride = -(-len(self.t) // _MOST_PRINTED)
        stride = 7 * -(-stride // 7) if stride > 2 else stride
        columns = {name: values[::-stride][::-1] for name, values in self._columns().items()}
        if "date" in columns:
            columns["date"] = list(map(str, columns["date"]))
            del columns["t"]
        title = f"The effective reproduction number, with its {100 * self.level:g}% band"
        return render(title, columns, digits=3)
