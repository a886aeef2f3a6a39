"""Carry a solution's multipliers over to a later solve, which may begin at a later time."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from epicore._base.checks import Array
from epicore._control.driver import Attempt
from epicore._control.problem import Problem
from epicore._control.transcription import Transcription
from epicore._simulation.ivp import ivp_of

# By kind and formula: one a step, or one for a budget. Those that are all 0 are left out.
Multipliers: TypeAlias = Mapping[tuple[str, str], Array]


def named_multipliers(problem: Problem, found: Attempt) -> Multipliers:
    assert found.details is not None
    transcription, duals = found.transcription, found.details.duals
    groups = transcription.groups().items()
    named = {key: found.details.multipliers[own].copy() for key, own in groups}
    if duals is not None and problem.max_change:
        levels, by_step = problem._levels, np.zeros(found.u.shape)
        by_step[levels.steps, levels.controls] = duals[len(duals) - len(levels.caps) :]
        columns = zip(problem.model.controls, by_step.T.copy(), strict=True)
        named |= {("max_change", name): column for name, column in columns}
    return {key: values for key, values in named.items() if values.any()}


def carried_over(
    named: Multipliers, times: Array, problem: Problem, transcription: Transcription
) -> Array:
    """From the steps between `times` to those of the problem, as `Details.duals` has them."""
    edges = ivp_of(problem).grid.times()

    def by_step(values: Array) -> Array:
        # A multiplier is a measure: it is its running total that is a function of time.
        totals: Array = np.interp(edges, times, np.append(0.0, values.cumsum()))
        return np.diff(totals)

    levels = problem._levels
    found, changes = np.zeros(len(transcription.low)), np.zeros(len(levels.caps))
    for key, own in transcription.groups().items():
        if key in named and key[0] in ("budgets", "final"):
            found[own][-1] = named[key][-1]
        elif key in named:
            found[own] = by_step(named[key])
    for j, name in enumerate(problem.model.controls if len(changes) else ()):
        if (values := named.get(("max_change", name))) is not None:
            changes[levels.controls == j] = by_step(values)[levels.steps[levels.controls == j]]
    # A side that is open now has no multiplier, and rounding in the totals is none either.
    found *= np.isfinite(np.where(found > 0, transcription.high, transcription.low)) | (
        transcription.of_kind("peak")
    )
    return np.append(found, changes)
