"""What a user must know before trusting a fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from epicore._base.errors import AccuracyWarning, ConvergenceWarning, FitWarning
from epicore._fit.changes import Change
from epicore._fit.information import Information, information
from epicore._fit.penalty import make_penalty
from epicore._fit.profile import interval
from epicore._fit.search import Found
from epicore._fit.unknowns import is_control, state_of
from epicore._fit.unreachable import unreachable

_SLACK = 30.0  # times the drift, at which the penalty is as good as none
_INSEPARABLE = 1e9  # an inflation that leaves only the error of the steps to tell unknowns apart


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def doubts(found: Found, curvature: Information) -> Iterator[tuple[str, type[Warning]]]:
    """Warnings, each with its class."""
    objective, point = found.objective, found.point
    if not found.converged:
        message = "the fit stopped short of an optimum: give bounds or better first guesses"
        yield f"{message}, or free fewer names", ConvergenceWarning
    if found.step_error > 100 * objective.predictor.design.rtol:
        yield (
            f"{objective.predictor.steps:,} steps still leave an error of {found.step_error:.1g} "
            "in the fitted course: look for very fast rates, or a jump in a formula",
            AccuracyWarning,
        )
    sides = objective.sides(point)
    if cause := unreachable(found, sides):
        yield cause, FitWarning
        return
    yield from ((message, FitWarning) for message in _misfits(found, curvature))
    changing = objective.penalty is not None
    unidentified = list((_left_to_the_penalty if changing else _unidentified)(found, curvature))
    yield from (
        (message, FitWarning) for message in unidentified or _local_optima(found, curvature)
    )
    for change in objective.predictor.design.changes:
        # A control may well rest on a bound.
        own = [objective.unknowns[at] for at in change.places if sides[at]]
        if own and not is_control(own[0], objective.predictor.design.ivp.model):
            yield (
                f"{change.name} lies on a bound from t = {max(own[0].span[0], 0):g}, in {len(own)} "  # type: ignore[index]
                "of its values: widen its bounds if values beyond make sense",
                FitWarning,
            )
    for each, side in zip(
        objective.unknowns[: objective.predictor.design.steady], sides, strict=False
    ):
        if side:
            which, bound = ("lower", each.low) if side < 0 else ("upper", each.high)
            yield (
                f"{each.name} lies on its {which} bound, {bound:g}: widen its bounds if values "
                "beyond make sense, or else fix it there",
                FitWarning,
            )


def _misfits(found: Found, curvature: Information) -> Iterator[str]:
    likelihood, means = found.objective.likelihood, found.point.means
    for series, part, spare, lagged in zip(
        likelihood.series, likelihood.parts, curvature.spare.tolist(), _streaks(found), strict=True
    ):
        if likelihood.name == "normal" and len(likelihood.series) > 1 and spare <= 1:
            yield (
                f"{series.name} has too few observations to show its noise, so the fit may treat "
                "them as exact: leave the column out, or use a likelihood of counts"
            )
        elif lagged:
            roots = likelihood.residuals(means)[part]
            level = likelihood.residuals(np.full(len(means), series.y.mean()))[part]
            if roots @ roots > 0.9 * (level @ level):
                yield (
                    f"the fit follows {series.name} hardly better than a constant does, or worse: "
                    "check the model, its start and what the column measures, or try other first "
                    "guesses or more starts"
                )


def _streaks(found: Found) -> list[float]:
    """By series: the residuals' correlation from row to row, or 0 if chance could explain it."""
    likelihood = found.objective.likelihood
    pairs = zip(likelihood.series, likelihood.scatter.streaks(found.point.means), strict=True)
    return [
        lagged if lagged > max(0.3, 2.5 / len(each.y) ** 0.5) else 0.0 for each, lagged in pairs
    ]


def _is_loose(found: Found, curvature: Information, index: int) -> bool:
    """Whether the other unknowns can make up for a change in a collinear one as large as itself."""
    error, size = curvature.errors[index], abs(found.point.values[index])
    if curvature.inflation[index] > _INSEPARABLE or error > 0.5 * size:
        return True
    if error < 0.1 * size:
        return False
    # A valley can flatten out further on, which the curvature here does not show.
    low, high = interval(found.objective, found.point, curvature, index)
    return bool(min(abs(low), abs(high)) < 0.1 * max(abs(low), abs(high)) or low * high < 0)


