"""Own models, as a user would write them."""

from typing import Any

import epicore as ec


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
