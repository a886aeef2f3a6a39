"""What the figure of a comparison shows, as arrays and labels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import brief
from epicore._base.errors import InputError
from epicore._control.problem import Problem
from epicore._control.solution import Solution
from epicore._decision.ledger import Ledger, added_up
from epicore._decision.outcomes import mean_terms
from epicore._formulas.notation import as_text
from epicore._formulas.parser import parse
from epicore._formulas.subscripts import split_key
from epicore._model.description import Description
from epicore._model.model import description_of
from epicore._model.scope import axes_in
from epicore._plots.decision import Course, plot_strategies
from epicore._plots.grouped_strategies import plot_grouped_strategies
from epicore._plots.groups import read_view, summed
from epicore._simulation.ivp import ivp_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_comparison(
    problem: Problem,
    ledger: Ledger,
    strategies: Sequence[tuple[str, Solution | None, Sequence[str]]],
    by: Any,
    kind: Any,
    path: Any,
) -> "Figure":
    """Each strategy is a label, any run, and the controls that it uses, or parts of them."""
    model, description = problem.model, description_of(problem.model)
    formulas = {key: _opened(description, key) for key in ledger.along}
    axes = {key: axes_in(description, formula, "burden") for key, formula in formulas.items()}
    drawn = [*axes.values()] or [slot.axes for slot in description.layouts["control"].values()]
    view = read_view(model.groups, by, kind, drawn, len(strategies))
    for key in (key for key in axes if view.kept(axes[key]) != view.by):
        raise InputError(
            f"by: the burden's term {brief(key)} cannot be split by {', '.join(view.by)}"
        )
    courses, by_group = [], {}
    for index, (label, run, keys) in enumerate(strategies):
        if run is None:
            courses.append(Course(label, None, {}))
            continue
        names = [split_key(key)[0] for key in keys] if description.is_grouped else keys
        parts = mean_terms(run, ledger, list(formulas.values()))
        course = added_up(parts, 1) if parts else np.full(len(run.t), np.nan)
        courses.append(Course(label, course, {u: run[u] for u in names}))
        if view.by and formulas:
            total = sum(summed(*term, view.by) for term in zip(parts, axes.values(), strict=True))
            by_group[index] = np.reshape(total, (-1, *description.shape_of(view.by)))
    of_states = ledger.unit and all(description.select(key, "state") for key in ledger.running)
    mean = "mean of " * any(bool(run and run.over) for _, run, _ in strategies)
    burden = mean + " + ".join(ledger.along), description.state_unit if of_states else ""
    t, unit = ivp_of(problem).grid.times(), model.time_unit
    if not description.is_grouped:
        labels = {name: model.info[name][:2] for name in model.controls}
        return plot_strategies(t, unit, courses, burden, labels, path)
    controls = {u: (*model.info[u][:2], description.axes_of(u)) for u in description.controls}
    view = view._replace(lines=view.lines and bool(by_group))
    return plot_grouped_strategies(t, unit, view, courses, by_group, burden, controls, path)


def _opened(description: Description, key: str) -> str:
    """A burden of ``sum(x)`` is that of x, whose groups can be told apart."""
    if not description.is_grouped or key in description.counted:
        return key
    formula = parse(key, "burden")
    *inner, last = formula.steps
    return as_text(formula._replace(steps=tuple(inner))) if last[:2] == ("total", ()) else key
