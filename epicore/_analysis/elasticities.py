"""How R0 answers each parameter."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._analysis.r0 import closed_parts, r0_of
from epicore._analysis.system import System, read_system
from epicore._checks import Named
from epicore._errors import EpicoreWarning, InputError, warn
from epicore._model import Model
from epicore._table import Path, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEP = 1e-4  # of a parameter's logarithm


class Elasticities(Named[float], Table):
    """The result of `elasticities`: a read-only mapping by parameter, in the model's order."""

    __module__ = "epicore"

    def _columns(self) -> dict[str, Any]:
        return {"parameter": list(self), "elasticity": np.array(list(self.values()))}

    def plot(self, path: Path | None = None) -> "Figure":
        """Draw a bar for each parameter that matters, largest first; save to `path` if given."""
        from epicore._plots.analysis import plot_elasticities

        return plot_elasticities(self, path)


def elasticities(model: Model, controls: Any = None) -> Elasticities:
    """The relative change in R0 for a relative change in each parameter, (p / R0) dR0/dp.

    An entry of a vector is named as in ``"rho[1]"``, from 0. The arguments are those of `r0`.

    Raises
    ------
    InputError
        If the model has no R0, or R0 is 0.

    Warns
    -----
    EpicoreWarning
        If R0 has no derivative by some parameter, whose elasticity is then NaN.
    """
    system = read_system(model, controls)
    with np.errstate(all="ignore"):
        value = r0_of(system)
        if value == 0:
            raise InputError("R0 is 0 here, so it has no relative change and no elasticities")
        found = {
            name: _slope(system, system.column(name, "elasticities")[0], value) / value + 0.0
            if entry
            else 0.0
            for name, entry in model._entries()
        }
    if missing := [name for name, elasticity in found.items() if math.isnan(elasticity)]:
        warn(
            f"R0 has no derivative by {', '.join(missing)}, so the elasticity is NaN: R0 has a "
            "kink here, as where two strains tie, or a change leaves no disease-free state",
            EpicoreWarning,
        )
    return Elasticities(found, "parameter")


def _slope(system: System, columns: slice, value: float) -> float:
    """The derivative of R0 by the logarithm of a parameter."""
    params = system.params.astype(complex)
    params[columns] *= 1 + 1e-30j
    parts = closed_parts(system.model, params, system.u)
    if parts is not None and np.isfinite(total := sum(parts.values())):
        return float(total.imag * 1e30)
    # The second, shorter step is for an R0 that bends sharply, or has a kink nearby.
    for step in (_STEP, _STEP / 100):
        inputs = system.inputs(4)
        inputs[:, columns] *= np.exp(step * np.array([[-2], [-1], [1], [2]]))
        try:
            far_down, down, up, far_up = (r0_of(system.under(row), False) - value for row in inputs)
        except InputError:
            continue
        slope = (8 * (up - down) - (far_up - far_down)) / (12 * step)
        kink = (4 * (up + down) - (far_up + far_down)) / (2 * step)
        if abs(kink) <= 1e-6 * max(value, abs(slope)):
            return 0.0 if abs(slope) < 1e-10 * value else slope
    return math.nan
