"""Say why a model stays far above the data even with its free rates at 0."""

import numpy as np

from epicore._fit.design import assemble
from epicore._fit.predictor import Predictor
from epicore._fit.search import Found
from epicore._fit.unknowns import Unknown
from epicore._model.model import parameter_entries

OPENING = "the model cannot come down to the data"
_MOST_TRIED = 300


def unreachable(found: Found, sides: list[int]) -> str | None:
    objective, point = found.objective, found.point
    design, y = objective.predictor.design, objective.likelihood.y
    gone = [
        each.whole
        for each, side in zip(design.unknowns, sides, strict=True)
        if side < 0 and each.low < 1e-300 and each.low >= 0
    ]
    if (
        not gone
        or y.sum() <= 0
        or point.means.sum() < 1.5 * y.sum()
        or np.mean(point.means > y) < 0.75
    ):
        return None
    causes = _causes(found)
    advice = (
        f"They come mostly from {' and '.join(causes)}: lower or free those"
        if causes
        else "Check its other rates, its start and the reporting"
    )
    return (
        f"{OPENING}: even with {' and '.join(dict.fromkeys(gone))} at 0, it gives "
        f"{point.means.sum() / y.sum():.3g} times the observed values. {advice}"
    )


def _causes(found: Found) -> list[str]:
    """The fixed parameters and starting states whose halving lowers the means most."""
    predictor, values = found.objective.predictor, found.point.values
    design, model = predictor.design, predictor.design.ivp.model
    description, inputs = (
        design.ivp.description,
        np.append(design.ivp.dynamics.params, design.ivp.x0),
    )
    names = {description.slot(name, "free").start: name for name, _ in parameter_entries(model)}
    names |= {
        description.param_count + at: f"the start of {name}" for at, name in enumerate(model.states)
    }
    taken = {
        *design.columns.tolist(),
        *(design.ivp.schedule.columns.tolist() if design.ivp.schedule else ()),
    }
    tried = [column for column in names if column not in taken and inputs[column] > 0][:_MOST_TRIED]
    if not tried:
        return []
    others = [Unknown(names[at], inputs[at], 0.0, np.inf, range(at, at + 1)) for at in tried]
    wider = assemble(
        design.ivp, design.u, design.series, [*others, *design.unknowns], (), design.rtol
    )
    members = np.hstack(
        [inputs[tried] * (1 - np.eye(len(tried)) / 2), np.tile(values, (len(tried), 1))]
    )
    falls = np.nan_to_num(
        1 - Predictor(wider, predictor.h).means(members).sum(axis=1) / found.point.means.sum()
    )
    return [
        others[at].name for at in np.argsort(-falls)[:3] if falls[at] > max(0.05, falls.max() / 3)
    ]
