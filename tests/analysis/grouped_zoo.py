"""Grouped models with a closed form for R0. Each function gives the model and that value."""

import numpy as np
from grouped_models import ages, contacts, travel

import epicore as ec

AGEING, DEATH = 1 / 1825, 1 / 30000


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def generator(M):
    return M - np.diag(M.sum(axis=0))


def towns(places=3, count=4, form="flows", births=None, **options):
    """SEIR, in which everyone travels, and each town has its own rate of contact."""
    M, C = travel(places), contacts(count)
    beta = 0.04 * (1 + 0.3 * np.sin(np.arange(places)))
    people = 1e5 * np.outer(1 + np.arange(places) % 7, np.exp(-np.arange(count) / 12))
    x0 = {"S": people, "E": 0, "I": 1e-3 * people, "R": 0.1 * people}
    params = {"beta[place]": beta, "C[age, age]": C, "M[place, place]": M, "g": 0.2}
    params["out[place]"] = M.sum(axis=0)
    force = "beta * S * (C @ (I / N))"
    flows = {
        "infections": ("S", "E", force),
        "onsets": ("E", "I", "0.25 * E"),
        "recoveries": ("I", "R", "g * I"),
    }
    for X in x0:
        if form == "flows":
            flows[f"trips_{X}"] = X, X, f"M @ {X}"
        else:
            flows |= {f"in_{X}": (None, X, f"M @ {X}"), f"out_{X}": (X, None, f"out * {X}")}
        if births:
            flows[f"ageing_{X}"] = X, f"{X}[age + 1]", f"a * {X}"
            flows[f"deaths_{X}"] = X, None, f"mu * {X}"
    losses = np.zeros((count, count))
    if births:
        params |= {"a": AGEING, "mu": DEATH}
        flows["births"] = None, "S[age=0]", births
        losses = DEATH * np.eye(count) - generator(AGEING * np.eye(count, k=-1))
    common = {
        "groups": {"place": [f"St. {i}, 'x'" for i in range(places)], "age": ages(count)},
        "x0": {f"{X}[place, age]": value for X, value in x0.items()},
        "params": params,
        "derived": {"N": "S + E + I + R"},
        "infected": ["E", "I"],
    } | options
    if form == "equations":
        terms = {"S": f"-{force}", "E": f"{force} - 0.25 * E", "I": "0.25 * E - g * I"}
        terms["R"] = "g * I"
        equations = {X: f"{text} + M @ {X} - out * {X}" for X, text in terms.items()}
        model = ec.Equations(equations=equations, new_infections={"E": force}, **common)
    else:
        model = ec.Compartmental(flows=flows, **common)
    return model, lambda: _towns_r0(beta, C, M, losses, people, births)


def _towns_r0(beta, C, M, losses, people, births):
    moves = np.kron(generator(M), np.eye(len(C))) - np.kron(np.eye(len(M)), losses)
    one = np.eye(len(moves))
    if births is None:
        # Each age spreads over the towns alike, so only the ages' totals matter.
        F = np.kron(np.diag(beta), C * np.outer(people.sum(axis=0), 1 / people.sum(axis=0)))
    else:
        newborn = np.kron(np.ones(len(M)), np.eye(len(C))[0])
        if "N" in births:
            rate = DEATH if "mu" in births else 1e-4
            born = rate * newborn[:, None] * np.kron(np.eye(len(M)), np.ones(C.shape))
            values, vectors = np.linalg.eig(moves + born)
            S = vectors[:, values.real.argmax()].real
        else:
            S = np.linalg.solve(-moves, newborn)
        F = np.kron(np.diag(beta), C) * np.outer(S, 1 / S)
    return radius(F @ np.linalg.inv((0.25 * one - moves) @ (0.2 * one - moves)) * 0.25)


def stages():
    """Erlang stages, in a latent state that `infected` leaves out."""
    model = ec.Compartmental(
        groups={"age": 3, "stage": 4},
        x0={"S[age]": [50, 30, 20], "E[age, stage]": 1, "I[age]": 1, "R": 0},
        params={"C[age, age]": contacts(3), "k": 0.8, "mu": 0.05, "beta": 1e-3},
        flows={
            "infections": ("S", "E[stage=0]", "beta * S * (C @ I)"),
            "progress": ("E", "E[stage + 1]", "k * E"),
            "onsets": ("E[stage=-1]", "I", "k * E[stage=-1]"),
            "cures": ("E", "R", "mu * E"),
            "recoveries": ("I", "R", "min(0.2, 4 * k) * I"),
        },
        infected=["I"],
    )
    return model, lambda: radius(np.diag([55, 35, 25]) @ contacts(3)) * 5e-3 * (0.8 / 0.85) ** 4


