"""COVID-19 in n strains, with diabetes as a comorbidity."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from epicore._base.checks import NON_NEGATIVE, SHARE, Array, array
from epicore._base.errors import InputError
from epicore._model.closed_forms import ClosedForms
from epicore._model.description import Defaults, Description, Quantity
from epicore.models._builtin import BuiltIn, natural_deaths, numbered

MAX_STRAINS = 10_000
_RATE = "1/day"


class _ClosedForms(ClosedForms):
    def offspring(self, p: SimpleNamespace) -> dict[str, Any]:
        contacts = (1 - p.u1) * p.beta / (p.mu + p.phi.sum(axis=-1))
        I, C = _ill_per_exposed(p)
        strains = {
            name: contacts * I[..., j] for j, name in enumerate(self.description.burden[:-1])
        }
        return strains | {"C": contacts * C}

    def susceptibility(self, p: SimpleNamespace, x: Array) -> Any:
        return (x[..., 0] + x[..., 1]) / x.sum(axis=-1)

    def naive_susceptibility(self, p: SimpleNamespace) -> Any:
        return 1 / (1 + _immune_per_susceptible(p))

    def equilibria(self, p: SimpleNamespace, start: Array) -> list[Any]:
        I, C = _ill_per_exposed(p)
        immune = _immune_per_susceptible(p)

        def state(E: float, susceptible: float) -> Any:
            """The equilibrium in which E and S + D stand in this ratio."""
            force = E * (p.mu + p.phi.sum()) / susceptible
            leave_S = force + p.mu + p.lam + p.u2
            D = (p.lam * susceptible + p.gamma * C * E) / (leave_S + p.delta2)
            S, R = susceptible - D, recovered * E + immune * susceptible
            return np.array([S, D, E, *I * E, C * E, R]) * p.Omega / (leave_S * S - p.delta * R)

        recovered = p.gamma_strain @ I / (p.delta + p.mu)
        # At an endemic state, N / (S + D) equals the sum of the offspring.
        excess = sum(self.offspring(p).values()) - 1 - immune
        if excess <= 0:
            return [state(0, 1)]
        return [state(0, 1), state(excess, 1 + I.sum() + C + recovered)]


def _ill_per_exposed(p: SimpleNamespace) -> tuple[Any, Any]:
    """Each Ij, and C."""
    alpha, mu = np.asarray(p.alpha)[..., None], np.asarray(p.mu)[..., None]
    return (
        alpha * p.phi / (mu + p.mu_strain + p.gamma_strain),
        (1 - p.alpha) * p.phi.sum(axis=-1) / (p.mu + p.delta1 + p.gamma),
    )


def _immune_per_susceptible(p: SimpleNamespace) -> Any:
    return p.immunised * p.u2 / (p.delta + p.mu)


class MultiStrain(BuiltIn):
    """COVID-19 in n strains, with diabetes as a comorbidity (Casimir and others, 2026).

    Takes any parameter by name, and ``x0``; ``model.info`` describes them. The length of ``phi``
    is the number of strains.
    """

    name = "multi-strain"
    flows = ("infections", "deaths", "deaths_diabetic", "deaths_other")
    _states = {
        "S": "susceptible",
        "D": "susceptible and diabetic",
        "E": "exposed",
        "I[strain]": "infected with one strain",
        "C": "infected and diabetic",
        "R": "recovered",
    }
    _controls = {
        "u1": Quantity("confinement", "share of contacts avoided", SHARE),
        "u2": Quantity("vaccination", _RATE),
    }
    _parameters = {
        "Omega": (28.452, Quantity("births", "people/day")),
        "alpha": (0.3, Quantity("exposed people who are not diabetic", "share", SHARE)),
        "beta": (0.9, Quantity("transmission", _RATE)),
        "delta": (0.011, Quantity("loss of immunity", _RATE)),
        "mu": (4.252912e-5, Quantity("natural death", _RATE)),
        "gamma": (1 / 14, Quantity("recovery of infected diabetics", _RATE)),
        "delta1": (0.0144, Quantity("death of infected diabetics", _RATE)),
        "lam": (0.2, Quantity("onset of diabetes", _RATE)),
        "delta2": (0.05, Quantity("death from diabetes", _RATE)),
        "immunised": (0.0, Quantity("vaccinated people who enter R", "share", SHARE, assumed=True)),
        "phi[strain]": (
            (0.127, 0.327, 0.527),
            Quantity("onset of each strain", _RATE, assumed=True),
        ),
        "gamma_strain[strain]": (
            (1 / 30, 1 / 7, 1 / 4),
            Quantity("recovery from each strain", _RATE, assumed=True),
        ),
        "mu_strain[strain]": (6.83e-5, Quantity("death from each strain", _RATE)),
    }
    _derived = {
        "N": "S + D + E + sum(I) + C + R",
        "force": "(1 - u1) * beta * (sum(I) + C) / N",
    }
    _flows = {
        "births": (None, "S", "Omega"),
        "waning": ("R", "S", "delta * R"),
        "diabetes": ("S", "D", "lam * S"),
        "infections_S": ("S", "E", "force * S"),
        "infections_D": ("D", "E", "force * D"),
        "immunised_S": ("S", "R", "immunised * u2 * S"),
        "immunised_D": ("D", "R", "immunised * u2 * D"),
        "removed_S": ("S", None, "(1 - immunised) * u2 * S"),
        "removed_D": ("D", None, "(1 - immunised) * u2 * D"),
        "onsets": ("E", "I", "alpha * phi * E"),
        "onsets_C": ("E", "C", "(1 - alpha) * sum(phi) * E"),
        "recoveries": ("I", "R", "gamma_strain * I"),
        "recoveries_C": ("C", "D", "gamma * C"),
        "lost_to_diabetes": ("D", None, "delta2 * D"),
        "deaths_diabetic": ("C", None, "delta1 * C"),
        "deaths_other": ("I", None, "mu_strain * I"),
        **natural_deaths("SDEICR"),
        "infections": (None, None, "infections_S + infections_D"),
        "deaths": (None, None, "deaths_diabetic + sum(deaths_other)"),
    }
    _closed_forms = _ClosedForms

    @classmethod
    def _describe(cls, tables: Description, size: int) -> Description:
        ill = (*(f"I{label}" for label in numbered(size)), "C")
        return replace(
            tables,
            title="COVID-19 in n strains, with diabetes as a comorbidity",
            source=(
                'Casimir, Abibelaye and Somdouda (2026), "Modeling and optimal control of a '
                "multi-strain epidemic applied to COVID-19 with an underlying chronic disease "
                'condition"'
            ),
            groups={"strain": numbered(size)},
            infected=("E", *ill),
            burden=ill,
            reach={"u1": ("S", "D"), "u2": ("S", "D")},
            defaults=Defaults(
                x0={"S": 142.0, "D": 568.0, "E": 1.0, **dict.fromkeys(ill, 0.0), "R": 0.0},
                horizon=120.0,
                steps=480,
                running=dict.fromkeys(("S", "D", "E", *ill), 1.0),
                effort={"u1": 500.0, "u2": 500.0},
                assumed=("x0", "horizon", "running", "terminal", "effort"),
            ),
        )

    def _size(self, values: dict[str, Any]) -> int:
        phi = array(values["phi"], "phi", NON_NEGATIVE)
        if phi.ndim != 1 or not 1 <= len(phi) <= MAX_STRAINS:
            raise InputError(
                f"phi must be a list with one rate for each strain, from 1 to the limit of "
                f"{MAX_STRAINS:,} strains, not have shape {phi.shape}"
            )
        return len(phi)

    def published_r0(self) -> float:
        """The paper's formula (3.8): the largest, over strains, of a square root.

        It is not the threshold for growth, since the strains share E and so add up; `epicore.r0`
        is. It is here for comparison with the paper.
        """
        forms = _ClosedForms(self._dynamics.description)
        p = forms.symbols(self._dynamics.params, np.zeros(2))
        with np.errstate(all="ignore"):
            *strains, diabetic = forms.offspring(p).values()
        value = float(np.sqrt(diabetic + np.max(strains)))
        if not np.isfinite(value):
            raise InputError("formula (3.8) has no value: nobody leaves an infected state")
        return value
