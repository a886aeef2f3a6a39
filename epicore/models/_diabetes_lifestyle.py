"""Diabetes and lifestyle, by age group."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from epicore._base.checks import POSITIVE, SHARE, Array, whole
from epicore._model.closed_forms import ClosedForms
from epicore._model.description import Defaults, Description, Quantity
from epicore.models._builtin import BuiltIn, natural_deaths, numbered

MAX_GROUPS = 1000
_RATE = "1/month"
_START = {"P": 6.66e6, "E": 1e7, "D": 10.2e6, "C": 5.5e6}


def _assumed(meaning: str, unit: str = _RATE) -> Quantity:
    return Quantity(meaning, unit, assumed=True)


class _ClosedForms(ClosedForms):
    def equilibria(self, p: SimpleNamespace, start: Array) -> list[Any]:
        onset = p.gamma * (1 - p.w)
        P, E = p.I1 / (p.mu + p.beta1 + p.beta3), p.I2 / (p.mu + onset)
        worsening = p.beta2 + (1 - p.v) * (p.alpha @ E) / p.N
        into_D, into_C = p.beta1 * P + onset * E, p.beta3 * P
        leave_C = p.mu + p.delta + p.u
        D = (leave_C * into_D + p.u * into_C) / (p.mu * leave_C + worsening * (p.mu + p.delta))
        return [np.concatenate([P, E, D, (into_C + worsening * D) / leave_C])]


class DiabetesLifestyle(BuiltIn):
    """Diabetes and lifestyle by age group (Kouidere, Khajji, Balatif and Rachik, 2021).

    The equations are reconstructed from the paper's prose, and every rate is assumed.

    Takes any parameter by name, and ``x0``; ``model.info`` describes them. With ``groups=K`` a rate
    is one number or K of them, and ``alpha[k][j]`` is the influence of group j on group k.
    """

    name = "diabetes-lifestyle"
    flows = ("complications", "deaths")
    time_unit = "month"
    _states = {
        "P[age]": "pre-diabetic, by inheritance",
        "E[age]": "pre-diabetic, by lifestyle",
        "D[age]": "diabetic, without complications",
        "C[age]": "diabetic, with complications",
    }
    _controls = {
        "u": Quantity("treatment of complications", _RATE),
        "v": Quantity("awareness among diabetics", "share of influence avoided", SHARE),
        "w": Quantity("awareness among pre-diabetics", "share of onsets avoided", SHARE),
    }
    _parameters = {
        "groups": (1, Quantity("age groups", "count", (1, MAX_GROUPS), assumed=True)),
        "I1[age]": (None, _assumed("entry into P, by default 2e6 / groups", "people/month")),
        "I2[age]": (None, _assumed("entry into E, by default 2e6 / groups", "people/month")),
        "mu[age]": (0.02, _assumed("natural death")),
        "beta1[age]": (0.2, _assumed("onset of diabetes in P")),
        "beta2[age]": (0.08, _assumed("onset of complications in D")),
        "beta3[age]": (0.01, _assumed("onset of complications in P")),
        "gamma[age]": (0.06, _assumed("onset of diabetes in E")),
        "delta[age]": (0.001, _assumed("death from complications")),
        "alpha[age, age]": (0.8, _assumed("complications from the lifestyle of others")),
        "N": (None, Quantity("constant population, by default the sum of x0", "people", POSITIVE)),
    }
    _flows = {
        "entries_P": (None, "P", "I1"),
        "entries_E": (None, "E", "I2"),
        "onsets_P": ("P", "D", "beta1 * P"),
        "onsets_E": ("E", "D", "gamma * (1 - w) * E"),
        "complications_P": ("P", "C", "beta3 * P"),
        "complications_D": ("D", "C", "beta2 * D + (1 - v) * D * (alpha @ E) / N"),
        "treated": ("C", "D", "u * C"),
        "deaths": ("C", None, "delta * C"),
        **natural_deaths(_START),
        "complications": (None, None, "sum(complications_P + complications_D)"),
    }
    _closed_forms = _ClosedForms

    @classmethod
    def _describe(cls, tables: Description, size: int) -> Description:
        labels = numbered(size) if size > 1 else ("",)
        names = {state: tuple(state + label for label in labels) for state in _START}
        weights = dict.fromkeys(names["C"], 1.0) | dict.fromkeys(names["D"], -1.0)
        return replace(
            tables,
            title="Diabetes and lifestyle, by age group (reconstructed)",
            source="Kouidere, Khajji, Balatif and Rachik (2021), doi 10.1007/s12190-020-01474-w",
            caveat=(
                "Reconstructed: the available text has lost its equations and tables, so the "
                "equations follow its prose and every rate is assumed."
            ),
            groups={"age": labels},
            sizing=("groups",),
            population="N",
            burden=names["C"],
            reach={"u": names["C"], "v": names["D"], "w": names["E"]},
            defaults=Defaults(
                x0={name: total / size for state, total in _START.items() for name in names[state]},
                horizon=120.0,
                steps=480,
                running=weights,
                terminal=weights,
                effort=dict.fromkeys(cls.controls, 100.0),
                assumed=("running", "terminal"),
            ),
        )

    def _size(self, values: dict[str, Any]) -> int:
        values["groups"] = groups = whole(values["groups"], "groups", 1, MAX_GROUPS)
        return groups

    def _default_by_size(self, name: str, size: int) -> float:
        return 2e6 / size
