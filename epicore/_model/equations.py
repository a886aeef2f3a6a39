"""A description's equations, with each flow's formula in its place, as text or LaTeX."""

from collections.abc import Iterator

from epicore._formulas.notation import as_latex, as_text, latex_name
from epicore._formulas.parser import Formula, Step
from epicore._model.description import Description
from epicore._model.expansion import expanded

_INDICES = "kmnpq"


def as_shown(description: Description) -> Description:
    """Groups of one are not worth an index."""
    single = all(len(labels) == 1 for labels in description.groups.values())
    return expanded(description) if single and description.plain_entries else description


def right_hand_sides(description: Description) -> dict[str, Formula]:
    return dict(description.equations) or {
        state: _balance(description, state) for state in description.states
    }


def _balance(description: Description, state: str) -> Formula:
    steps, signs = ([Step("name", state, 0)], [1]) if description.discrete else ([], [])
    # Gains come first, as in a paper.
    for sign, flow in sorted(description.balances[state], key=lambda term: -term[0]):
        steps += description.flows[flow].rate.steps
        if set(description.axes_of(flow)) - set(description.axes_of(state)):
            steps.append(Step("total", (), 0))
        signs.append(sign)
    last = Step("sum", tuple(signs), 0) if signs else Step("number", 0.0, 0)
    return Formula("", state, (*steps, last))


def _lines(description: Description) -> Iterator[tuple[str, Formula]]:
    """The states, the derived quantities, and the flows that any of these reads by name."""
    shown = right_hand_sides(description) | dict(description.derived)
    read = description.names_behind(*shown.values())
    yield from shown.items()
    yield from ((name, flow.rate) for name, flow in description.flows.items() if name in read)


def equations_as_text(description: Description) -> str:
    description, rows = as_shown(description), []
    for name, formula in _lines(description):
        axes = description.axes_of(name)
        left = name + (f"[{', '.join(axes)}]" if axes else "")
        if name in description.states:
            left = f"{left}(t + 1)" if description.discrete else f"d{left}/dt"
        rows.append((left, as_text(formula, description.plain_name)))
    width = max(len(left) for left, _ in rows)
    return "\n".join(f"{left:<{width}} = {right}" for left, right in rows)


def equations_as_latex(description: Description) -> str:
    description, rows = as_shown(description), []
    letter = dict(zip(description.groups, _INDICES, strict=False))
    names = (*description.states, *description.params, *description.definitions)
    letters = {name: [letter[axis] for axis in description.axes_of(name)] for name in names}
    for name, formula in _lines(description):
        left = latex_name(name, letters[name])
        if name in description.states:
            left = f"{left}(t + 1)" if description.discrete else rf"\frac{{d{left}}}{{dt}}"
        rows.append(f"{left} &= {as_latex(formula, letters, description.plain_name)}")
    rows += [
        rf"{letter[axis]} &= 1, \dots, {len(labels)} \quad \text{{({axis})}}"
        for axis, labels in description.groups.items()
        if len(labels) > 1
    ]
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
