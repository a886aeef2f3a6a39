"""COVID-19 among people with diabetes."""

from epicore._checks import SHARE
from epicore._model import Defaults, Quantity
from epicore.models._builtin import BuiltIn

_RATE = "1/day"


class CovidDiabetes(BuiltIn):
    """COVID-19 among people with diabetes (Imken, Idrissi Fatmi and Elamari, 2023).

    Takes any parameter by name, and ``x0``; ``model.info`` describes them.
    """

    name = "covid-diabetes"
    flows = ("infections", "deaths")
    _title = "COVID-19 among people with diabetes"
    _source = "Imken, Idrissi Fatmi and Elamari (2023), doi 10.28919/cmbn/8264"
    _meanings = {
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
    _defaults = Defaults(
        horizon=65.0,
        steps=260,
        running={"Dc": 1.0, "Dcp": 1.0},
        terminal={"Dc": 1.0, "Dcp": 1.0},
        effort={"u": 100.0, "v": 100.0, "w": 100.0},
        assumed=("effort",),
    )
    _infected = _burden = ("Dc", "Dcp")
    _reach = {"u": ("D",), "v": ("Dc",), "w": ("Dc", "Dcp")}

    def _usual_start(self) -> dict[str, float]:
        return {"D": 25.0, "Dc": 11.0, "Dcp": 14.0, "H": 23.0, "R": 21.0}
