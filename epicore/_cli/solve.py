"""``epicore solve``."""

import warnings
from collections.abc import Iterator
from typing import Any

import click
import numpy as np

import epicore as ec
from epicore._base.errors import ConvergenceWarning, SimulationError
from epicore._cli import by_group, reports, values
from epicore._cli.options import by_option, named_option, output_options, target_options
from epicore._cli.output import Output
from epicore._cli.problem_options import problem_options, run_options, solver_options
from epicore._cli.tables import Worded
from epicore._cli.terminal import progress_bar
from epicore._control.problem import Problem
from epicore._control.solution import CONSTRAINT_TOLERANCE, Solution
from epicore._formulas.subscripts import split_key
from epicore._model.model import description_of
from epicore._simulation.run import Run, evaluate_along, uncontrolled

_VERDICT = ("converged", "status", "cost", "residual", "iterations", "evaluations")
_CONSTRAINTS = ("limits", "budgets", "floors")


@click.command()
@target_options
@run_options
@problem_options
@solver_options
@named_option("--guess", "guess", values.Typed, "CONTROL=VALUE", "Where to start; by default 0.")
@output_options
@by_option
def solve(problem: Problem, solver: dict[str, Any], guess: dict[str, Any], output: Output) -> None:
    """Find the best controls, and show their effect against no control.

    TARGET is a built-in model's name or a scenario file. A solve that does not converge prints its
    best point, writes no file and exits with 1.
    """
    guess = values.settle(problem.model, guess, "control", values.in_parts)
    with (
        progress_bar("solving", "start") as progress,
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        best = ec.solve(problem, guess=guess or None, progress=progress, **solver)
    idle = uncontrolled(best)
    data = reports.heading(problem.model, problem.horizon, problem.steps)
    data |= {key: getattr(best, key) for key in _VERDICT}
    data |= reports.outcome(best) | {kind: getattr(best, kind) for kind in _CONSTRAINTS}
    data["no_control"] = idle and {"cost": _cost_of(idle, problem)} | reports.outcome(idle)
    data["error_estimate"] = max(run.error_estimate() for run in (best, idle) if run)
    data["policy"] = by_group.labelled(problem.model, "control", best.u.T)
    blocks = [
        f"{reports.title(problem.model)}\n{reports.problem_lines(problem)}\n{_verdict(best)}",
        _effect_table(best, idle),
        reports.policy_table(best),
        reports.short_table(
            ["constraint", "met", "slack", "at time", "shadow price"], list(_constraints(best))
        ),
    ]
    reason = reports.in_flags(best.status)
    failure = None if best.converged else f"the solve did not converge ({reason})"
    output.deliver(data, blocks, out=best.to_csv, plot=best.plot, failure=failure)


def _verdict(best: Solution) -> str:
    if not best.converged:
        return f"NOT CONVERGED ({best.status.partition(':')[0]}): this is the best point found"
    count = f"{best.iterations} iteration{'s' * (best.iterations != 1)}"
    return f"Converged to a local optimum in {count} (residual {best.residual:.2g})"


def _cost_of(run: Run, problem: Problem) -> float | None:
    try:
        return problem.cost(run.u)
    except SimulationError:  # a term such as log(u) has no value without control
        return None


def _measures(run: Run, problem: Problem) -> dict[str, float | None]:
    model = run.model
    found = {"cost": _cost_of(run, problem)}
    if burden := description_of(model).burden:
        name = " + ".join(burden) if len(burden) <= 4 else f"{burden[0]} + ... + {burden[-1]}"
        parts = [run[state].reshape(len(run.t), -1).sum(axis=1) for state in burden]
        found[f"peak of {name}"] = np.sum(parts, axis=0).max()
    for formula, (_, high) in problem.limits.items():
        if np.isfinite(high).any():
            along = evaluate_along(run, formula)
            found[f"peak of {formula}" + " in one group" * (along.ndim > 1)] = along.max()
    found |= {f"total {name}": counts[-1].sum() for name, counts in run.flows.items()}
    final = by_group.totals(model, "state", run.x[-1])
    return found | {f"final {name}": x for name, x in final.items()}


def _effect_table(best: Solution, idle: Run | None) -> str:
    ours, heading = _measures(best, best.problem), "optimal" if best.converged else "best found"
    if idle is None:
        text = reports.short_table(["outcome", heading], list(ours.items()))
        return f"{text}\nWith no control the run turns negative or non-finite."
    rows = [
        [name, before, ours[name], _change(before, ours[name])]
        for name, before in _measures(idle, best.problem).items()
    ]
    return reports.short_table(["outcome", "no control", heading, "change"], rows)


def _change(before: float | None, after: float | None) -> Worded | None:
    if not before or after is None:
        return None
    share = (float(after) - float(before)) / abs(float(before))
    return Worded(f"{share:+z.1%}" if abs(share) < 10 else f"x {float(after) / float(before):.3g}")


def _constraints(best: Solution) -> Iterator[list[Any]]:
    rules = reports.rules(best.problem)
    for kind in _CONSTRAINTS:
        for formula, found in getattr(best, kind).items():
            # A formula with axes stands for its entries. A map's floors show only where they bind.
            whole = split_key(formula)[0]
            if kind == "floors" and whole != formula and whole in best.floors:
                continue
            if (kind, formula) in rules or (
                kind == "floors" and (not found.met or _binds(best, formula))
            ):
                rule = rules.get((kind, formula), f"{formula} >= 0")
                yield [rule, found.met, found.slack, found.time, found.shadow_price]


def _binds(best: Solution, state: str) -> bool:
    """A state that merely starts small is not held up by its floor."""
    floor = best.floors[state]
    return floor.shadow_price > 0 and floor.slack <= CONSTRAINT_TOLERANCE * best[state].max()
