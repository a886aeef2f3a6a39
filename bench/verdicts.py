"""Judge the solver's verdicts on random problems of known truth: ``python -m bench.verdicts``."""

import time
import warnings
from collections import Counter

import click
import numpy as np

import epicore as ec
from bench import report
from bench.report import Record, duration
from bench.support import random_problems

RIGHT = {"feasible": "converged", "infeasible": "infeasible"}
WORSE = 1e-5  # than the witness, which marks a poor local optimum


def judge(seed: int) -> Record:
    """One solve. It is `false` if it claims the wrong thing, and a `miss` if it claims nothing."""
    case = random_problems.random_problem(seed)
    truth = "feasible" if case.feasible else "infeasible"
    found = {"seed": seed, "label": case.label, "truth": truth, "iterations": None}
    start = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ec.EpicoreWarning)
            problem = case.build()
            start = time.perf_counter()
            best = ec.solve(problem, **case.options)
    except Exception as error:  # one crash should not hide the other results
        found |= {"seconds": time.perf_counter() - start, "verdict": "other", "fault": "error"}
        return found | {"status": f"{type(error).__name__}: {error}"}
    found |= {"seconds": time.perf_counter() - start, "iterations": best.iterations}
    verdict, status, fault = best.status.partition(":")[0], best.status, None
    if verdict not in RIGHT.values():
        verdict, fault = "other", "miss"
    elif best.converged and (faults := random_problems.check(case, best)):
        fault, status = "false", f"converged, but {'; '.join(faults)}"
    elif verdict != RIGHT[truth]:
        fault = "false"
    elif best.converged and best.cost > case.witness_cost * (1 + WORSE):
        fault, status = "poor", f"converged at {best.cost / case.witness_cost:.6g} of the witness"
    return found | {"verdict": verdict, "fault": fault, "status": status}


@click.command()
@click.argument("count", type=click.IntRange(1), default=1000)
@click.option("--first", type=click.IntRange(0), default=0, help="The first seed.")
def main(count: int, first: int) -> None:
    """Solve COUNT seeded problems with default options. Fails if any verdict is false."""
    results = []
    for seed in range(first, first + count):
        results.append(found := judge(seed))
        if found["fault"]:
            print(
                "{fault}: seed {seed}, {truth}, {label}\n    {iterations} iterations, "
                "{time}: {status:.300}".format(**found, time=duration(found["seconds"])),
                flush=True,
            )
    print()
    counts = Counter((found["truth"], found["verdict"]) for found in results)
    verdicts = (*RIGHT.values(), "other")
    report.print_table(
        [{"truth": truth} | {name: counts[truth, name] for name in verdicts} for truth in RIGHT]
    )
    faults = Counter(found["fault"] for found in results)
    print(
        f"{faults['false']} false verdicts, {faults['miss']} without a verdict, {faults['error']} "
        f"errors, and {faults['poor']} local optima that cost more than the witness."
    )
    seconds = [found["seconds"] for found in results]
    median, tail, most = map(duration, np.quantile(seconds, (0.5, 0.99, 1)))
    slowest = results[np.argmax(seconds)]["seed"]
    print(f"A solve takes {median} at the median, {tail} at 99%, and {most} for seed {slowest}.")
    if faults["false"]:
        raise click.ClickException("some verdicts are false")


if __name__ == "__main__":
    main()
