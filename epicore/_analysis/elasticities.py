"""How R0 answers each parameter."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from epicore._analysis.r0 import closed_parts, r0_of, r0_of_each
from epicore._analysis.system import System, read_system
from epicore._base.checks import Array, Named
from epicore._base.errors import EpicoreWarning, InputError, warn
from epicore._base.tables import Path, Table
from epicore._model.model import Model, parameter_entries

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


def elasticities(model: Model, controls: Any = None, *, at: Any = None) -> Elasticities:
    """The relative change in R0 for a relative change in each parameter, (p / R0) dR0/dp.

    An entry of a vector is named as in ``"rho[1]"``, from 0. The arguments are those of `r0`.
    A state given as `at` stays fixed while the parameters change.

    Raises
    ------
    InputError
        If the model has no R0, or R0 is 0.

    Warns
    -----
    EpicoreWarning
        If R0 has no derivative by some parameter, whose elasticity is then NaN.
    """
    system = read_system(model, controls, at)
    with np.errstate(all="ignore"):
        value = r0_of(system, warns=True)
        if value == 0:
            raise InputError("R0 is 0 here, so it has no relative change and no elasticities")
        entries = dict(parameter_entries(model))
        names = [name for name, entry in entries.items() if entry]
        columns = [system.column(name, "elasticities")[0] for name in names]
        slopes = _slopes(system, columns, value) / value + 0.0
    found = dict.fromkeys(entries, 0.0) | dict(zip(names, slopes.tolist(), strict=True))
    if missing := [name for name, elasticity in found.items() if math.isnan(elasticity)]:
        warn(
            f"R0 has no derivative by {', '.join(missing)}, so the elasticity is NaN: R0 has a "
            "kink here, as where two strains tie, or a change leaves no disease-free state",
            EpicoreWarning,
        )
    return Elasticities(found, "parameter")


def _slopes(system: System, columns: list[slice], value: float) -> Array:
    """The derivatives of R0 by the logarithm of each of these parameters; NaN at a kink."""
    slopes = np.full(len(columns), np.nan)
    block = max(1, 2**20 // (system.inputs(1).size or 1))
    for first in range(0, len(columns), block):
        some, result = columns[first : first + block], slopes[first : first + block]
        # A complex step differentiates a closed form to rounding.
        inputs = _scaled(system, some, np.array([1 + 1e-30j]))
        parts = closed_parts(system, *np.split(inputs, [len(system.params)], axis=1))
        if parts is not None:
            total = np.asarray(sum(parts.values()))
            result[:] = np.where(np.isfinite(total), total.imag * 1e30, np.nan)
        # The second, shorter step is for an R0 that bends sharply, or has a kink nearby.
        for step in (_STEP, _STEP / 100):
            if len(left := np.flatnonzero(np.isnan(result))):
                result[left] = _differences(system, [some[k] for k in left], value, step)
    return slopes


def _differences(system: System, columns: list[slice], value: float, step: float) -> Array:
    inputs = _scaled(system, columns, np.exp(step * np.array([-2, -1, 1, 2])))
    # A share of 1 steps past its range, where a rate may be just below 0.
    changes = r0_of_each(system, inputs, check_signs=False) - value
    far_down, down, up, far_up = changes.reshape(-1, 4).T
    slope = (8 * (up - down) - (far_up - far_down)) / (12 * step)
    kink = (4 * (up + down) - (far_up + far_down)) / (2 * step)
    slope[np.abs(slope) < 1e-10 * value] = 0.0
    return np.where(np.abs(kink) <= 1e-6 * np.maximum(value, np.abs(slope)), slope, np.nan)


def _scaled(system: System, columns: list[slice], factors: NDArray[Any]) -> NDArray[Any]:
    """The inputs with each parameter in turn multiplied by each factor, one a row."""
    inputs = system.inputs(len(columns) * len(factors)).astype(factors.dtype)
    for rows, where in zip(np.split(inputs, len(columns)), columns, strict=True):
        rows[:, where] *= factors[:, None]
    return inputs
