"""Own models, as a user would write them."""

from typing import Any

import numpy as np

import epicore as ec
from bench.harness import Array


def own_problem(arguments: dict[str, Any], like: ec.Problem) -> ec.Problem:
    """With the grid and the weights of a problem on a built-in model."""
    weights = {"running": like.running, "terminal": like.terminal, "effort": like.effort}
    return ec.Problem(ec.Compartmental(**arguments), like.horizon, like.steps, **weights)


def ring_of_towns(states: int, steps: int) -> ec.Problem:
    """An SEIR model in each town, which its neighbour infects too. Four states a town."""
    towns, x0, flows = states // 4, {}, {}
    for town in range(towns):
        S, E, I, R = (f"{state}{town}" for state in "SEIR")
        x0 |= {S: 0.99, E: 0.0, I: 0.01, R: 0.0}
        contacts = f"{I} + mixing * I{(town + 1) % towns}"
        flows[f"infections {town}"] = (S, E, f"beta * (1 - u) * {S} * ({contacts})")
        flows[f"onsets {town}"] = (E, I, f"sigma * {E}")
        flows[f"recoveries {town}"] = (I, R, f"gamma * {I}")
    params = {"beta": 0.4, "mixing": 0.1, "sigma": 0.3, "gamma": 0.2}
    model = ec.Compartmental(x0, params, {"u": (0, 1)}, flows, horizon=steps / 4, steps=steps)
    running = {f"I{town}": 1 / towns for town in range(towns)}
    return ec.Problem(model, running=running, effort={"u": 1.0})


def contacts(count: int) -> Array:
    i = np.arange(count)
    return (0.4 + 4 * np.exp(-np.abs(i[:, None] - i) / 1.5)) * np.minimum(1, 16 / count)


def by_age(count: int) -> ec.Model:
    """Five states, a contact matrix, and a rate of vaccination for each age."""
    age = np.arange(count) * 16 / count
    people = 3e6 * np.exp(-age / 12)
    return ec.Compartmental(
        groups={"age": count},
        x0={"S[age]": people, "E[age]": 0, "I[age]": 1e-4 * people, "H[age]": 0, "R[age]": 0},
        params={
            "beta": 0.03,
            "C[age, age]": contacts(count),
            "severe[age]": 0.002 * np.exp(0.31 * age),
            "N[age]": people,
        },
        controls={"v[age]": (0, 0.1)},
        flows={
            "infections": ("S", "E", "beta * S * (C @ (I / N))"),
            "onsets": ("E", "I", "0.25 * E"),
            "admissions": ("I", "H", "0.2 * severe * I"),
            "recoveries": ("I", "R", "0.2 * (1 - severe) * I"),
            "discharges": ("H", "R", "0.125 * H"),
            "doses": ("S", "R", "v * S"),
        },
        infected=["E", "I"],
        horizon=182,
        name="by age",
    )


def vaccination(model: ec.Model) -> ec.Problem:
    return ec.Problem(model, 91, 182, running={"H": 1}, effort={"v": 1e6})


def by_place(places: int, count: int) -> ec.Model:
    """The same states in every place, with travel between all pairs of places."""
    i = np.arange(places)
    people = 1e5 * np.outer(1 + i % 7, np.exp(-np.arange(count) / count))
    return ec.Compartmental(
        groups={"place": places, "age": count},
        x0={"S[place, age]": people} | {f"{s}[place, age]": 0 for s in "EIHR"} | {"I[0, 0]": 10},
        params={
            "beta": 0.04,
            "C[age, age]": contacts(count),
            "M[place, place]": 0.02 * (i[:, None] != i) / (1 + (i[:, None] - i) ** 2),
        },
        derived={"N": "S + E + I + H + R"},
        flows={
            "infections": ("S", "E", "beta * S * (C @ (I / N))"),
            "onsets": ("E", "I", "0.25 * E"),
            "admissions": ("I", "H", "0.01 * I"),
            "recoveries": ("I", "R", "0.19 * I"),
            "discharges": ("H", "R", "0.125 * H"),
            "trips": ("E", "E", "M @ E"),
        },
        infected=["E", "I"],
        horizon=365,
        name="by place",
    )


def sir_in_people(people: int, first: int) -> ec.Model:
    return ec.Compartmental(
        {"S": people - first, "I": first, "R": 0},
        {"beta": 0.5, "gamma": 0.25},
        flows={
            "infections": ("S", "I", f"beta * S * I / {people}"),
            "recoveries": ("I", "R", "gamma * I"),
        },
        infected=["I"],
    )


def towns_in_people(towns: int) -> ec.Model:
    """A thousand in each, whom the next town infects too."""
    return ec.Compartmental(
        {"S[town]": 990, "I[town]": 10, "R[town]": 0},
        flows={
            "infections": ("S", "I", "S * (0.4 * I + 0.1 * I[town + 1]) / 1000"),
            "recoveries": ("I", "R", "0.25 * I"),
        },
        infected=["I"],
        groups={"town": towns},
    )


def in_people(by_age: ec.Model, share: float = 1.0) -> ec.Model:
    start = {name: round(share * count) for name, count in by_age.x0.items()}
    return by_age.replace(x0=start, N=share * by_age.params["N"])
