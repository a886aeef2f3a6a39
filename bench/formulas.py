"""Models typed as a user would type them."""

import epicore as ec


def covid_diabetes(like: ec.Problem) -> ec.Compartmental:
    """With the values and the grid of a problem on the built-in model."""
    return ec.Compartmental(
        like.model.x0,
        like.model.params,
        like.model.bounds,
        flows={
            "arrivals": (None, "D", "recruitment"),
            "infections": ("D", "Dc", "(1 - u) * D * (beta1 * Dc + beta2 * Dcp) / N"),
            "worsening": ("Dc", "Dcp", "alpha2 * Dc"),
            "mild admissions": ("Dc", "H", "(lam + v + w) * Dc"),
            "severe admissions": ("Dcp", "H", "(alpha3 + w) * Dcp"),
            "recoveries": ("Dc", "R", "alpha1 * Dc"),
            "discharges": ("H", "R", "alpha4 * H"),
            "deaths": ("H", None, "delta * H"),
            "waning": ("R", "D", "sigma * R"),
            **{f"other deaths in {x}": (x, None, f"mu * {x}") for x in like.model.states},
        },
        derived={"N": "D + Dc + Dcp + H + R"},
        horizon=like.horizon,
        steps=like.steps,
        name=like.model.name,
    )


def covid_diabetes_problem(like: ec.Problem) -> ec.Problem:
    weights = {"running": like.running, "terminal": like.terminal, "effort": like.effort}
    return ec.Problem(covid_diabetes(like), **weights)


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
