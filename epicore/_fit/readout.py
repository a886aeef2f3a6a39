"""Tell the kernels what each observation measures, and how much of that is reported."""

from itertools import repeat
from typing import Any

from epicore._base.checks import Array
from epicore._fit.design import Design
from epicore._fit.measures import Measure
from epicore._kernels import fitting


def make_readout(design: Design, knots: Array) -> fitting.Readout:
    """For runs that are saved at the `knots`."""
    pickers = {index: at for at, each in enumerate(design.unknowns) for index in each.series}
    series = [
        (
            each.t,
            each.since,
            each.weekdays and each.factors,
            each.reporting,
            each.offset,
            pickers.get(index, -1),
            _entries(each.measure),
        )
        for index, each in enumerate(design.series)
    ]
    model, params = design.ivp.model, design.ivp.dynamics.params
    sizes = len(model.states), len(model.flows)
    return fitting.Readout(
        knots, series, *sizes, params, design.columns, design.base, design.effects
    )


def _entries(measure: Measure) -> list[Any]:
    """Terms of single states or flows."""
    if not measure.text:
        return [tuple(term) for term in measure.terms]
    entries: list[Any] = []
    for kind, position, factor, times, over in measure.terms:
        weights = (
            zip(*(each.tolist() for each in arrays), strict=True) if arrays else repeat(())
            for arrays in (times, over)
        )
        entries += zip(repeat(kind), position.tolist(), factor.tolist(), *weights)
    return entries
