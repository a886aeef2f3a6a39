"""COVID-19 in three forms of severity, DR Congo."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from epicore._base.checks import SHARE, Array
from epicore._model.closed_forms import ClosedForms
from epicore._model.description import Defaults, Description, Quantity
from epicore.models._builtin import BuiltIn, natural_deaths, numbered

_RATE = "1/day"
_ONE_PERSON = 1.25e-8  # in 80 million
_FORMS = {"i1": "benign form", "i2": "respiratory form", "i3": "critical form"}


class _ClosedForms(ClosedForms):
    def offspring(self, p: SimpleNamespace) -> dict[str, Any]:
        contacts = p.beta * (1 - p.xi1) / (p.mu + p.rho.sum(axis=-1))
        ill = _ill_per_exposed(p)
        return {name: contacts * ill[..., k] for k, name in enumerate(self.description.burden)}

    def susceptibility(self, p: SimpleNamespace, x: Array) -> Any:
        return x[..., 0]

    def naive_susceptibility(self, p: SimpleNamespace) -> Any:
        return p.a / p.mu

    def equilibria(self, p: SimpleNamespace, start: Array) -> list[Any]:
        s, d = self.naive_susceptibility(p), start[-1]
        disease_free = [s, 0, 0, 0, 0, 0, d]
        r0 = s * sum(self.offspring(p).values())
        if r0 <= 1:
            return [disease_free]
        e = p.a * (1 - 1 / r0) / (p.mu + p.rho.sum())
        ill = e * _ill_per_exposed(p)
        return [disease_free, [s / r0, e, *ill, _cure(p) @ ill / p.mu, d]]


def _cure(p: SimpleNamespace) -> Any:
    return p.gamma + p.gamma_star * np.asarray(p.xi2)[..., None]


def _ill_per_exposed(p: SimpleNamespace) -> Any:
    return p.rho / (np.asarray(p.mu)[..., None] + _cure(p) + p.death)


class SeverityCovid(BuiltIn):
    """COVID-19 in three forms of severity, DR Congo (Ndondo and others, 2021).

    Takes any parameter by name, and ``x0``; ``model.info`` describes them. Vectors have an entry
    for the benign, the respiratory and the critical form.
    """

    name = "severity-covid"
    flows = ("infections", "deaths")
    _states = {
        "s": "susceptible",
        "e": "exposed",
        "i[form]": "ill",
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
        "rho[form]": ((0.575, 0.377, 0.048), Quantity("onset of each form", _RATE)),
        "gamma[form]": ((0.025, 0.0125, 0.00625), Quantity("recovery from each form", _RATE)),
        "death[form]": ((1e-4, 5e-4, 0.2), Quantity("death from each form", _RATE)),
        "gamma_star[form]": (
            (0.1, 0.1, 0.1),
            Quantity("recovery added by treatment", _RATE, assumed=True),
        ),
    }
    _flows = {
        "births": (None, "s", "a"),
        "infections": ("s", "e", "beta * (1 - xi1) * s * sum(i)"),
        "onsets": ("e", "i", "rho * e"),
        "recoveries": ("i", "r", "(gamma + gamma_star * xi2) * i"),
        "deaths": ("i", "d", "death * i"),
        **natural_deaths("seir"),
    }
    _closed_forms = _ClosedForms

    def _size(self, values: dict[str, Any]) -> int:
        return len(_FORMS)

    @classmethod
    def _describe(cls, tables: Description, size: int) -> Description:
        ill = tuple(_FORMS)
        seeds = dict.fromkeys(ill, _ONE_PERSON)
        return replace(
            tables,
            title="COVID-19 in three forms of severity, DR Congo",
            source=(
                "Ndondo, Kasereka, Bisuta, Kyamakya, Doungmo and Ngoie (2021), "
                "doi 10.1016/j.rinp.2021.104096"
            ),
            state_unit="share of the starting population",
            groups={"form": numbered(size)},
            entry_meanings=_FORMS,
            infected=("e", *ill),
            burden=ill,
            reach={"xi1": ("s",), "xi2": ill},
            defaults=Defaults(
                x0={"s": 1 - 3 * _ONE_PERSON, "e": 0.0, **seeds, "r": 0.0, "d": 0.0},
                horizon=365.0,
                steps=730,
                running={"i1": 1.0, "i2": 2.0, "i3": 10.0},
                effort={"xi1": 1.0, "xi2": 1.0},
                assumed=("horizon", "running", "terminal", "effort"),
            ),
        )
