"""Policies that are given, and so need not keep to a problem's `hold` and `max_change`."""

import numpy as np

from epicore._base.checks import Array
from epicore._control.problem import Problem, levels_of
from epicore._control.solution import CONSTRAINT_TOLERANCE
from epicore._simulation.ivp import every_step, ivp_of


def without_pace(problem: Problem) -> Problem:
    """Without `hold` and `max_change`, on the same grid, which a hold may have chosen."""
    if not (problem.hold or problem.max_change):
        return problem
    return problem.replace(hold={}, max_change={}, steps=problem.steps, rtol=ivp_of(problem).rtol)


def held_at(problem: Problem, u: Array) -> Problem:
    """The problem whose bounds leave only the policy `u`. `breach` judges its pace."""
    columns = every_step(u, problem.steps).T
    return without_pace(problem).replace(
        bounds={name: (at, at) for name, at in zip(problem.model.controls, columns, strict=True)}
    )


def breach(problem: Problem, u: Array) -> str:
    """The first change of a control that the problem does not allow, in words; or nothing."""
    controls, grid, u = problem.model.controls, ivp_of(problem).grid, every_step(u, problem.steps)
    levels = levels_of(problem)
    held = levels.at[1:] == levels.at[:-1]
    caps = np.where(held, 0.0, [problem.max_change.get(name, np.inf) for name in controls])
    changes = np.abs(np.diff(u, axis=0))
    allowed = caps + CONSTRAINT_TOLERANCE * np.where(caps > 0, caps, np.abs(u).max(axis=0))
    for step, j in np.argwhere(changes > allowed)[:1]:
        rule = (
            f"within a hold of {problem.hold[controls[j]]:g}"
            if held[step, j]
            else f"past its max_change of {caps[step, j]:g}"
        )
        return (
            f"{controls[j]} changes by {changes[step, j]:.6g} at t = {grid.at(step + 1):g}, {rule}"
        )
    return ""
