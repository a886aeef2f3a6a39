"""What a policy achieves: against no control, and over many draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from epicore._base.checks import Array
from epicore._base.errors import SimulationError
from epicore._cli import by_group, constraints, reports
from epicore._cli.tables import Worded, paragraph
from epicore._control.problem import Problem
from epicore._control.reliability import KINDS, Reliability
from epicore._control.solution import Solution
from epicore._model.model import description_of
from epicore._simulation.ensemble import Runs, evaluate_members, runs_under
from epicore._simulation.run import Run, evaluate_along

_BAND = {"least": 0.0, "2.5%": 0.025, "median": 0.5, "97.5%": 0.975, "most": 1.0}


def cost_of(run: Run, problem: Problem) -> float | None:
    try:
        return problem.cost(run.u)
    except SimulationError:  # a term such as log(u) has no value without control
        return None


def _totals(values: Array) -> Array:
    """By member and time, over any groups."""
    total: Array = values.reshape(*values.shape[:2], -1).sum(axis=2)
    return total


def _peaks(problem: Problem, read: Callable[[str], Array]) -> dict[str, Array]:
    """Those in the cost, to which the start does not count."""
    return {formula: _totals(read(formula))[:, 1:].max(axis=1) for formula in problem.peak}


def peak_terms(best: Solution) -> dict[str, dict[str, Any]]:
    found = _peaks(best.problem, lambda formula: evaluate_along(best, formula)[None])
    return {key: {"weight": best.problem.peak[key], "value": top[0]} for key, top in found.items()}


def _measures(
    problem: Problem, named: Callable[[str], Array], read: Callable[[str], Array]
) -> dict[str, Array]:
    """By member. One function reads a name and the other a formula, by member and time."""
    model, description, found = problem.model, description_of(problem.model), {}
    if burden := description.burden:
        name = " + ".join(burden) if len(burden) <= 4 else f"{burden[0]} + ... + {burden[-1]}"
        found[f"peak of {name}"] = np.sum([_totals(named(s)) for s in burden], axis=0).max(axis=1)
    for formula, (_, high) in problem.limits.items():
        if np.isfinite(high).any():
            along = read(formula)
            name = f"peak of {formula}" + " in one group" * (along.ndim > 2)
            found[name] = along.reshape(len(along), -1).max(axis=1)
    found |= {f"peak of {formula}": top for formula, top in _peaks(problem, read).items()}
    found |= {f"total {name}": _totals(named(name))[:, -1] for name in description.counted}
    for name, _, _ in by_group.columns(model, "state"):
        found[f"final {name}"] = _totals(named(name))[:, -1]
    return found | {f"final {formula}": _totals(read(formula))[:, -1] for formula in problem.final}


def _of_run(run: Run, problem: Problem) -> dict[str, float | None]:
    found = _measures(problem, lambda key: run[key][None], lambda f: evaluate_along(run, f)[None])
    return {"cost": cost_of(run, problem)} | {name: float(one[0]) for name, one in found.items()}


def _of_runs(runs: Runs, problem: Problem) -> dict[str, Array]:
    return _measures(problem, runs.__getitem__, partial(evaluate_members, runs))


def effect_table(best: Solution, idle: Run | None) -> str:
    ours, heading = _of_run(best, best.problem), "optimal" if best.converged else "best found"
    lead = "With the model's own values:\n" if best.over else ""
    if idle is None:
        text = reports.short_table(["outcome", heading], list(ours.items()))
        return f"{lead}{text}\nWith no control the run turns negative or non-finite."
    rows = [
        [name, before, ours[name], _change(before, ours[name])]
        for name, before in _of_run(idle, best.problem).items()
    ]
    return lead + reports.short_table(["outcome", "no control", heading, "change"], rows)


def _change(before: float | None, after: float | None) -> Worded | None:
    if not before or after is None:
        return None
    share = (after - before) / abs(before)
    return Worded(f"{share:+z.1%}" if abs(share) < 10 else f"x {after / before:.3g}")


def over_draws(best: Solution, found: Reliability, threads: int) -> dict[str, Any]:
    """How often the constraints hold, and the band of each outcome where the run is sound."""
    blocks = [_of_runs(runs, best.problem) for runs in runs_under(best, found.vary, threads)]
    outcomes = {"cost": found.cost} | {
        key: np.hstack([b[key] for b in blocks]) for key in blocks[0]
    }
    data: dict[str, Any] = {"draws": len(found), "failed": int(np.isnan(found.cost).sum())}
    data["share"] = found.share
    data |= {"risk": best.risk} if found is best.over else {"interval": found.interval}
    data |= {constraints.KEYS[kind]: getattr(found, kind) for kind in KINDS}
    return data | {"outcomes": {name: _band(values) for name, values in outcomes.items()}}


def _band(values: Array) -> dict[str, float | None]:
    if not len(sound := values[np.isfinite(values)]):
        return dict.fromkeys(("mean", *_BAND))
    quantiles = np.quantile(sound, list(_BAND.values())).tolist()
    return {"mean": float(sound.mean())} | dict(zip(_BAND, quantiles, strict=True))


def draw_blocks(problem: Problem, data: dict[str, Any], checked: bool) -> list[str]:
    """From `over_draws`."""
    fresh = "interval" in data
    draws = f"{data['draws']:,} {'fresh' if fresh else 'optimised'} draw{'s' * (data['draws'] > 1)}"
    rows = [[name, *band.values()] for name, band in data["outcomes"].items()]
    blocks = [f"Over the {draws}:\n{reports.short_table(['outcome', 'mean', *_BAND], rows)}"]
    if data["failed"]:
        blocks[0] += "\n" + paragraph(
            f"The run turns negative or non-finite in {data['failed']:,} of them. Those are left "
            "out of this table, and meet no constraint."
        )
    shares = [
        [rule, Worded(_percent(data[constraints.KEYS[kind]][formula]))]
        for (kind, formula), rule in reports.rules(problem).items()
        if kind in KINDS
    ]
    if not shares:
        return blocks
    text = f"All constraints hold in {_percent(data['share'])} of the {draws}"
    if fresh:
        text += " (95% interval: {} to {}).".format(*map(_percent, data["interval"]))
    else:
        text += f", at a risk of {data['risk']:g}. That share is optimistic, since the policy was "
        text += "fitted to them" + ("." if checked else ": try it on fresh draws with --check.")
    return [
        *blocks,
        f"{reports.short_table(['constraint', 'holds in'], shares)}\n{paragraph(text)}",
    ]


def _percent(share: float) -> str:
    """A share that is short of all is never rounded up to 100%."""
    return f"{min(share, 0.999) if share < 1 else share:.1%}"
