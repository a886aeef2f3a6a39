"""A description as the boxes and arrows of its flow diagram."""

from typing import TYPE_CHECKING

from epicore._base.errors import InputError
from epicore._base.tables import Path
from epicore._formulas.notation import as_text
from epicore._model.description import Description
from epicore._model.equations import as_shown
from epicore._model.scope import Scope

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_BOXES, MAX_ARROWS = 60, 300
_LONGEST_LABEL = 20  # a longer formula gives way to the name of its flow


def draw(description: Description, path: Path | None) -> "Figure":
    from epicore._plots.diagram import Arrow, Box, plot_diagram

    shown = as_shown(description)
    _require_at_most(len(shown.states), MAX_BOXES, "states")
    place = {name: i for i, name in enumerate(shown.states)}
    infected = set(shown.infected)
    boxes = [
        Box(
            name,
            meaning or ", ".join(shown.axes_of(name)) * shown.is_grouped,
            not infected.isdisjoint(shown.entries(name)),
            bool(shown.axes_of(name)),
        )
        for name, meaning in shown.states.items()
    ]
    arrows = [
        Arrow(source and place[source.state], target and place[target.state], _label(shown, name))
        for name, (source, target) in shown.ends.items()
        if source or target
    ]
    # Equations do not say who moves, only which state acts on which.
    arrows += [
        Arrow(place[name], place[state], "")
        for state, formula in shown.equations.items()
        for name in shown.names_behind(formula)
        if name in place and name != state
    ]
    _require_at_most(len(arrows), MAX_ARROWS, "arrows")
    return plot_diagram(
        boxes, arrows, shown.title or shown.name, path, dashed=bool(shown.equations)
    )


def _label(description: Description, flow: str) -> str:
    """Its rate, and under that the groups which it leaves and enters, unless they are the same."""
    rate, (source, target) = description.flows[flow].rate, description.ends[flow]
    text = as_text(rate, description.plain_name).replace(" * ", " ").replace(" / ", "/")
    lines = [text if len(text) <= _LONGEST_LABEL else flow]
    for word, end in (("from", source), ("to", target)):
        if parts := [
            f"{axis} {'+' if at > 0 else '-'} {abs(at)}"
            if kept
            else f"{axis} {description.groups[axis][at]}"
            for axis, (at, kept) in (end.picks.items() if end else ())
            if at or not kept
        ]:
            lines.append(f"{word} {', '.join(parts)}")
    if source == target:
        pairs = Scope(description, False).part(description.flows[flow].seen_as("pairs")).axes
        lines += [f"travel by {axis[:-1]}" for axis in pairs if axis.endswith("'")]
    return "\n".join(lines).replace("$", r"\$")


def _require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"a diagram holds up to the limit of {limit} {what}, and this one needs {count:,}; "
            "print model.equations() instead"
        )
