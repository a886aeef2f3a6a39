"""COVID-19 in n strains, with diabetes as a comorbidity."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from epicore._base.checks import NON_NEGATIVE, SHARE, Array, array
from epicore._base.errors import InputError
from epicore._model.model import Defaults, Quantity
from epicore.models._builtin import BuiltIn

MAX_STRAINS = 10_000
_RATE = "1/day"


class MultiStrain(BuiltIn):
    """COVID-19 in n strains, with diabetes as a comorbidity (Casimir and others, 2026).

    Takes any parameter by name, and ``x0``; ``model.info`` describes them. The length of ``phi``
    is the number of strains.
    """

    name = "multi-strain"
    flows = ("infections", "deaths", "deaths_diabetic", "deaths_other")
    _title = "COVID-19 in n strains, with diabetes as a comorbidity"
    _source = (
        'Casimir, Abibelaye and Somdouda (2026), "Modeling and optimal control of a multi-strain '
        'epidemic applied to COVID-19 with an underlying chronic disease condition"'
    )
    _meanings = {
        "S": "susceptible",
        "D": "susceptible and diabetic",
        "E": "exposed",
        "I": "infected with one strain",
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
        "phi": ((0.127, 0.327, 0.527), Quantity("onset of each strain", _RATE, assumed=True)),
        "gamma_strain": (
            (1 / 30, 1 / 7, 1 / 4),
            Quantity("recovery from each strain", _RATE, assumed=True),
        ),
        "mu_strain": (6.83e-5, Quantity("death from each strain", _RATE)),
    }
    _ranks = dict.fromkeys(("phi", "gamma_strain", "mu_strain"), 1)
    _reach = {"u1": ("S", "D"), "u2": ("S", "D")}

    def __init__(self, /, *, x0: Any = None, **params: Any) -> None:
        super().__init__(x0=x0, **params)
        vars(self).update(
            _defaults=Defaults(
                horizon=120.0,
                steps=480,
                running=dict.fromkeys(self.states[:-1], 1.0),
                effort={"u1": 500.0, "u2": 500.0},
                assumed=("x0", "horizon", "running", "terminal", "effort"),
            ),
            _infected=self.states[2:-1],
            _burden=self.states[3:-1],
        )

    def _count_parts(self, values: dict[str, Any]) -> int:
        phi = array(values["phi"], "phi", NON_NEGATIVE)
        if phi.ndim != 1 or not 1 <= len(phi) <= MAX_STRAINS:
            raise InputError(
                f"phi must be a list with one rate for each strain, from 1 to the limit of "
                f"{MAX_STRAINS:,} strains, not have shape {phi.shape}"
            )
        return len(phi)

    def _usual_start(self) -> dict[str, float]:
        strains = {f"I{j + 1}": 0.0 for j in range(self._parts)}
        return {"S": 142.0, "D": 568.0, "E": 1.0, **strains, "C": 0.0, "R": 0.0}

    def published_r0(self) -> float:
        """The paper's formula (3.8): the largest, over strains, of a square root.

        It is not the threshold for growth, since the strains share E and so add up; `epicore.r0`
        is. It is here for comparison with the paper.
        """
        with np.errstate(all="ignore"):
            *strains, diabetic = self._offspring(self._symbols(self._packed, np.zeros(2))).values()
        value = float(np.sqrt(diabetic + np.max(strains)))
        if not np.isfinite(value):
            raise InputError("formula (3.8) has no value: nobody leaves an infected state")
        return value

    def _offspring(self, p: SimpleNamespace) -> dict[str, Any]:
        contacts = (1 - p.u1) * p.beta / (p.mu + p.phi.sum(axis=-1))
        I, C = _ill_per_exposed(p)
        strains = {name: contacts * I[..., j] for j, name in enumerate(self._burden[:-1])}
        return strains | {"C": contacts * C}

    def _susceptibility(self, p: SimpleNamespace, x: Array) -> Any:
        return (x[..., 0] + x[..., 1]) / x.sum(axis=-1)

    def _naive_susceptibility(self, p: SimpleNamespace) -> Any:
        return 1 / (1 + _immune_per_susceptible(p))

    def _equilibria(self, p: SimpleNamespace) -> list[Any]:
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
        excess = sum(self._offspring(p).values()) - 1 - immune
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
