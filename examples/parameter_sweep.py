"""Solve a grid of parameters in one call, and read the result in pandas."""

import numpy as np
import pandas as pd

import epicore as ec

grid = pd.MultiIndex.from_product(
    [np.linspace(0.1, 0.5, 5), np.linspace(0.1, 0.4, 4)], names=["beta1", "beta2"]
).to_frame(index=False)

model = ec.models.CovidDiabetes()
best = ec.solve_many(ec.Problem(model), grid, threads=2)
unchecked = ec.simulate_many(model, grid, flows=True)

table = best.to_pandas()
table["deaths averted"] = unchecked["deaths"][:, -1] - best["deaths"][:, -1]
print(table.pivot_table("deaths averted", index="beta1", columns="beta2").round(1))
print("all converged:", table["converged"].all())
