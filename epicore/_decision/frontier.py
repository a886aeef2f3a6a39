"""The cost-effectiveness frontier of any table."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from epicore._base.checks import NON_NEGATIVE, number
from epicore._base.tables import Path, Table, render
from epicore._decision.options import Name, Option, read_options, step_ratio
from epicore._plots.decision import PlanePoint, plot_plane

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUNDING = 1e-12  # ratios this close are equal, so that points on one line all stay


class IcerTable(Table):
    """The result of `icer`. Each dict is by name, cheapest first.

    Attributes
    ----------
    frontier : tuple
        The strategies that are best at some willingness to pay, cheapest first.
    icer : dict
        The extra cost of each extra unit of effect, over the strategy before it on the frontier.
        NaN for the first, and off the frontier.
    verdict : dict
        "frontier"; "dominated", if another costs no more and does no less; "extended", if a mix of
        two others does so; or "tied", with the cost and effect of one that is on the frontier.
    cost, effect : dict
    """

    __module__ = "epicore"

    def __init__(self, options: Sequence[Option]) -> None:
        ordered = sorted(options, key=lambda option: (option.cost, -option.effect))
        hull, self.verdict = _lower_hull(ordered)
        self.frontier: tuple[Name, ...] = tuple(option.name for option in hull)
        self.cost: dict[Name, float] = {option.name: option.cost for option in ordered}
        self.effect: dict[Name, float] = {option.name: option.effect for option in ordered}
        self.icer: dict[Name, float] = dict.fromkeys(self.cost, math.nan) | {
            end.name: step_ratio(start, end) for start, end in pairwise(hull)
        }

    def best(self, wtp: float) -> Name:
        """The strategy of greatest ``wtp * effect - cost``; of equals, the cheapest."""
        wtp = number(wtp, "wtp", NON_NEGATIVE)
        # The usual grid of prices passes through an ICER, where rounding must not break the tie.
        return self.frontier[sum(self.icer[name] * (1 + 1e-12) < wtp for name in self.frontier)]

    def _columns(self) -> dict[str, Any]:
        fields = ("cost", "effect", "icer", "verdict")
        return {"strategy": list(self.cost)} | {
            field: [getattr(self, field)[name] for name in self.cost] for field in fields
        }

    def plot(self, path: Path | None = None) -> "Figure":
        """Draw the cost-effectiveness plane; save to `path` if given."""
        return plot_plane(points_of(self), path)

    def __repr__(self) -> str:
        return render(f"Frontier: {', '.join(map(str, self.frontier))}", self._columns())


def points_of(table: IcerTable) -> list[PlanePoint]:
    return [
        PlanePoint(str(name), table.effect[name], table.cost[name], verdict, table.icer[name])
        for name, verdict in table.verdict.items()
    ]


def _lower_hull(ordered: Sequence[Option]) -> tuple[list[Option], dict[Name, str]]:
    """Each newcomer removes all that it outflanks, so one sweep reaches the fixed point."""
    hull: list[Option] = []
    verdict = {option.name: "dominated" for option in ordered}
    twins: dict[Name, Name] = {}
    for option in ordered:
        if hull and option.effect <= hull[-1].effect:
            if option[1:] == hull[-1][1:]:
                twins[option.name] = hull[-1].name
            continue
        while len(hull) > 1 and (
            step_ratio(hull[-2], hull[-1]) > step_ratio(hull[-1], option) * (1 + _ROUNDING)
        ):
            verdict[hull.pop().name] = "extended"
        hull.append(option)
        verdict[option.name] = "frontier"
    for name, twin in twins.items():
        verdict[name] = "tied" if verdict[twin] == "frontier" else verdict[twin]
    return hull, verdict


def icer(costs: Any, effects: Any, names: Any = None) -> IcerTable:
    """Rank strategies by incremental cost-effectiveness, with strong and extended dominance.

    Parameters
    ----------
    costs, effects : sequence or mapping
        One number a strategy, in any order. More effect is better. Doing nothing is an option only
        if it has a row.
    names : sequence of str or int, optional
        By default the keys of a mapping, or else the positions from 0.

    Raises
    ------
    InputError
        For unequal lengths, a number that is not finite, an empty table or a repeated name.
    """
    return IcerTable(read_options(costs, effects, names))
