"""Between which entries of the states a flow moves people."""

from collections.abc import Callable
from typing import NamedTuple

from epicore._base.errors import InputError
from epicore._formulas.arrays import joined, unprimed
from epicore._formulas.parser import Formula, Step
from epicore._formulas.subscripts import Axes, Groups, Pick, sized


class Flow(NamedTuple):
    """None is the outside. A flow with neither end moves nobody: it is a total of other flows.

    An end is a state, with any subscript. A flow from a state to itself is travel: its rate is
    ``M @ x``, and M[i, j] x[j] people move from group j to group i.
    """

    source: str | None
    target: str | None
    rate: Formula

    def seen_as(self, kind: str) -> Formula:
        """The rate of travel as its "pairs" or its "departures"."""
        *steps, last = self.rate.steps
        return self.rate._replace(steps=(*steps, last._replace(kind=kind)))


class End(NamedTuple):
    state: str
    picks: dict[str, Pick]  # for each of its axes

    @property
    def axes(self) -> Axes:
        return tuple(axis for axis, pick in self.picks.items() if pick.kept)

    @property
    def shifts(self) -> dict[str, Pick]:
        return {axis: pick for axis, pick in self.picks.items() if pick.kept and pick.start}


def flow_axes(
    flow: Flow,
    source: End | None,
    target: End | None,
    axes_of: Callable[[Formula], Axes],
    groups: Groups,
) -> Axes:
    """Those of its ends and its rate. An end that lacks one gets the sum over it."""
    rate, where = axes_of(flow.rate), flow.rate.where
    if source is not None and source == target:
        _check_travel(flow, source, axes_of)
    if twice := [axis for axis in rate if axis.endswith("'")]:
        raise flow.rate.error(
            f"the axis is ambiguous: this has {sized(unprimed(twice[:1]) * 2, groups)}; multiply "
            "the matrix by a vector, with @",
            0,
        )
    leaves, enters = (end.axes if end else () for end in (source, target))
    for axis in enters if source else ():
        if axis not in leaves and axis not in rate:
            raise InputError(
                f"{where}: the axis {sized([axis], groups)} is ambiguous, as {flow.target} has it "
                f"but neither {flow.source} nor the formula does; name the group that people "
                f"enter, as in {target and target.state}[{axis}=0], or multiply by each one's share"
            )
    for axis in source.picks if source else ():
        if axis not in leaves and axis in rate and axis not in enters:
            raise InputError(
                f"{where}: the axis {sized([axis], groups)} is ambiguous, as people leave the one "
                f"group {flow.source} but the formula has them all; name that group in it too"
            )
    # In the order of an end that has them all, so that the flow lines up with that state.
    ends = enters if set(leaves) < set(enters) else tuple(dict.fromkeys((*leaves, *enters)))
    return joined(ends, rate) if set(rate) - set(ends) else ends


def _check_travel(flow: Flow, end: End, axes_of: Callable[[Formula], Axes]) -> None:
    last: Step = flow.rate.steps[-1]
    pairs = axes_of(flow.seen_as("pairs")) if last.kind == "contract" else ()
    moved = [axis[:-1] for axis in pairs if axis.endswith("'")]
    if len(moved) != 1 or moved[0] not in end.axes or moved[0] not in axes_of(flow.rate):
        raise InputError(
            f"{flow.rate.where} must have a source and a target that differ, unless it is travel "
            f"between the groups of one axis by a square matrix, as in 'M @ {end.state}'"
        )