def _unidentified(found: Found, curvature: Information) -> Iterator[str]:
    names = [each.name for each in found.objective.unknowns]
    errors, collinear = curvature.errors, curvature.collinear
    if loose := [at for at in collinear.nonzero()[0].tolist() if _is_loose(found, curvature, at)]:
        partners = (np.abs(curvature.correlation[loose]) > 0.9).any(axis=0)
        group = partners if partners.sum() > 1 else collinear | partners
        subject = [names[index] for index in np.flatnonzero(group)]
        verb = (
            "are not identified apart" if subject[1:] else "is not identified apart from the rest"
        )
        yield (
            f"{listed(subject)} {verb}: these data fix only a combination, and quite other values "
            "fit as well. Fix one from other knowledge, or observe more"
        )
    # An effect that a hundredfold change would not bring above the noise is as good as none.
    for at, (error, size) in enumerate(zip(errors.tolist(), curvature.sizes.tolist(), strict=True)):
        if error > 100 * size and not collinear[at]:
            yield _no_effect(names[at])


def _left_to_the_penalty(found: Found, curvature: Information) -> Iterator[str]:
    """A constant for which the changing values can make up. The penalty then picks the value that
    needs the least change, which is no evidence."""
    objective, design = found.objective, found.objective.predictor.design
    assert objective.penalty is not None
    slack = [_SLACK * drift for drift in objective.penalty.drifts]
    penalty = make_penalty(design.changes, len(design.unknowns), slack)
    errors = information(objective._replace(penalty=penalty), found.point).errors
    firsts = [each.first for each in design.changes if each.given is None]
    sizes = np.abs(found.point.values)
    for at, each in enumerate(design.unknowns[: design.steady]):
        # A first week's cases can come from its start or its rate, and little depends on which.
        if state_of(each, design.ivp.model) and curvature.errors[at] < np.inf:
            continue
        if curvature.errors[at] > 100 * curvature.sizes[at] and not curvature.collinear[at]:
            yield _no_effect(each.name)
        elif errors[at] > 0.5 * sizes[at] and curvature.collinear[at] | (
            errors[at] > 3 * curvature.errors[at]
        ):
            yield (
                f"{each.name} is not identified apart from the rest: the values that change can "
                "make up for it, so its estimate rests on the penalty. Fix it from other "
                "knowledge, or observe more"
            )
    if len(loose := [at for at in firsts if errors[at] > 2 * curvature.sizes[at]]) > 1:
        names = listed([design.unknowns[at].whole for at in loose])
        yield f"{names} are not identified apart: let only one of them change, or observe more"


def _no_effect(name: str) -> str:
    return (
        f"{name} is not identified: it has next to no effect on what is observed. Take it out of "
        "free, or observe something that depends on it"
    )


def _local_optima(found: Found, curvature: Information) -> Iterator[str]:
    """Another start that ended far away, at a fit that is as good."""
    objective, best = found.objective, found.point.values
    for values in found.local_optima:
        apart = np.abs(values - best)
        if not ((apart > 6 * curvature.errors) & (apart > 0.2 * np.abs(best))).any():
            continue
        means = np.vstack([objective.predictor.means(values[None]), found.point.means])
        theirs, ours = objective.deviance(means, np.vstack([values, best]))
        if theirs < ours + 4:
            where = ", ".join(
                f"{each.name}={value:.3g}"
                for each, value in zip(found.objective.unknowns, values, strict=True)
            )
            yield (
                f"the estimates are not identified uniquely: another optimum, near {where}, fits "
                "about as well. Choose between them with bounds"
            )
            return


def remarks(found: Found, curvature: Information) -> Iterator[str]:
    """Signs that the noise is not as the likelihood assumes, which makes intervals too narrow;
    and the strength of any penalty."""
    likelihood, means = found.objective.likelihood, found.point.means
    freedom, penalty = len(means) - len(found.point.values), found.objective.penalty
    if penalty is not None:
        freedom = max(round(curvature.spare.sum()), 0)
        yield from _strengths(found.objective.predictor.design.changes, penalty.drifts)
    if likelihood.name == "poisson" and freedom:
        ratio = float(likelihood.scatter.deviances(means[None])[0]) / freedom
        if ratio > 1.3 + 3 * (2 / freedom) ** 0.5:
            yield (
                f"The counts vary {ratio:.3g} times as much as Poisson counts do, so the intervals "
                'are too narrow: try likelihood="negative-binomial".'
            )
    for series, lagged in zip(likelihood.series, _streaks(found), strict=True):
        if lagged:
            cure = "Fit the new counts instead" if series.measure.cumulative else "See the plot"
            yield (
                f"The residuals of {series.name} run in streaks (correlation {lagged:.2f} from row "
                f"to row): the model misses a pattern, and the intervals are too narrow. {cure}."
            )


def _strengths(changes: Sequence[Change], drifts: Sequence[float]) -> Iterator[str]:
    for change, drift in list(zip(changes, drifts, strict=True))[:4]:
        source = "estimated from the data" if change.drift is None else "as given"
        yield (
            f"A penalty ties each value of {change.name} to the one before, allowing it to move by "
            f"about {change.shown(drift)} (drift {drift:.3g}, {source})."
        )
