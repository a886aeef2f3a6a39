"""How time and memory grow with the job: ``python -m bench.growth``."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import epicore as ec
from bench import cases, formulas, report
from bench.harness import Call, Options, timed
from bench.report import Record, duration, factor
from bench.support import reference_problems
from bench.timing import interleave, sampler

SLACK = 1.5  # on the job's own growth, since a larger job leaves a level of cache
MEMBERS = 256
OVERHEAD_OF_A_MILLION = 1.25  # peak memory over that of the inputs and results


class Series(NamedTuple):
    job: str
    grows: str
    at: Callable[[int], Call]  # the call at a multiple of the first size
    time_power: int = 1  # time may grow as this power of the multiple
    memory_power: int = 1


def _more_steps(steps: int, multiple: int) -> ec.Problem:
    return ec.Problem(ec.models.CovidDiabetes(), steps / 4, steps * multiple)


def _more_strains(steps: int, multiple: int) -> ec.Problem:
    """Each strain is split in equal parts, so the epidemic stays the same."""
    usual = ec.models.MultiStrain().params
    model = ec.models.MultiStrain(
        phi=np.tile(usual["phi"], multiple) / multiple,
        gamma_strain=np.tile(usual["gamma_strain"], multiple),
    )
    return ec.Problem(model, steps / 4, steps)


def _more_groups(steps: int, multiple: int) -> ec.Problem:
    return ec.Problem(ec.models.DiabetesLifestyle(groups=3 * multiple), steps / 4, steps)


# A solve starts from a new problem, so that no workspace kept from before goes uncounted.
_JOBS: dict[str, Callable[[ec.Problem], Call]] = {
    "simulate": lambda problem: partial(ec.simulate, problem.model, **cases.grid(problem)),
    "solve": lambda problem: lambda: ec.solve(problem.replace()),
    "simulate_many": lambda problem: cases.ensemble(problem, 32).call,
}


def _series(options: Options) -> Iterator[Series]:
    steps, members = options.size((260, MEMBERS), (8, 8))
    for grows, problem_at, power in (
        ("steps", _more_steps, 1),
        ("strains", _more_strains, 1),
        ("groups", _more_groups, 2),  # with the contact matrix
    ):
        for job, call_on in _JOBS.items():
            flat = (job, grows) == ("simulate_many", "steps")
            at = partial(_sized_call, call_on, partial(problem_at, steps))
            yield Series(job, grows, at, power, 0 if flat else power)
    yield Series("simulate", "ages", partial(_by_age, ec.simulate), 2, 2)
    yield Series("simulate_many", "ages", partial(_by_age, _thirty_two_members), 2, 2)
    yield Series("simulate", "places", partial(_by_place, _a_year), 2, 2)
    yield Series("r0", "places", partial(_by_place, ec.r0), 2, 2)
    problem = _more_steps(steps, 1)
    yield Series("simulate_many", "members", lambda n: cases.ensemble(problem, n * members).call)
    yield Series("solve_many", "members", lambda n: cases.solves(problem, n * 8).call)
    yield Series("solve under a limit", "steps", _limited)
    yield Series("solve over draws", "draws", partial(_over_draws, options.size(100, 4)))


def _limited(multiple: int) -> Call:
    problem = reference_problems.build("weekly")[0].replace(steps=210 * multiple, hold={})
    return partial(ec.solve, problem)


def _over_draws(draws: int, multiple: int) -> Call:
    """With a cost that every draw has a part in."""
    problem = reference_problems.build("robust")[0].replace(running={"I": 1e-6})
    over = ec.draws({"beta": (0.41, 0.49), "severe": (0.02, 0.04)}, draws * multiple, seed=0)
    return partial(ec.solve, problem, over=over)


def _by_age(job: Callable[[ec.Model], object], multiple: int) -> Call:
    return partial(job, formulas.by_age(2 * multiple))


def _by_place(job: Callable[[ec.Model], object], multiple: int) -> Call:
    return partial(job, formulas.by_place(10 * multiple, 16))


def _thirty_two_members(model: ec.Model) -> object:
    return ec.simulate_many(model, cases.spread(model, 32))


def _a_year(model: ec.Model) -> object:
    return ec.simulate(model, steps=52, rtol=1e-6)


def _sized_call(
    call_on: Callable[[ec.Problem], Call], problem_at: Callable[[int], ec.Problem], multiple: int
) -> Call:
    return call_on(problem_at(multiple))


def _traced(call: Call) -> tuple[object, int]:
    """A call's result and peak bytes. The kernels allocate through Python, so all is seen."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _measure(series: Series, options: Options) -> Record:
    multiples = np.array(options.size((1, 10, 100), (1, 2)))
    calls = [series.at(multiple) for multiple in multiples.tolist()]
    samples = interleave([sampler(call) for call in calls], *options.size((0.5, 3), (0.0, 1)))
    seconds = np.median(samples, axis=1)
    results, peaks = zip(*map(_traced, calls), strict=True)
    iterations = [best.iterations for best in results if isinstance(best, ec.Solution)]

    def within(values: np.ndarray, power: int) -> bool:
        # From each size to the next, or a fixed cost at the smallest would hide faster growth.
        allowed = SLACK * (multiples[1:] / multiples[:-1]) ** power
        return bool((values[1:] / values[:-1] <= allowed).all())

    met = within(seconds, series.time_power) and within(np.array(peaks), series.memory_power)
    if iterations and series.grows == "steps":
        met = met and within(np.array(iterations), 0)
    return {
        "job": series.job,
        "grows": series.grows,
        "multiples": multiples.tolist(),
        "seconds": seconds.tolist(),
        "peak_bytes": peaks,
        "iterations": iterations,
        "met": None if options.smoke else met,
    }


def _row(record: Record) -> Record:
    return {
        "job": record["job"],
        "grows": f"{record['grows']} x " + ", ".join(map(str, record["multiples"])),
        "time": ", ".join(map(duration, record["seconds"])),
        "peak kB": ", ".join(factor(peak / 1e3) for peak in record["peak_bytes"]),
        "iterations": ", ".join(map(str, record["iterations"])),
        "verdict": report.VERDICTS[record["met"]],
    }


def _million(options: Options) -> Record:
    members, model = options.size(10**6, 100), ec.models.CovidDiabetes()
    vary = cases.spread(model, members)
    (runs, peak), seconds = timed(lambda: _traced(partial(ec.simulate_many, model, vary)))
    inputs = sum(values.nbytes for values in vary.values())
    needed, peak = inputs + runs.x.nbytes + runs.ok.nbytes, inputs + peak
    met = None if options.smoke else peak <= OVERHEAD_OF_A_MILLION * needed
    print(
        f"{members:,} members, final states: {duration(seconds)}, and a peak of {peak / 1e6:.3g} "
        f"MB for {needed / 1e6:.3g} MB of inputs and results. {report.VERDICTS[met]}\n"
    )
    return {
        "members": members,
        "seconds": seconds,
        "peak_bytes": peak,
        "needed_bytes": needed,
        "met": met,
    }


def measure_growth(smoke: bool) -> Record:
    options = Options(models=(), smoke=smoke)
    records = [_measure(series, options) for series in _series(options)]
    report.print_table(list(map(_row, records)))
    return {"growth": records, "million": _million(options)}


@click.command()
@report.json_option()
def main(path: Path | None) -> None:
    """Measure time and peak memory at 1, 10 and 100 times the size."""
    report.print_machine()
    report.write_json(path, **measure_growth(smoke=False))


if __name__ == "__main__":
    main()
