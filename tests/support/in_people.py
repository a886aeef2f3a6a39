"""A model in whole people, and seeded stochastic runs."""

import epicore as ec


def sir(people, first=1, beta=0.5):
    return ec.Compartmental(
        {"S": people - first, "I": first, "R": 0},
        {"beta": beta, "gamma": 0.25},
        {"u": (0, 1)},
        {
            "infections": ("S", "I", "beta * (1 - u) * S * I / N"),
            "recoveries": ("I", "R", "gamma * I"),
        },
        derived={"N": "S + I + R"},
        infected=["I"],
    )


def run(model, members, horizon, *more, **options):
    return ec.simulate_stochastic(model, members, horizon, *more, **{"seed": 7} | options)
