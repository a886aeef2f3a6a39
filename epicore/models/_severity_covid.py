"""COVID-19 in three forms of severity, DR Congo."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from epicore._base.checks import SHARE, Array
from epicore._model.model import Defaults, Quantity
from epicore.models._builtin import BuiltIn

_RATE = "1/day"
_ONE_PERSON = 1.25e-8  # in 80 million


class SeverityCovid(BuiltIn):
    """COVID-19 in three forms of severity, DR Congo (Ndondo and others, 2021).

    Takes any parameter by name, and ``x0``; ``model.info`` describes them. Vectors have an entry
    for the benign, the respiratory and the critical form.
    """

    name = "severity-covid"
    flows = ("infections", "deaths")
    _title = "COVID-19 in three forms of severity, DR Congo"
    _source = (
        "Ndondo, Kasereka, Bisuta, Kyamakya, Doungmo and Ngoie (2021), "
        "doi 10.1016/j.rinp.2021.104096"
    )
    _state_unit = "share of the starting population"
    _meanings = {
        "s": "susceptible",
        "e": "exposed",
        "i1": "benign form",
        "i2": "respiratory form",
        "i3": "critical form",
        "r": "recovered",
        "d": "cumulative deaths",
    }
    _controls = {
        "xi1": Quantity("contact reduction", "share of contacts avoided", SHARE),
        "xi2": Quantity("treatment", "share of cases treated", SHARE),
    }
    _parameters = {
        "a": (0.008, Quantity("births", "share/day")),
        "beta": (0.3, Quantity("transmission", _RATE)),
        "mu": (0.0192, Quantity("natural death", _RATE)),
        "rho": ((0.575, 0.377, 0.048), Quantity("onset of each form", _RATE)),
        "gamma": ((0.025, 0.0125, 0.00625), Quantity("recovery from each form", _RATE)),
        "death": ((1e-4, 5e-4, 0.2), Quantity("death from each form", _RATE)),
        "gamma_star": (
            (0.1, 0.1, 0.1),
            Quantity("recovery added by treatment", _RATE, assumed=True),
        ),
    }
    _ranks = dict.fromkeys(("rho", "gamma", "death", "gamma_star"), 1)
    _defaults = Defaults(
        horizon=365.0,
        steps=730,
        running={"i1": 1.0, "i2": 2.0, "i3": 10.0},
        effort={"xi1": 1.0, "xi2": 1.0},
        assumed=("horizon", "running", "terminal", "effort"),
    )
    _infected = ("e", "i1", "i2", "i3")
    _burden = ("i1", "i2", "i3")
    _reach = {"xi1": ("s",), "xi2": ("i1", "i2", "i3")}

    def _count_parts(self, values: dict[str, Any]) -> int:
        return 3

    def _usual_start(self) -> dict[str, float]:
        infected = dict.fromkeys(self._burden, _ONE_PERSON)
        return {"s": 1 - 3 * _ONE_PERSON, "e": 0.0, **infected, "r": 0.0, "d": 0.0}

    def _offspring(self, p: SimpleNamespace) -> dict[str, Any]:
        contacts = p.beta * (1 - p.xi1) / (p.mu + p.rho.sum(axis=-1))
        ill = _ill_per_exposed(p)
        return {name: contacts * ill[..., k] for k, name in enumerate(self._burden)}

    def _susceptibility(self, p: SimpleNamespace, x: Array) -> Any:
        return x[..., 0]

    def _naive_susceptibility(self, p: SimpleNamespace) -> Any:
        return p.a / p.mu

    def _equilibria(self, p: SimpleNamespace) -> list[Any]:
        s, d = self._naive_susceptibility(p), self.x0["d"]
        disease_free = [s, 0, 0, 0, 0, 0, d]
        r0 = s * sum(self._offspring(p).values())
        if r0 <= 1:
            return [disease_free]
        e = p.a * (1 - 1 / r0) / (p.mu + p.rho.sum())
        ill = e * _ill_per_exposed(p)
        return [disease_free, [s / r0, e, *ill, _cure(p) @ ill / p.mu, d]]


def _cure(p: SimpleNamespace) -> Any:
    return p.gamma + p.gamma_star * np.asarray(p.xi2)[..., None]


def _ill_per_exposed(p: SimpleNamespace) -> Any:
    return p.rho / (np.asarray(p.mu)[..., None] + _cure(p) + p.death)
