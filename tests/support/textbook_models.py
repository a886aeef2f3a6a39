"""Small models whose reproduction numbers and equilibria are known by hand."""

import numpy as np

import epicore as ec
from epicore.models import CovidDiabetes, MoroccoCovid, MultiStrain, SeverityCovid


def deaths(states, rate="d"):
    return {f"death_{state}": (state, None, f"{rate}*{state}") for state in states}


def sir(incidence="beta*(1-u)*S*I/N", x0=None, more=None, **options):
    """Without births."""
    flows = {"infections": ("S", "I", incidence), "recoveries": ("I", "R", "gamma*I")}
    return ec.Compartmental(
        x0 or {"S": 990, "I": 10, "R": 0},
        {"beta": 0.5, "gamma": 0.25},
        {"u": (0, 1)},
        flows | (more or {}),
        **{"derived": {"N": "S + I + R"}, "infected": ["I"]} | options,
    )


def sis(incidence="beta*S*I/N", **options):
    flows = {"infections": ("S", "I", incidence), "recoveries": ("I", "S", "gamma*I")}
    params, derived = {"beta": 0.5, "gamma": 0.25}, {"N": "S + I"}
    x0 = {"S": 990, "I": 10}
    return ec.Compartmental(x0, params, None, flows, derived=derived, infected=["I"], **options)


def tuberculosis(**options):
    """With treatment: van den Driessche and Watmough (2002), doi 10.1016/S0025-5564(02)00108-6."""
    flows = {
        "births": (None, "S", "d"),
        "infections": ("S", "L", "b1*S*I"),
        "reinfections": ("T", "L", "b2*T*I"),
        "onsets": ("L", "I", "nu*L"),
        "early_cures": ("L", "T", "r1*L"),
        "relapses": ("I", "L", "p*r2*I"),
        "cures": ("I", "T", "(1-p)*r2*I"),
    }
    return ec.Compartmental(
        {"S": 0.9, "L": 0.05, "I": 0.03, "T": 0.02},
        {"b1": 13, "b2": 5, "nu": 0.5, "d": 0.0143, "r1": 2, "r2": 1, "p": 0.4},
        flows=flows | deaths("SLIT"),
        infected=["L", "I"],
        **options,
    )


def leaky_vaccine(people=1.0):
    """It has a backward bifurcation."""
    flows = {
        "births": (None, "S", "d*N"),
        "vaccinations": ("S", "V", "phi*S"),
        "fading": ("V", "S", "th*V"),
        "infections": ("S", "I", "beta*S*I/N"),
        "breakthroughs": ("V", "I", "sig*beta*V*I/N"),
        "recoveries": ("I", "R", "g*I"),
        "waning": ("R", "S", "nu*R"),
    }
    rates = {"d": 0.001, "th": 0.001, "beta": 1, "phi": 0.1, "nu": 0.1, "g": 0.1, "sig": 0.07}
    return ec.Compartmental(
        {"S": 0.99 * people, "V": 0, "I": 0.01 * people, "R": 0},
        rates | {"N": people},
        flows=flows | deaths("SVIR"),
        infected=["I"],
        name="leaky vaccine",
    )


def leaky_vaccine_quadratic(model):
    """The coefficients of the polynomial whose positive roots are the endemic shares of I."""
    d, th, beta, phi, nu, g, sig, _ = model.params.values()
    # S + sig V = (d + g) / beta, S + V = 1 - I - R, and V balances.
    I = np.polynomial.Polynomial([0, 1])
    leaving_V = sig * beta * I + th + d
    well = 1 - I * (1 + g / (nu + d))
    return beta * well * (leaving_V + sig * phi) - (d + g) * (leaving_V + phi)


def malaria():
    """Ross and Macdonald's model, in shares of people and of mosquitoes."""
    return ec.Equations(
        {"x": 0.01, "y": 0.0},
        {"a": 0.3, "b": 0.5, "c": 0.4, "m": 2, "r": 0.05, "g": 0.1},
        equations={"x": "m*a*b*y*(1-x) - r*x", "y": "a*c*x*(1-y) - g*y"},
        infected=["x", "y"],
        new_infections={"x": "m*a*b*y*(1-x)", "y": "a*c*x*(1-y)"},
    )


def cholera(infected=("I", "W")):
    """Infection by contact, and through water that cases contaminate."""
    flows = {
        "births": (None, "S", "d"),
        "infections": ("S", "I", "S*(direct*I + water*W)"),
        "recoveries": ("I", "R", "gamma*I"),
        "shedding": (None, "W", "shed*I"),
        "decay": ("W", None, "fade*W"),
    }
    return ec.Compartmental(
        {"S": 0.99, "I": 0.01, "R": 0, "W": 0},
        {"d": 0.01, "direct": 0.2, "water": 0.1, "gamma": 0.24, "shed": 2, "fade": 0.5},
        flows=flows | deaths("SIR"),
        infected=infected,
    )


def two_strains():
    """Each gives immunity to both, so the fitter one excludes the other."""
    flows = {"births": (None, "S", "d")}
    for strain in "AB":
        flows[f"infections_{strain}"] = ("S", strain, f"beta_{strain}*S*{strain}")
        flows[f"recoveries_{strain}"] = (strain, "R", f"gamma*{strain}")
    return ec.Compartmental(
        {"S": 0.98, "A": 0.01, "B": 0.01, "R": 0},
        {"d": 0.02, "beta_A": 0.6, "beta_B": 0.4, "gamma": 0.18},
        flows=flows | deaths("SABR"),
        infected=["A", "B"],
    )


def lorenz():
    equations = {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"}
    return ec.Equations({"x": 1, "y": 1, "z": 1}, {"s": 10, "r": 28, "b": 8 / 3}, None, equations)


def logistic_map():
    return ec.Equations({"x": 0.3}, {"r": 2.5}, None, {"x": "r*x*(1 - x)"}, discrete=True)


def closed_morocco(**changes):
    return MoroccoCovid(Lambda2=0, Lambda3=0, alpha3=0, **changes)


# Section 2.4 of Imken and others (2023), doi 10.28919/cmbn/8264.
FIRST_SET = CovidDiabetes(
    beta1=0.07, beta2=0.01, alpha1=0.04, alpha3=0.1, alpha4=0.009, lam=0.01, sigma=0.28, delta=0.3
)
SECOND_SET = CovidDiabetes(
    beta1=0.47, beta2=0.28, alpha1=0.08, alpha3=0.1, alpha4=0.09, lam=0.2, sigma=0.04, delta=0.004
)
INFECTIOUS = [CovidDiabetes(), closed_morocco(), SeverityCovid(), MultiStrain(immunised=0.6)]


def varied(model, seed):
    """The model with each rate moved by up to a factor of 1.5, and constant controls."""
    random = np.random.default_rng(seed)
    changes = {
        name: np.multiply(value, 1.5 ** random.uniform(-1, 1, np.shape(value)))
        for name, value in model.params.items()
        if name != "groups"
    }
    return model.replace(**changes), {name: random.uniform(0, 0.1) for name in model.controls}
