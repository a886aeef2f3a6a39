"""Diabetes and lifestyle, by age group."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from epicore._base.checks import POSITIVE, SHARE, whole
from epicore._model.model import Defaults, Quantity
from epicore.models._builtin import BuiltIn

MAX_GROUPS = 1000
_RATE = "1/month"
_START = {"P": 6.66e6, "E": 1e7, "D": 10.2e6, "C": 5.5e6}


def _assumed(meaning: str, unit: str = _RATE) -> Quantity:
    return Quantity(meaning, unit, assumed=True)


class DiabetesLifestyle(BuiltIn):
    """Diabetes and lifestyle by age group (Kouidere, Khajji, Balatif and Rachik, 2021).

    The equations are reconstructed from the paper's prose, and every rate is assumed.

    Takes any parameter by name, and ``x0``; ``model.info`` describes them. With ``groups=K`` a rate
    is one number or K of them, and ``alpha[k][j]`` is the influence of group j on group k.
    """

    name = "diabetes-lifestyle"
    flows = ("complications", "deaths")
    time_unit = "month"
    _title = "Diabetes and lifestyle, by age group (reconstructed)"
    _source = "Kouidere, Khajji, Balatif and Rachik (2021), doi 10.1007/s12190-020-01474-w"
    _caveat = (
        "Reconstructed: the available text has lost its equations and tables, so the equations "
        "follow its prose and every rate is assumed."
    )
    _meanings = {
        "P": "pre-diabetic, by inheritance",
        "E": "pre-diabetic, by lifestyle",
        "D": "diabetic, without complications",
        "C": "diabetic, with complications",
    }
    _controls = {
        "u": Quantity("treatment of complications", _RATE),
        "v": Quantity("awareness among diabetics", "share of influence avoided", SHARE),
        "w": Quantity("awareness among pre-diabetics", "share of onsets avoided", SHARE),
    }
    _parameters = {
        "groups": (1, Quantity("age groups", "count", (1, MAX_GROUPS), assumed=True)),
        "I1": (None, _assumed("entry into P, by default 2e6 / groups", "people/month")),
        "I2": (None, _assumed("entry into E, by default 2e6 / groups", "people/month")),
        "mu": (0.02, _assumed("natural death")),
        "beta1": (0.2, _assumed("onset of diabetes in P")),
        "beta2": (0.08, _assumed("onset of complications in D")),
        "beta3": (0.01, _assumed("onset of complications in P")),
        "gamma": (0.06, _assumed("onset of diabetes in E")),
        "delta": (0.001, _assumed("death from complications")),
        "alpha": (0.8, _assumed("complications from the lifestyle of others")),
        "N": (None, Quantity("constant population, by default the sum of x0", "people", POSITIVE)),
    }
    _sizing = ("groups",)
    _ranks = dict.fromkeys(("I1", "I2", "mu", "beta1", "beta2", "beta3", "gamma", "delta"), 1) | {
        "alpha": 2
    }
    _population = "N"

    def __init__(self, /, *, x0: Any = None, **params: Any) -> None:
        super().__init__(x0=x0, **params)
        E, D, C = map(self._by_group, "EDC")
        weights = dict.fromkeys(C, 1.0) | dict.fromkeys(D, -1.0)
        effort = dict.fromkeys(self.controls, 100.0)
        vars(self).update(
            _defaults=Defaults(120.0, 480, weights, weights, effort, ("running", "terminal")),
            _burden=C,
            _reach={"u": C, "v": D, "w": E},
        )

    def _by_group(self, state: str) -> tuple[str, ...]:
        if self._parts == 1:
            return (state,)
        return tuple(f"{state}{k + 1}" for k in range(self._parts))

    def _count_parts(self, values: dict[str, Any]) -> int:
        values["groups"] = groups = whole(values["groups"], "groups", 1, MAX_GROUPS)
        return groups

    def _usual_start(self) -> dict[str, float]:
        return {
            name: total / self._parts
            for state, total in _START.items()
            for name in self._by_group(state)
        }

    def _dependent_defaults(self, start: Mapping[str, float]) -> dict[str, float]:
        return super()._dependent_defaults(start) | dict.fromkeys(("I1", "I2"), 2e6 / self._parts)

    def _equilibria(self, p: SimpleNamespace) -> list[Any]:
        onset = p.gamma * (1 - p.w)
        P, E = p.I1 / (p.mu + p.beta1 + p.beta3), p.I2 / (p.mu + onset)
        worsening = p.beta2 + (1 - p.v) * (p.alpha @ E) / p.N
        into_D, into_C = p.beta1 * P + onset * E, p.beta3 * P
        leave_C = p.mu + p.delta + p.u
        D = (leave_C * into_D + p.u * into_C) / (p.mu * leave_C + worsening * (p.mu + p.delta))
        return [np.concatenate([P, E, D, (into_C + worsening * D) / leave_C])]
