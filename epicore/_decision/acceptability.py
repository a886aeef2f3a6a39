"""How sure a choice of strategy is, and what certainty would be worth."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import NON_NEGATIVE, Array, Named, array, brief
from epicore._base.errors import InputError
from epicore._base.failures import report_failures
from epicore._base.tables import Path, Table, render
from epicore._control.problem import Problem
from epicore._decision.frontier import IcerTable
from epicore._decision.ledger import Ledger
from epicore._decision.options import Option
from epicore._decision.trials import Trials, make_trial
from epicore._simulation.ensemble import accurate_under
from epicore._simulation.ivp import ivp_of
from epicore._simulation.members import read_vary
from epicore._simulation.parallel import run_members

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID = 201
_SHOWN = 11


class Acceptability(Table):
    """The result of `Comparison.over`. The net benefit is ``wtp * averted - cost``.

    Attributes
    ----------
    wtp : ndarray, shape (values,)
        The willingness to pay for a unit of burden averted.
    probability : mapping of str to ndarray, shape (values,)
        The acceptability curves: the share of draws in which a strategy has the greatest net
        benefit. Equals share a draw.
    frontier : tuple of str
        At each `wtp`, the strategy of greatest mean net benefit, which need not be the likeliest.
    evpi : ndarray, shape (values,)
        The expected value of perfect information: the mean net benefit lost to the frontier's
        strategy by not knowing the draw.
    expected : IcerTable
        Of the mean costs and effects.
    cost, averted : mappings of str to ndarray, shape (draws,)
        NaN where a run failed.
    feasible : mapping of str to float
        The share of draws in which the policy meets every constraint. It is not priced.
    ok : ndarray of bool, shape (draws,)
        False where any strategy's run failed. Such a draw counts for no strategy.
    failed : int
    failures : mapping of str to int
        By strategy.
    """

    __module__ = "epicore"

    def __init__(
        self,
        problem: Problem,
        ledger: Ledger,
        policies: Mapping[str, Array | None],
        names: Collection[object],
        vary: Any,
        wtp: Any,
        options: tuple[Any, Any, Any],
    ) -> None:
        """`policies` are all of a comparison's, the baseline first. `names` are the ranked ones."""
        given, baseline = None if wtp is None else _read_wtp(wtp), next(iter(policies))
        tried = {
            name: u
            for name, u in policies.items()
            if u is not None and (name in names or name == baseline)
        }
        variation = read_vary(ivp_of(problem), vary)
        trials = tuple(make_trial(problem, ledger, u) for u in tried.values())
        cost, burden, met = run_members(
            Trials(trials, variation.columns), variation.values, *options
        )
        if ivp_of(problem).rtol is None:
            # `all` stops at the first policy that warns.
            all(accurate_under(ivp_of(problem), u, variation)[1] for u in tried.values())
        broken = np.isnan(cost + burden)
        self.ok: NDArray[np.bool_] = ~broken.any(axis=1)
        self.failures: Mapping[str, int] = Named(
            {name: int(count) for name, count in zip(tried, broken.sum(axis=0), strict=True)}
        )
        tally = ", ".join(f"{name}: {count}" for name, count in self.failures.items() if count)
        self.failed: int = report_failures(self.ok, f"draws failed under some strategy ({tally})")

        averted = (burden[:, :1] if baseline in tried else burden.max(axis=1)[:, None]) - burden
        places = {name: j for j, name in enumerate(tried) if name in names}
        self.cost: Mapping[str, Array] = Named({name: cost[:, j] for name, j in places.items()})
        self.averted: Mapping[str, Array] = Named({n: averted[:, j] for n, j in places.items()})
        self.feasible: Mapping[str, float] = Named(
            {name: float(met[self.ok, j].mean()) for name, j in places.items()}
        )
        self._unit = ledger.unit
        self._places = {name: list(policies).index(name) for name in places}
        self._weigh(given)

    def _weigh(self, wtp: Array | None) -> None:
        names = list(self.cost)
        cost, effect = (np.array([*by.values()])[:, self.ok] for by in (self.cost, self.averted))
        means = (values.mean(axis=1).tolist() for values in (cost, effect))
        self.expected = IcerTable(list(map(Option, names, *means)))
        self.wtp: Array = _usual_wtp(self.expected) if wtp is None else wtp
        self.frontier: tuple[str, ...] = tuple(map(self.best, self.wtp))
        self.evpi: Array = np.empty(len(self.wtp))
        shares = np.empty((len(names), len(self.wtp)))
        for k, (value, chosen) in enumerate(zip(self.wtp, self.frontier, strict=True)):
            benefit = value * effect - cost
            most = benefit.max(axis=0)
            wins = benefit == most
            shares[:, k] = (wins / wins.sum(axis=0)).mean(axis=1)
            self.evpi[k] = (most - benefit[names.index(chosen)]).mean()
        self.probability: Mapping[str, Array] = Named(dict(zip(names, shares, strict=True)))

    def best(self, wtp: float) -> str:
        """The strategy of greatest mean net benefit; of equals, the cheapest."""
        return str(self.expected.best(wtp))

    def _columns(self) -> dict[str, Any]:
        curves = {f"P({name})": curve for name, curve in self.probability.items()}
        return {"wtp": self.wtp, "frontier": self.frontier, "evpi": self.evpi} | curves

    def plot(self, path: Path | None = None) -> "Figure":
        """Draw the cost-effectiveness plane, the curves with their frontier, and the EVPI."""
        from epicore._plots.acceptability import Cloud, plot_acceptability

        clouds = [
            Cloud(
                name,
                place,
                self.averted[name][self.ok],
                self.cost[name][self.ok],
                self.probability[name],
            )
            for name, place in self._places.items()
        ]
        return plot_acceptability(
            clouds, self.wtp, self.frontier, self.evpi, self._unit, self.failed, path
        )

    def __repr__(self) -> str:
        rows = np.unique(np.linspace(0, len(self.wtp) - 1, _SHOWN).round().astype(int))
        return render(
            f"Acceptability over {len(self.ok)} draws, {self.failed} failed",
            {key: [values[k] for k in rows] for key, values in self._columns().items()},
            *(
                f"{name} breaks a constraint in {1 - share:.1%} of the draws"
                for name, share in self.feasible.items()
                if share < 1
            ),
        )


def _read_wtp(wtp: Any) -> Array:
    values = np.atleast_1d(array(wtp, "wtp", NON_NEGATIVE))
    if values.ndim != 1 or not len(values):
        raise InputError(f"wtp must be a number or a list of them, not {brief(wtp)}")
    return values


def _usual_wtp(table: IcerTable) -> Array:
    """Past every change of the best strategy; by ratios, if the changes lie far apart."""
    first, *others = table.frontier
    average = table.cost[first] / table.effect[first] if table.effect[first] else 0.0
    changes = [table.icer[name] for name in others] or [abs(average) or 1.0]
    if changes[-1] > 20 * changes[0] > 0:
        return np.geomspace(changes[0] / 5, 5 * changes[-1], _GRID)
    return np.linspace(0.0, 2 * changes[-1], _GRID)
