"""One object of each public class. Run this file to store them: it prints the pickle's name."""

import pickle
from pathlib import Path

import numpy as np

import epicore as ec


def samples():
    sis = ec.Compartmental(
        {"S": 990, "I": 10},
        {"beta": 0.5, "gamma": 0.25},
        {"u": (0, 0.8), "v": (0, 0.1)},
        {
            "infections": ("S", "I", "beta * (1 - u) * S * I / N"),
            "recoveries": ("I", "S", "(gamma + v) * I"),
        },
        derived={"N": "S + I"},
        infected=["I"],
        horizon=8,
        steps=16,
    )
    problem = ec.Problem(
        sis,
        running={"I": lambda t: 1 + t / 8},
        effort={"u": 400, "v": 1e4},
        limits={"I": 80},
        budgets={"u": 3},
        schedule={"gamma": lambda t: 0.25 + t / 400},
        resume=ec.simulate(sis, 1),
    )
    ranges = {"beta": (0.4, 0.55), "gamma": (0.2, 0.3)}
    grid = np.linspace(0.4, 0.55, 12)
    vary = {"beta": grid, "gamma": grid[np.arange(12) * 5 % 12] / 2}
    comparison = ec.compare(problem)
    data = {"t": [1, 2, 3, 4, 5, 6], "I": [13, 15, 22, 25, 35, 41]}

    def odds(draws):
        return draws["beta"] / draws["gamma"]

    found = [
        *(getattr(ec.models, name)(mu=0.03) for name in ec.models.__all__),
        sis,
        ec.Equations({"x": -1}, {"a": 0.5}, {"u": (None, 1)}, {"x": "a*x + u"}, discrete=True),
        problem,
        ec.simulate(sis, controls={"u": lambda t: t / 20}),
        ec.solve(problem),
        ec.simulate_many(sis, vary, save=4),
        ec.solve_many(problem, {"beta": grid[:3]}),
        ec.next_generation(sis),
        ec.elasticities(sis),
        ec.r0_map(sis, {"beta": [0.2, 0.5], "u": [0, 0.5]}),
        ec.equilibria(sis)[-1],
        ec.bifurcation(sis, "beta", [0.2, 0.4]),
        comparison,
        comparison.over({"beta": grid}, [0, 1, 2]),
        ec.icer([1, 3, 4], [1, 1.5, 3]),
        ec.pairwise_icer([1, 3, 4], [1, 1.5, 3]),
        ec.prcc(vary, odds),
        ec.sobol_indices(ranges, odds, 1024, seed=1),
        ec.fit(sis, data, ["beta"], "poisson"),
    ]
    return {type(sample).__name__: sample for sample in found}


if __name__ == "__main__":
    path = Path(__file__).parent / "data" / f"samples_{ec.__version__}.pickle"
    with path.open("xb") as file:
        pickle.dump(samples(), file, protocol=4)
    print(path.name)
