"""COVID-19 in Morocco, a daily map."""

from epicore._checks import POSITIVE, SHARE
from epicore._model import Defaults, Quantity
from epicore.models._builtin import BuiltIn

_RATE = "1/day"


class MoroccoCovid(BuiltIn):
    """COVID-19 in Morocco, a daily map (Kada, Labzai, Balatif, Rachik and Labriji, 2020).

    Takes any parameter by name, and ``x0``; ``model.info`` describes them.
    """

    name = "morocco-covid"
    flows = ("infections", "deaths")
    discrete = True
    _title = "COVID-19 in Morocco, a discrete map"
    _source = "Kada, Labzai, Balatif, Rachik and Labriji (2020), doi 10.28919/jmcs/4817"
    _caveat = "The map can make populations negative, so x >= 0 constrains every problem on it."
    _meanings = {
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
    _defaults = Defaults(
        horizon=100.0,
        steps=100,
        running={"Iw": 1.0, "I": 1.0, "C": 1.0},
        terminal={"Iw": 1.0, "I": 1.0, "C": 1.0},
        effort={"u": 1e7, "v": 1e7, "w": 1e7},
        assumed=("horizon", "running", "terminal", "effort"),
    )
    _population = "N"
    _infected = _burden = ("Iw", "I", "C")
    _reach = {"u": ("S",), "v": ("S",), "w": ("Iw", "I", "C")}

    def _usual_start(self) -> dict[str, float]:
        return {"S": 37e6, "Iw": 100.0, "I": 50.0, "C": 0.0, "R": 0.0}
