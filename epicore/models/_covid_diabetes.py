"""COVID-19 among people with diabetes."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from epicore._base.checks import SHARE, Array
from epicore._model.closed_forms import ClosedForms
from epicore._model.description import Defaults, Description, Quantity
from epicore.models._builtin import BuiltIn, natural_deaths

_RATE = "1/day"


class _ClosedForms(ClosedForms):
    def offspring(self, p: SimpleNamespace) -> dict[str, Any]:
        contacts = (1 - p.u) / (p.lam + p.alpha1 + p.alpha2 + p.mu + p.v + p.w)
        return {"Dc": contacts * p.beta1, "Dcp": contacts * p.beta2 * _severe_per_mild(p)}

    def susceptibility(self, p: SimpleNamespace, x: Array) -> Any:
        return x[..., 0] / x.sum(axis=-1)

    def naive_susceptibility(self, p: SimpleNamespace) -> Any:
        return 1.0

    def equilibria(self, p: SimpleNamespace, start: Array) -> list[Any]:
        disease_free = [p.recruitment / p.mu, 0, 0, 0, 0]
        r0 = sum(self.offspring(p).values())
        if r0 <= 1:
            return [disease_free]
        # For each mild case; D / N = 1 / R0 gives D, and the balance of N gives the scale.
        Dcp = _severe_per_mild(p)
        H = (p.lam + p.v + p.w + (p.alpha3 + p.w) * Dcp) / (p.alpha4 + p.delta + p.mu)
        R = (p.alpha1 + p.alpha4 * H) / (p.sigma + p.mu)
        shape = np.array([(1 + Dcp + H + R) / (r0 - 1), 1, Dcp, H, R])
        return [disease_free, shape * p.recruitment / (p.mu * shape.sum() + p.delta * H)]


def _severe_per_mild(p: SimpleNamespace) -> Any:
    return p.alpha2 / (p.mu + p.alpha3 + p.w)


class CovidDiabetes(BuiltIn):
    """COVID-19 among people with diabetes (Imken, Idrissi Fatmi and Elamari, 2023).

    Takes any parameter by name, and ``x0``; ``model.info`` describes them.
    """

    name = "covid-diabetes"
    flows = ("infections", "deaths")
    _states = {
        "D": "susceptible",
        "Dc": "mild infection",
        "Dcp": "severe infection",
        "H": "in hospital",
        "R": "recovered",
    }
    _controls = {
        "u": Quantity("awareness", "share of contacts avoided", SHARE),
        "v": Quantity("early diagnosis", _RATE),
        "w": Quantity("glycaemic control with follow-up", _RATE),
    }
    _parameters = {
        "recruitment": (10.0, Quantity("new people with diabetes", "people/day")),
        "mu": (0.04, Quantity("natural death", _RATE)),
        "beta1": (0.28, Quantity("transmission from mild cases", _RATE)),
        "beta2": (0.2, Quantity("transmission from severe cases", _RATE)),
        "alpha1": (0.2, Quantity("recovery of mild cases", _RATE)),
        "alpha2": (0.66, Quantity("progression from mild to severe", _RATE)),
        "alpha3": (0.04, Quantity("admission of severe cases", _RATE)),
        "alpha4": (0.07, Quantity("recovery in hospital", _RATE)),
        "delta": (0.123, Quantity("death in hospital", _RATE)),
        "sigma": (0.1, Quantity("loss of immunity", _RATE)),
        "lam": (0.001, Quantity("admission of mild cases", _RATE)),
    }
    _derived = {"N": "D + Dc + Dcp + H + R"}
    _flows = {
        "recruited": (None, "D", "recruitment"),
        "infections": ("D", "Dc", "(1 - u) * D * (beta1 * Dc + beta2 * Dcp) / N"),
        "worsening": ("Dc", "Dcp", "alpha2 * Dc"),
        "mild_admissions": ("Dc", "H", "(lam + v + w) * Dc"),
        "severe_admissions": ("Dcp", "H", "(alpha3 + w) * Dcp"),
        "recoveries": ("Dc", "R", "alpha1 * Dc"),
        "discharges": ("H", "R", "alpha4 * H"),
        "deaths": ("H", None, "delta * H"),
        "waning": ("R", "D", "sigma * R"),
        **natural_deaths(_states),
    }
    _closed_forms = _ClosedForms

    @classmethod
    def _describe(cls, tables: Description, size: int) -> Description:
        return replace(
            tables,
            title="COVID-19 among people with diabetes",
            source="Imken, Idrissi Fatmi and Elamari (2023), doi 10.28919/cmbn/8264",
            infected=("Dc", "Dcp"),
            burden=("Dc", "Dcp"),
            reach={"u": ("D",), "v": ("Dc",), "w": ("Dc", "Dcp")},
            defaults=Defaults(
                x0={"D": 25.0, "Dc": 11.0, "Dcp": 14.0, "H": 23.0, "R": 21.0},
                horizon=65.0,
                steps=260,
                running={"Dc": 1.0, "Dcp": 1.0},
                terminal={"Dc": 1.0, "Dcp": 1.0},
                effort={"u": 100.0, "v": 100.0, "w": 100.0},
                assumed=("effort",),
            ),
        )
