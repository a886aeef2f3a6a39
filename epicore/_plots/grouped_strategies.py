"""Strategies side by side, for a model with groups."""

from collections.abc import Mapping, Sequence
from functools import partial
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import Array
from epicore._plots.decision import Course, legend_beside, strategy_style
from epicore._plots.groups import Names, Tile, View, along_time, compose, noted, over, shortened
from epicore._plots.heat import Heat, heat_maps
from epicore._plots.style import finish, text, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MAPS = 20


def plot_grouped_strategies(
    t: Array,
    time_unit: str,
    view: View,
    courses: Sequence[Course],
    by_group: Mapping[int, Array],
    burden: tuple[str, str],
    controls: Mapping[str, tuple[str, str, Names]],
    path: Any,
) -> "Figure":
    """`by_group` has the burden of each course that has one, by time and the axes of the view.
    Each of the `controls` is a meaning, a unit and its axes."""

    def lines(curves: Mapping[int, Array | None], label: str, title: str, panel: "Axes") -> None:
        for index, values in curves.items():
            style: dict[str, Any] = strategy_style(index) | {"label": text(courses[index].label)}
            if values is None:
                panel.plot([], [], label=style["label"], linestyle="none")
            elif len(values) < len(t):
                panel.step(t, np.append(values, values[-1]), where="post", **style)
            else:
                panel.plot(t, values, **style)
        along_time(panel, t, time_unit)
        panel.set_ylabel(fill(label, 30))
        panel.set_title(text(title), fontsize=10, loc="right")

    label = with_unit("burden", burden[1])
    titles = [f"strategy: {course.label}" for course in courses]
    totals = {index: course.burden for index, course in enumerate(courses)}
    title = noted(shortened(burden[0]), "all groups")
    tiles: list[Tile] = [partial(lines, totals, label, title)]
    multiples: list[Tile] = []
    if view.lines:
        flat = {index: values.reshape(len(t), -1) for index, values in by_group.items()}
        for group in range(view.count(view.by)):
            multiples.append(partial(lines, {i: v[:, group] for i, v in flat.items()}, "", ""))
    else:
        maps = [Heat("burden", burden[1], titles[i], v, view.by) for i, v in by_group.items()]
        tiles += heat_maps(t, time_unit, view, maps)
    grouped = sum(bool(controls[name][2]) for course in courses for name in course.controls)
    for name, (meaning, unit, axes) in controls.items():
        used = {
            i: course.controls[name] for i, course in enumerate(courses) if name in course.controls
        }
        if axes and grouped <= _MOST_MAPS:
            maps = [Heat(name, unit, titles[i], u, axes, True) for i, u in used.items()]
            tiles += heat_maps(t, time_unit, view, maps)
        elif used:
            means = {i: u.reshape(len(u), -1).mean(axis=1) for i, u in used.items()}
            title = noted(meaning, over(axes, word="mean"))
            tiles.append(partial(lines, means, with_unit(name, unit), title))
    figure = compose(view, multiples, tiles, label, path)
    legend_beside(figure, figure.axes[len(multiples)])
    return finish(figure, path)