def strains():
    model = ec.Compartmental(
        groups={"strain": ["wild type", "7", "B.1,1"]},
        x0={"S": 97, "I[strain]": 1, "R[strain]": 2},
        params={"beta[strain]": [0.3, 0.5, 0.4], "g[strain]": [0.1, 0.25, 0.1]},
        flows={"infections": ("S", "I", "beta * S * I / 106"), "recoveries": ("I", "R", "g * I")},
        infected=["I"],
    )
    return model, lambda: 4.0


def doses():
    model = ec.Compartmental(
        groups={"dose": 3},
        x0={"S[dose]": [700, 200, 90], "I": 10, "R": 0},
        params={"leak[dose]": [1, 0.5, 0.1], "v": 0.02, "w": 0.01, "beta": 0.6},
        derived={"N": "sum(S) + I + R"},
        flows={
            "infections": ("S", "I", "beta * leak * S * I / N"),
            "shots": ("S", "S[dose + 1]", "v * S"),
            "waning": ("S", "S[dose - 1]", "w * S"),
            "recoveries": ("I", "R", "0.2 * I"),
        },
        infected=["I"],
    )
    return model, lambda: 3 * (1 + 2 * 0.5 + 4 * 0.1) / 7


def vectors():
    """Mosquitoes grow to a capacity, and the two generations give eigenvalues of both signs."""
    K = np.array([300.0, 500.0])
    model = ec.Compartmental(
        groups={"place": 2},
        x0={"S[place]": 99, "I[place]": 1, "U[place]": 20, "W[place]": 0},
        params={"K[place]": K, "b": 1e-3, "d": 0.1},
        flows={
            "bites": ("S", "I", "b * S * W"),
            "recoveries": ("I", "S", "0.2 * I"),
            "meals": ("U", "W", "b * U * I"),
            "hatching": (None, "U", "0.2 * (U + W)"),
            "crowding": ("U", None, "0.2 * U * (U + W) / K"),
            "deaths": ("W", None, "d * W"),
        },
        infected=["I", "W"],
    )
    return model, lambda: (1e-6 * 100 * 500 / 0.02) ** 0.5


def daily(form):
    """A map, with a fixed population."""
    N, force = np.array([50.0, 30, 20]), "S * (1 - exp(-b * (C @ (I / N))))"
    common = {
        "groups": {"age": 3},
        "x0": {"S[age]": N - 2, "I[age]": 2, "R[age]": 0},
        "params": {"C[age, age]": contacts(3), "b": 0.05, "N[age]": N},
        "infected": ["I"],
        "discrete": True,
    }
    if form == "flows":
        flows = {"infections": ("S", "I", force), "recoveries": ("I", "R", "0.2 * I")}
        model = ec.Compartmental(flows=flows, **common)
    else:
        equations = {"S": f"S - {force}", "I": f"0.8 * I + {force}", "R": "R + 0.2 * I"}
        model = ec.Equations(equations=equations, new_infections={"I": force}, **common)
    return model, lambda: 0.25 * radius(contacts(3))


def turnover():
    """Births and deaths cancel in each group, to rounding."""
    model = ec.Equations(
        groups={"place": 2},
        x0={"S[place]": 90, "I[place]": 1, "R[place]": 9},
        params={"m": 0.01},
        equations={
            "S": "m * (S + I + R) - 0.005 * S * I - m * S",
            "I": "0.005 * S * I - 0.2 * I - m * I",
            "R": "0.2 * I - m * R",
        },
        infected=["I"],
        new_infections={"I": "0.005 * S * I"},
    )
    return model, lambda: 0.5 / 0.21


ZOO = {
    "turnover": turnover,
    "travel": towns,
    "out and in": lambda: towns(form="apart"),
    "equations": lambda: towns(form="equations"),
    "steady births": lambda: towns(births="20"),
    "births for deaths": lambda: towns(births="mu * sum(N, age)"),
    "growth": lambda: towns(births="1e-4 * sum(N, age)"),
    "stages": stages,
    "strains": strains,
    "doses": doses,
    "vectors": vectors,
    "map": lambda: daily("flows"),
    "map of equations": lambda: daily("equations"),
}
