"""Filter one country from a file of all, against pandas; and fit a year of its counts."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import epicore as ec
from bench.harness import Contender, Options, Race, Timing
from bench.support import outbreaks

DAYS = 1000


def entries(options: Options) -> Iterator[Race | Timing]:
    with tempfile.TemporaryDirectory() as folder:
        path = _world(Path(folder, "world.csv"), options.size(1400, 5))
        read = partial(ec.read_cases, path, where={"country": "Country 3"}, difference="cases")
        ours = Contender("epicore", read, lambda cases: cases["cases"][1:])
        peer = Contender("pandas, in chunks", partial(_by_pandas, path))
        yield Race(f"one country of {path.stat().st_size / 1e6:.0f} MB", "file", ours, peer, 0.0)
    days = options.size(365, 28)
    beta = 0.22 * np.exp(0.4 * np.sin(np.arange(days) // 7 / 3))
    counts = outbreaks.noisy(outbreaks.new_cases(beta), 1)
    weekly = partial(outbreaks.fit, counts)
    yield Timing("a year of days, weekly changes", "own SEIR", weekly, target=1.0)
    fitted = weekly()
    yield Timing("its forecast of 28 days", "own SEIR", partial(fitted.forecast, 28, seed=1))
    # On counts that two values can follow, so that both fits have an optimum to find.
    beta = np.where(np.arange(days) < days // 2, 0.23, 0.19)
    counts = outbreaks.noisy(outbreaks.new_cases(beta), 1)
    for name, when in (("two values", [days // 2]), ("weekly values", 7)):
        call = partial(outbreaks.fit, counts, changes={"beta": when})
        yield Timing(f"a year with one step, by {name}", "own SEIR", call)
        yield Timing("the same from one start", "own SEIR", partial(call, starts=1))


def _world(path: Path, countries: int) -> Path:
    random, days = np.random.default_rng(0), np.datetime64("2020-01-01") + np.arange(DAYS)
    with path.open("w") as file:
        file.write("date,code,country,region,cases,deaths,tests,share,people\n")
        for country in range(countries):
            totals = random.poisson(900, DAYS).cumsum().tolist()
            file.writelines(
                f"{day},C{country},Country {country},Africa,{n},{n // 80},{9 * n},0.1134,38000000\n"
                for day, n in zip(days.astype(str), totals, strict=True)
            )
    return path


def _by_pandas(path: Path) -> Any:
    import pandas as pd

    with pd.read_csv(path, usecols=["date", "country", "cases"], chunksize=10**5) as chunks:
        rows = pd.concat(chunk[chunk["country"] == "Country 3"] for chunk in chunks)
    return rows.sort_values("date")["cases"].diff().to_numpy()[1:]
