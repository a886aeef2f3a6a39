"""A comparison over draws: the plane, the acceptability curves and the value of information."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._plots.decision import legend_beside, strategy_style
from epicore._plots.style import PALETTE, finish, panels, text, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from epicore._decision.acceptability import Acceptability

_MOST_POINTS = 1000  # of each strategy on the plane


def plot_acceptability(result: "Acceptability", path: Any) -> "Figure":
    figure, (plane, curves, value) = panels(3, path, size=(3.9, 3.2))
    order = np.argsort(result.wtp)
    wtp = result.wtp[order]
    marker = "o" if len(wtp) < 12 else ""
    chosen = np.array(result.frontier)[order]
    for turn, name in enumerate(dict.fromkeys(result.frontier)):
        stretch = np.where(chosen == name, result.probability[name][order], np.nan)
        label = None if turn else "frontier"
        curves.plot(wtp, stretch, color="#D5D5D5", lw=7, marker=marker, ms=12, label=label)
    shown = np.flatnonzero(result.ok)
    shown = shown[:: -(-len(shown) // _MOST_POINTS)]
    for name, place in result._places.items():
        style = strategy_style(place)
        cloud = result.averted[name][shown], result.cost[name][shown]
        plane.scatter(*cloud, s=5, color=style["color"], alpha=0.35, linewidths=0)
        mean = result.expected.effect[name], result.expected.cost[name]
        plane.plot(*mean, marker="o", color=style["color"], markeredgecolor="white")
        curves.plot(wtp, result.probability[name][order], label=text(name), marker=marker, **style)
    value.plot(wtp, result.evpi[order], color=PALETTE[0], marker=marker)

    plane.set(xlabel=with_unit("burden averted", result._unit), ylabel="cost (currency)")
    curves.set(ylabel="probability of being the best", ylim=(-0.03, 1.03))
    value.set(ylabel="value of perfect information (currency)")
    for panel in (curves, value):
        panel.set_xlabel("willingness to pay (currency / unit averted)")
        if wtp[0] > 0 and wtp[-1] > 10 * np.median(wtp):
            panel.set_xscale("log")
    failed = f"; {result.failed:,} more failed" if result.failed else ""
    plane.set_title(f"{result.ok.sum():,} draws{failed}", fontsize="medium")
    legend_beside(figure, curves)
    return finish(figure, path)
