"""How one policy does in each of many draws."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, Named
from epicore._base.shares import wilson_interval
from epicore._base.tables import Table
from epicore._control.outcomes import Outcomes
from epicore._control.transcription import Transcription
from epicore._simulation.ensemble import Runs, whole_runs
from epicore._simulation.ivp import InitialValueProblem
from epicore._simulation.members import Variation

KINDS = ("limits", "budgets", "final")


class Reliability(Table):
    """One policy under many draws: `Solution.over`, or the result of `Solution.check`.

    The table has a row a draw: what was varied, the cost, and whether each constraint holds.

    Attributes
    ----------
    share : float
        Of the draws in which every constraint holds. A draw whose run fails holds none.
    interval : (float, float)
        Wilson's 95% interval for that share. It is sound only for draws that were not optimised.
    met : ndarray of bool, shape (draws,)
    limits, budgets, final : mappings
        By formula: the share of the draws in which it holds.
    cost : ndarray, shape (draws,)
        NaN where the run fails.
    runs : Runs
        Every draw at every step, computed on first use. Its `quantiles` and `plot` give the band.
    vary : mapping
    """

    __module__ = "epicore"

    def __init__(
        self,
        ivp: InitialValueProblem,
        u: Array,
        variation: Variation,
        transcription: Transcription,
        outcomes: Outcomes,
    ) -> None:
        self._ivp, self._u, self._variation = ivp, u, variation
        self.cost: Array = np.where(outcomes.negative, np.nan, outcomes.costs)
        self.met: NDArray[np.bool_] = outcomes.met
        self._held: dict[str, dict[str, NDArray[np.bool_]]] = {kind: {} for kind in KINDS}
        for (kind, formula), own in transcription.groups().items():
            if (table := self._held.get("limits" if kind == "starts" else kind)) is not None:
                held = (outcomes.excess[:, own] <= 1).all(axis=1) & ~np.isnan(self.cost)
                table[formula] = held & table.get(formula, True)
        for (kind, formula), names in transcription.families.items():
            if (table := self._held.get(kind)) is not None:
                self._held[kind] = {formula: np.all([table[n] for n in names], axis=0)} | table

    @property
    def share(self) -> float:
        return float(self.met.mean())

    @property
    def interval(self) -> tuple[float, float]:
        return wilson_interval(self.share, len(self))

    @property
    def limits(self) -> Mapping[str, float]:
        return self._shares("limits")

    @property
    def budgets(self) -> Mapping[str, float]:
        return self._shares("budgets")

    @property
    def final(self) -> Mapping[str, float]:
        return self._shares("final")

    def _shares(self, kind: str) -> Mapping[str, float]:
        return Named({formula: float(held.mean()) for formula, held in self._held[kind].items()})

    @cached_property
    def runs(self) -> Runs:
        return whole_runs(self._ivp, self._u, self._variation)

    @property
    def vary(self) -> Mapping[str, Array]:
        return self._variation.named()

    def __len__(self) -> int:
        return len(self.cost)

    def _columns(self) -> dict[str, Any]:
        held = {
            f"{kind}[{formula}]": met
            for kind, table in self._held.items()
            for formula, met in table.items()
        }
        return self._variation.table(self._ivp.model, 1, {"cost": self.cost, "met": self.met}, held)

    def __repr__(self) -> str:
        return (
            f"<Reliability over {len(self):,} draws: the constraints hold in {self.share:.1%}; "
            f"the mean cost is {np.mean(self.cost):.6g}>"
        )
