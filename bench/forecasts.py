"""How good forecasts are: ``python -m bench.forecasts``.

The backtests read published counts from the folder that EPICORE_CASE_DATA names, and are left out
without it.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

import epicore as ec
from bench import report
from bench.report import Record
from bench.support import outbreaks

# By title: the days of data, the drift, the days between its steps, and the noise's k.
DESIGNS = {
    "10% a week": (84, 0.1, 7, 20),
    "20% a week, little noise": (84, 0.2, 7, 100),
    "5% a week, much noise": (84, 0.05, 7, 10),
    "4% a day": (84, 0.04, 1, 50),
    "10% a week, 38 days of data": (38, 0.1, 7, 20),
}
NEW_YORK = {"where": {"state": "New York"}, "since": "2020-03-08", "difference": "cases"}
# By place: its people, its file and column, and how to read them.
PLACES = {
    "Italy": (60e6, "surveillance/italy_dpc_national.csv", "nuovi_positivi", {}),
    "New York": (19.4e6, "surveillance/nyt_us_states.csv", "cases", NEW_YORK),
    "Morocco": (37e6, "morocco_covid19_2020.csv", "new_confirmed", {"since": "2020-03-10"}),
}


def simulated(count: int) -> Iterator[Record]:
    for title, (days, drift, every, k) in DESIGNS.items():
        covered = []
        for seed in range(count):
            beta = outbreaks.drifting(days + 14, seed, drift, every)
            counts = outbreaks.noisy(outbreaks.new_cases(beta), count + seed, k)
            ahead = outbreaks.fit(counts[:days]).forecast(14, draws=1000, seed=seed)
            low, _, high = ahead.quantiles()
            covered.append(((low <= counts[days:]) & (counts[days:] <= high))[[6, 13]])
        first, second = np.mean(covered, axis=0)
        yield {"drift": title, "covered at 7 days": f"{first:.1%}", "at 14": f"{second:.1%}"}


def published(folder: Path) -> Iterator[Record]:
    for place, (people, name, column, reading) in PLACES.items():
        cases = ec.read_cases(folder / name, columns=column, **reading)
        infections = "S", "E", f"beta * S * I / {people}"
        model = outbreaks.SEIR.edit(x0={"S": people}, flows={"infections": infections})
        options = {"observe": {column: "new cases"}, "changes": {"beta": 7}, "weekday": True}
        fitted = ec.fit(model, cases, ["beta", "I"], "negative-binomial", reporting=0.25, **options)
        # Every third day, so that all days of the week are scored.
        for target, interval in (("day", None), ("week", 7)):
            found = fitted.backtest(cases.dates[27:-14:3], interval=interval, seed=1)
            ours, plain = found.score[column], found.baseline_score[column]
            yield {
                "place": place,
                "count of a": target,
                "origins": len(found.origins),
                "coverage at 7, 14 days": ", ".join(f"{x:.0%}" for x in found.coverage[column]),
                "score": ", ".join(f"{x:.0f}" for x in ours),
                "no change": ", ".join(f"{x:.0f}" for x in plain),
                "ratio": ", ".join(f"{x:.2f}" for x in ours / plain),
            }


@click.command()
@click.option("--outbreaks", "count", default=400, show_default=True, help="Of each design.")
def main(count: int) -> None:
    """Print the coverage of 95% bands on simulated outbreaks, and backtests on real ones."""
    warnings.simplefilter("ignore", ec.EpicoreWarning)
    report.print_table(list(simulated(count)) if count else [])
    if folder := os.environ.get("EPICORE_CASE_DATA"):
        report.print_table(list(published(Path(folder))))


if __name__ == "__main__":
    main()
