"""The pairwise elimination of Kada and others (2020)."""

import math
from typing import Any, NamedTuple

from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._base.tables import Table, render
from epicore._decision.options import Name, Option, ratio, read_options, step_ratio


@record("round")
class Round(NamedTuple):
    """The holder's cost over its effect, against the challenger's increments over the holder."""

    holder: Name
    challenger: Name
    holder_icer: float
    challenger_icer: float
    eliminated: Name


class Elimination(Table):
    """The result of `pairwise_icer`.

    Attributes
    ----------
    winner : str or int
    rounds : tuple
        Each has ``holder``, ``challenger``, ``holder_icer``, ``challenger_icer``, ``eliminated``.
    """

    __module__ = "epicore"

    def __init__(self, winner: Name, rounds: tuple[Round, ...]) -> None:
        self.winner, self.rounds = winner, rounds

    def _columns(self) -> dict[str, Any]:
        return {field: [getattr(one, field) for one in self.rounds] for field in Round._fields}

    def __repr__(self) -> str:
        title = f"Winner: {self.winner}"
        return render(title, self._columns()) if self.rounds else title


def pairwise_icer(costs: Any, effects: Any, names: Any = None) -> Elimination:
    """Eliminate strategies two at a time, as the MoroccoCovid paper does.

    From the least effective on, the one with the higher ratio leaves. The winner is the strategy
    of least cost for each unit of effect. That discards dearer strategies that may be worth their
    cost, so prefer `icer` for a decision.

    Parameters
    ----------
    costs, effects, names
        As in `icer`, but measured from doing nothing, which has no row. Effects are above 0.
    """
    options = read_options(costs, effects, names)
    holder, *challengers = sorted(options, key=lambda option: (option.effect, option.cost))
    if holder.effect <= 0:
        raise InputError(
            f"effects must be above 0, since each is measured from doing nothing, but that of "
            f"{holder.name!r} is {holder.effect:g}: leave it out, or use icer"
        )
    rounds = []
    for challenger in challengers:
        held, offered = ratio(holder.cost, holder.effect), _challenge(holder, challenger)
        stays, leaves = (challenger, holder) if offered < held else (holder, challenger)
        rounds.append(Round(holder.name, challenger.name, held, offered, leaves.name))
        holder = stays
    return Elimination(holder.name, tuple(rounds))


def _challenge(holder: Option, challenger: Option) -> float:
    """Of two with equal effects the holder is the cheaper, and nothing justifies the other."""
    return math.inf if challenger.effect == holder.effect else step_ratio(holder, challenger)
