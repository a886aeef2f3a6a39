"""Other people's problems, with and without limits, as own models, against CasADi's solvers.

``python -m bench.outside [CASE]...`` solves them with the peers alone.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import click
import numpy as np

import epicore as ec
from bench import cases, report
from bench.harness import Array, Contender, Options, Race, Timing, timed
from bench.peers import compiled
from bench.peers.shooting import Answer, Shooting, Tuning, Written
from bench.report import Record, duration
from bench.support import reference_problems

CASES = reference_problems.CASES
PEERS = {"ipopt": "CasADi, IPOPT", "fatrop": "CasADi, fatrop"}
SMOKE = ("cancer", "seir-supply", "tumour", "elimination", "weekly-ramped", "least-peak")
# The least ratio over IPOPT. The cases that are not named are the small ones.
LARGE = {"sixteen-ages-stock": 10, "ages-daily": 10, "ages-weekly": 10, "robust": 30}
SMALL_TARGET = 3
GAP = 1e-5  # how near to the reference cost a solve must come
EXCESS = 1e-6  # by which it may break a constraint
SLOW = 2.0  # seconds; a peer that takes longer is timed once

# The quickest of the guesses and barrier rules tried, for both peers, where it is not the default.
TUNING = {
    "tumour": Tuning(0.15),
    "seir-beds": Tuning(0.15),
    "sidthe": Tuning(0.5, 0.01),
    "four-ages": Tuning(0.15),
    "elimination": Tuning(0.15),
    "seir-elimination": Tuning(0.9),
    "weekly": Tuning(0.15),
    "sixteen-ages-stock": Tuning(0.02),
    "ages-daily": Tuning(0.1),
    "ages-weekly": Tuning(0.1),
}


def entries(options: Options) -> Iterator[Race | Timing]:
    for name in options.size(tuple(CASES), SMOKE):
        yield from _races(name)
    yield from _by_draws(options)


def _peers(name: str) -> dict[str, str]:
    """With 16 ages fatrop runs for over a minute, and it has no limit on time."""
    return {"ipopt": PEERS["ipopt"]} if name in LARGE and name != "robust" else PEERS


def _prepare(name: str, solver: str, written: Written) -> tuple[Shooting, float]:
    tuning = TUNING.get(name, Tuning())
    return timed(partial(Shooting, written, solver, tuning, CASES[name]["cost"]))


def _has_limits(name: str) -> bool:
    return not CASES[name]["problem"].keys().isdisjoint({"limits", "budgets", "final"})


def _headline(name: str) -> str:
    if name in LARGE:
        return "16 ages: a solve under limits, against IPOPT" * (name != "robust")
    if _has_limits(name):
        return "outside problems with limits, against IPOPT or fatrop"
    return "outside problems without limits, against those or compiled CasADi under L-BFGS-B"


def _single_shooting(written: Written, enough: float, score: Callable[[Array], float]) -> Contender:
    """None of these cases has a terminal cost, and `score` would tell."""
    steps, nothing = written.steps, np.zeros(len(written.x0))
    inputs = np.empty((0, steps)), written.h * np.arange(steps)[None]
    sizes = steps, written.h * written.effort, written.bounds
    problem = compiled.SingleShooting(written.step, written.x0, *sizes, nothing, inputs)
    gradient, setup = timed(partial(compiled.Gradient, problem))
    return Contender("compiled CasADi, L-BFGS-B", compiled.lbfgsb(gradient, enough), score, setup)


def _races(name: str) -> Iterator[Race | Timing]:
    written, reference = Written(CASES[name]), CASES[name]["cost"]
    problem, settings = reference_problems.build(name)

    def score(u: Array) -> float:
        """The cost under the peers' equations. Any below the reference is as good as that."""
        cost, excess = written.judge(u)
        return max(cost, reference) if excess <= EXCESS else np.inf

    ours, native = (
        Contender("solve", partial(ec.solve, each, **settings), lambda best: score(best.u))
        for each in (problem, cases.compiled(problem))
    )
    raced = False
    for solver, title in _peers(name).items():
        peer, setup = _prepare(name, solver, written)
        unknowns, seconds = timed(peer)
        # IPOPT must solve the small cases, or their mean would be of those that happen to suit it.
        needed = solver == "ipopt" and name not in LARGE
        if not needed and score(peer.answer(unknowns).u) > reference * (1 + GAP):
            print(f"{title} did not solve {name}, in {duration(seconds)}.\n")
            continue

        def answer(found: object, peer: Shooting = peer) -> float:
            return score(peer.answer(found).u)

        if seconds > SLOW:
            theirs = Contender(title, lambda found=unknowns: found, answer, setup, seconds=seconds)
        else:
            theirs = Contender(title, peer, answer, setup)
        target = LARGE.get(name, SMALL_TARGET) if solver == "ipopt" else None
        yield Race("solve", name, ours, theirs, GAP, target, 1, native, _headline(name))
        raced = True
    if not _has_limits(name):
        peer = _single_shooting(written, reference * (1 + 0.999 * GAP), score)
        if score(peer.call()) <= reference * (1 + GAP):
            yield Race("solve", name, ours, peer, GAP, 1.0, 1, native, _headline(name))
        else:
            print(f"{peer.name} did not solve {name}.\n")
    if not raced:
        yield Timing("solve", name, ours.call)


def _by_draws(options: Options) -> Iterator[Timing]:
    problem, _ = reference_problems.build("robust")
    for count in options.size((100, 1000), (20,)):
        rng = np.random.default_rng(0)
        over = {
            "beta": rng.normal(0.45, 0.02, count),
            "severe": 0.03 * rng.lognormal(0, 0.15, count),
        }
        for risk in (0, 0.05):
            title, target = f"one policy, {count:,} draws, risk {risk}", count / 100
            yield Timing(title, "robust", partial(_solve_over, problem, over, risk), target)


def _solve_over(problem: ec.Problem, over: dict[str, Array], risk: float) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ec.EpicoreWarning)  # of too few draws for the risk
        best = ec.solve(problem, over=over, risk=risk)
    if not best.converged:
        raise click.ClickException(f"a solve over {len(over['beta'])} draws ended {best.status}")


def _row(name: str, written: Written, answer: Answer) -> Record:
    cost, excess = written.judge(answer.u)
    return {
        "iterations": answer.iterations,
        "converged": answer.converged,
        "cost": f"{cost:.9g}",
        "over the reference": f"{cost / CASES[name]['cost'] - 1:.1e}",
        "broken by": f"{excess:.0e}",
    }


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(CASES))
def main(names: tuple[str, ...]) -> None:
    """Solve the cases with each peer, and compare its cost with the reference."""
    rows = []
    for name in names or CASES:
        written = Written(CASES[name])
        for solver in _peers(name):
            peer, setup = _prepare(name, solver, written)
            unknowns, seconds = timed(peer)
            if seconds <= SLOW:
                seconds = float(np.median([timed(peer)[1] for _ in range(3)]))
            times = {"time": duration(seconds), "set-up": duration(setup)}
            found = _row(name, written, peer.answer(unknowns))
            rows.append({"case": name, "peer": solver} | times | found)
    report.print_table(rows)


if __name__ == "__main__":
    main()
