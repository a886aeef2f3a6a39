"""COVID-19 in Morocco, a daily map."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from epicore._base.checks import POSITIVE, SHARE, Array
from epicore._base.errors import InputError
from epicore._formulas.parser import sum_of_names
from epicore._model.closed_forms import ClosedForms
from epicore._model.description import Defaults, Description, Quantity
from epicore.models._builtin import BuiltIn, natural_deaths

_RATE = "1/day"


class _ClosedForms(ClosedForms):
    def offspring(self, p: SimpleNamespace) -> dict[str, Any]:
        leave_Iw, leave_I = _leaving(p)
        contacts = (1 - p.v) / leave_Iw
        return {"Iw": contacts * p.beta1, "I": contacts * p.beta2 * p.alpha1 / leave_I}

    def susceptibility(self, p: SimpleNamespace, x: Array) -> Any:
        return x[..., 0] / p.N

    def naive_susceptibility(self, p: SimpleNamespace) -> Any:
        return p.Lambda1 / (p.mu * p.N)

    def require_r0(self, p: SimpleNamespace) -> None:
        sources = {"Lambda2": p.Lambda2, "Lambda3": p.Lambda3, "alpha3": p.alpha3 * (1 - p.u)}
        if names := [name for name, rate in sources.items() if np.count_nonzero(rate)]:
            raise InputError(
                f"{self.description.name} has no R0 here: imported cases and infection from "
                f"surfaces leave no disease-free state; R0 exists only with "
                f"{' = '.join(names)} = 0"
            )

    def equilibria(self, p: SimpleNamespace, start: Array) -> list[Any]:
        leave_Iw, leave_I = _leaving(p)
        # The force of infection is base + slope Iw, which makes the balance of Iw a quadratic.
        base = p.alpha3 * (1 - p.u) + (1 - p.v) * p.beta2 * p.Lambda3 / (leave_I * p.N)
        slope = leave_Iw * sum(self.offspring(p).values()) / p.N
        a = leave_Iw * slope
        b = leave_Iw * (p.mu + base) - slope * (p.Lambda1 + p.Lambda2)
        c = -p.Lambda2 * (p.mu + base) - p.Lambda1 * base
        root = np.sqrt(b * b - 4 * a * c)
        largest = -2 * c / (b + root) if b > 0 else (root - b) / (2 * a)
        found = []
        for Iw in (0.0, largest) if c == 0 and largest > 0 else (largest,):
            I = (p.Lambda3 + p.alpha1 * Iw) / leave_I
            C = p.alpha2 * I / (p.mu + p.delta + p.gamma3 + p.w)
            R = (p.gamma1 * Iw + p.gamma2 * I + p.gamma3 * C + p.w * (Iw + I + C)) / p.mu
            found.append([p.Lambda1 / (p.mu + base + slope * Iw), Iw, I, C, R])
        return found


def _leaving(p: SimpleNamespace) -> tuple[Any, Any]:
    """The shares of Iw and of I that leave in a day."""
    return p.mu + p.alpha1 + p.gamma1 + p.w, p.mu + p.alpha2 + p.gamma2 + p.w


class MoroccoCovid(BuiltIn):
    """COVID-19 in Morocco, a daily map (Kada, Labzai, Balatif, Rachik and Labriji, 2020).

    Takes any parameter by name, and ``x0``; ``model.info`` describes them.
    """

    name = "morocco-covid"
    flows = ("infections", "deaths")
    discrete = True
    _states = {
        "S": "susceptible",
        "Iw": "infected, without symptoms",
        "I": "infected, with symptoms",
        "C": "with complications",
        "R": "recovered",
    }
    _controls = {
        "u": Quantity("hygiene", "share of surface infection avoided", SHARE),
        "v": Quantity("masks", "share of contacts avoided", SHARE),
        "w": Quantity("treatment", "share treated a day", SHARE),
    }
    _parameters = {
        "Lambda1": (2e6, Quantity("new susceptible people", "people/day")),
        "Lambda2": (2000.0, Quantity("imported cases without symptoms", "people/day")),
        "Lambda3": (500.0, Quantity("imported cases with symptoms", "people/day")),
        "mu": (0.02, Quantity("natural death", _RATE)),
        "delta": (0.035, Quantity("death from complications", _RATE)),
        "alpha1": (0.8, Quantity("onset of symptoms", _RATE)),
        "alpha2": (0.4, Quantity("onset of complications", _RATE)),
        "alpha3": (0.05, Quantity("infection from surfaces", _RATE)),
        "beta1": (0.2, Quantity("transmission from cases without symptoms", _RATE)),
        "beta2": (0.1, Quantity("transmission from cases with symptoms", _RATE)),
        "gamma1": (0.4, Quantity("recovery without symptoms", _RATE)),
        "gamma2": (0.3, Quantity("recovery with symptoms", _RATE)),
        "gamma3": (0.2, Quantity("recovery from complications", _RATE)),
        "N": (None, Quantity("constant population, by default the sum of x0", "people", POSITIVE)),
    }
    _flows = {
        "births": (None, "S", "Lambda1"),
        "silent_imports": (None, "Iw", "Lambda2"),
        "imports": (None, "I", "Lambda3"),
        "infections": (
            "S",
            "Iw",
            "alpha3 * (1 - u) * S + (1 - v) * S * (beta1 * Iw + beta2 * I) / N",
        ),
        "onsets": ("Iw", "I", "alpha1 * Iw"),
        "worsening": ("I", "C", "alpha2 * I"),
        "recoveries_Iw": ("Iw", "R", "(gamma1 + w) * Iw"),
        "recoveries_I": ("I", "R", "(gamma2 + w) * I"),
        "recoveries_C": ("C", "R", "(gamma3 + w) * C"),
        "deaths": ("C", None, "delta * C"),
        **natural_deaths(_states),
    }
    _closed_forms = _ClosedForms

    @classmethod
    def _describe(cls, tables: Description, size: int) -> Description:
        ill = ("Iw", "I", "C")
        return replace(
            tables,
            title="COVID-19 in Morocco, a discrete map",
            source="Kada, Labzai, Balatif, Rachik and Labriji (2020), doi 10.28919/jmcs/4817",
            caveat=(
                "The map can make populations negative, so x >= 0 constrains every problem on it."
            ),
            population="N",
            infected=ill,
            new_infections={"Iw": sum_of_names(["infections"], "new infections")},
            burden=ill,
            reach={"u": ("S",), "v": ("S",), "w": ill},
            defaults=Defaults(
                x0={"S": 37e6, "Iw": 100.0, "I": 50.0, "C": 0.0, "R": 0.0},
                horizon=100.0,
                steps=100,
                running=dict.fromkeys(ill, 1.0),
                terminal=dict.fromkeys(ill, 1.0),
                effort={"u": 1e7, "v": 1e7, "w": 1e7},
                assumed=("horizon", "running", "terminal", "effort"),
            ),
        )
