"""A description as the boxes and arrows of its flow diagram."""

from typing import TYPE_CHECKING

from epicore._base.errors import InputError
from epicore._base.tables import Path
from epicore._formulas.notation import as_text
from epicore._formulas.parser import Formula
from epicore._model.description import Description
from epicore._model.equations import as_shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_BOXES, MAX_ARROWS = 60, 300
_LONGEST_LABEL = 20  # a longer formula gives way to the name of its flow


def draw(description: Description, path: Path | None) -> "Figure":
    from epicore._plots.diagram import Arrow, Box, plot_diagram

    shown = as_shown(description)
    _require_at_most(len(shown.states), MAX_BOXES, "states")
    place = {name: i for i, name in enumerate(shown.states)}
    boxes = [
        Box(name, meaning, shown.entries(name)[0] in shown.infected, bool(shown.axes_of(name)))
        for name, meaning in shown.states.items()
    ]
    arrows = [
        Arrow(place.get(source or ""), place.get(target or ""), _label(shown, name, rate))
        for name, (source, target, rate) in shown.flows.items()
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


def _label(description: Description, flow: str, rate: Formula) -> str:
    text = as_text(rate, description.plain_name).replace(" * ", " ").replace(" / ", "/")
    return text if len(text) <= _LONGEST_LABEL else flow


def _require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"a diagram holds up to the limit of {limit} {what}, and this one needs {count:,}; "
            "print model.equations() instead"
        )
