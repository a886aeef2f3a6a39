"""How a solution stands to its constraints, and what easing each would be worth."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from epicore._base.tables import cell
from epicore._cli import reports
from epicore._cli.tables import paragraph
from epicore._control.solution import CONSTRAINT_TOLERANCE, Constraint, Solution, as_a_whole
from epicore._formulas.subscripts import split_key
from epicore._model.model import description_of

# By attribute, the key in JSON, where "final" is already the last states.
KEYS = {
    "limits": "limits",
    "budgets": "budgets",
    "final": "final_limits",
    "max_change": "max_change",
    "floors": "floors",
}
_MOST_SENTENCES = 12


class _Row(NamedTuple):
    rule: str
    found: Constraint


def data(best: Solution) -> dict[str, Any]:
    return {key: getattr(best, kind) for kind, key in KEYS.items()}


def blocks(best: Solution) -> list[str]:
    rows = list(_rows(best))
    table = reports.short_table(
        ["constraint", "met", "slack", "at time", "shadow price"],
        [[rule, found.met, found.slack, found.time, found.shadow_price] for rule, found in rows],
    )
    if table and best.over:
        exempt = ", of those that the risk does not exempt" * bool(best.risk)
        table = f"Each constraint in the draw that comes nearest to breaking it{exempt}:\n{table}"
    # Short of an optimum, a multiplier is no price.
    return [table, _prices(rows, "mean cost" if best.over else "cost") if best.converged else ""]


def _prices(rows: list[_Row], cost: str) -> str:
    lines = [
        f"Easing {rule} would lower the {cost} by about {cell(price, 3)} for each unit."
        for rule, found in rows
        if (price := found.shadow_price)
    ]
    free = ["Where the shadow price is 0, easing the constraint gains nothing."]
    return "\n".join(map(paragraph, lines[:_MOST_SENTENCES] + free * (len(lines) < len(rows))))


def _rows(best: Solution) -> Iterator[_Row]:
    for (kind, key), rule in reports.rules(best.problem).items():
        if kind == "max_change":
            entries = description_of(best.model).entries_in(key, "control")
            own = [best.max_change[entry] for entry in entries if entry in best.max_change]
            yield _Row(rule, as_a_whole(own))
        else:
            yield _Row(rule, getattr(best, kind)[key])
    for state, found in best.floors.items():
        # A state with axes stands for its entries. A map's floors show only where they bind.
        is_entry = (whole := split_key(state)[0]) != state and whole in best.floors
        if not is_entry and (not found.met or _binds(best, state)):
            yield _Row(f"{state} >= 0", found)


def _binds(best: Solution, state: str) -> bool:
    """A state that merely starts small is not held up by its floor."""
    floor = best.floors[state]
    return floor.shadow_price > 0 and floor.slack <= CONSTRAINT_TOLERANCE * best[state].max()
