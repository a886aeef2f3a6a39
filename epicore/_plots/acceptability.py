"""A comparison over draws: the plane, the acceptability curves and the value of information."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._plots.decision import legend_beside, strategy_style
from epicore._plots.style import PALETTE, finish, panels, text, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 1000  # of each strategy on the plane


class Cloud(NamedTuple):
    """One strategy over the draws."""

    name: str
    place: int  # in its comparison
    averted: Array
    cost: Array
    probability: Array  # of being the best, by willingness to pay


def plot_acceptability(
    clouds: Sequence[Cloud],
    wtp: Array,
    frontier: Sequence[str],
    evpi: Array,
    unit: str,
    failed: int,
    path: Any,
) -> "Figure":
    figure, (plane, curves, value) = panels(3, path, size=(3.9, 3.2))
    order = np.argsort(wtp)
    wtp, chosen = wtp[order], np.array(frontier)[order]
    probability = {cloud.name: cloud.probability[order] for cloud in clouds}
    marker = "o" if len(wtp) < 12 else ""
    for turn, name in enumerate(dict.fromkeys(frontier)):
        stretch = np.where(chosen == name, probability[name], np.nan)
        label = None if turn else "frontier"
        curves.plot(wtp, stretch, color="#D5D5D5", lw=7, marker=marker, ms=12, label=label)
    draws = len(clouds[0].cost)
    shown = slice(None, None, -(-draws // _MOST_POINTS))
    for name, place, averted, cost, _ in clouds:
        style = strategy_style(place)
        colour = style["color"]
        plane.scatter(averted[shown], cost[shown], s=5, color=colour, alpha=0.35, linewidths=0)
        plane.plot(averted.mean(), cost.mean(), marker="o", color=colour, markeredgecolor="white")
        curves.plot(wtp, probability[name], label=text(name), marker=marker, **style)
    value.plot(wtp, evpi[order], color=PALETTE[0], marker=marker)

    plane.set(xlabel=with_unit("burden averted", unit), ylabel="cost (currency)")
    curves.set(ylabel="probability of being the best", ylim=(-0.03, 1.03))
    value.set(ylabel="value of perfect information (currency)")
    for panel in (curves, value):
        panel.set_xlabel("willingness to pay (currency / unit averted)")
        if wtp[0] > 0 and wtp[-1] > 10 * np.median(wtp):
            panel.set_xscale("log")
    more = f"; {failed:,} more failed" if failed else ""
    plane.set_title(f"{draws:,} draws{more}", fontsize="medium")
    legend_beside(figure, curves)
    return finish(figure, path)
