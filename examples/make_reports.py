"""Make up the agency's file of the tutorial, epicore/data/regional_reports.csv.

Three regions report totals, newest first, with few reports at weekends. In the North, transmission
falls under measures and then creeps back.
"""

from pathlib import Path

import numpy as np

import epicore as ec

PEOPLE = {"Coast": 300_000, "Hills": 120_000, "North": 500_000}
WEEKLY_BETA = np.array([0.46, 0.46, 0.44, 0.33, 0.24, 0.21, 0.21, 0.23, 0.26, 0.28, 0.30, 0.31])
BY_WEEKDAY = np.array([1.3, 1.2, 1.1, 1.1, 1.05, 0.75, 0.5])
DATES = np.datetime64("2025-01-06") + np.arange(7 * len(WEEKLY_BETA))  # from a Monday

seir = ec.Compartmental(
    x0={"S": 1, "E": 0, "I": 60, "H": 0, "R": 0},
    params={"beta": 0.3, "severe": 0.03, "N": 1},
    flows={
        "infections": ("S", "E", "beta * S * I / N"),
        "cases": ("E", "I", "E / 4"),
        "admissions": ("I", "H", "severe * I / 5"),
        "recoveries": ("I", "R", "(1 - severe) * I / 5"),
        "discharges": ("H", "R", "H / 8"),
    },
)


def report() -> str:
    random, rows = np.random.default_rng(3), []
    for (region, people), factor in zip(PEOPLE.items(), (0.85, 0.75, 1.0), strict=True):
        model, days = seir.replace(N=people, x0={"S": people}), len(DATES)
        schedule = {"beta": factor * WEEKLY_BETA.repeat(7)}
        run = ec.simulate(model, days, days, schedule=schedule, rtol=1e-8)
        means = np.diff(run["cases"]) * np.resize(BY_WEEKDAY, days)
        totals = random.negative_binomial(60, 60 / (60 + means)).cumsum()
        beds = random.poisson(run["H"][1:])
        rows += [(day, region, *counts) for day, *counts in zip(DATES, totals, beds, strict=True)]
    lines = (
        f"{day.item():%d/%m/%Y},{region},{total},{beds}"
        for day, region, total, beds in sorted(rows, key=lambda row: row[0], reverse=True)
    )
    title = "Daily situation report (made up for the epicore tutorial)"
    return "\n".join([title, "Report date,Region,Total cases,In hospital", *lines, ""])


if __name__ == "__main__":
    Path(ec.__file__).with_name("data").joinpath("regional_reports.csv").write_text(report())
