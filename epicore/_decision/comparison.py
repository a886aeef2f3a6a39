"""Solve each strategy of a problem, and rank them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import Named, free_heading, instance, whole
from epicore._base.errors import ConvergenceWarning, EpicoreError, SimulationError, warn
from epicore._base.progress import Progress, repeating, reporter
from epicore._base.storage import record
from epicore._base.tables import Path, Table, render
from epicore._control.problem import Problem
from epicore._control.reliability import KINDS
from epicore._control.solution import Solution
from epicore._control.solve import check_accuracy, warn_of_few_draws
from epicore._control.solver import MAX_ITER
from epicore._decision.acceptability import Acceptability
from epicore._decision.drawing import draw_comparison
from epicore._decision.frontier import IcerTable, points_of
from epicore._decision.ledger import Ledger, read_ledger
from epicore._decision.options import Option, ratio
from epicore._decision.outcomes import outcome_of
from epicore._decision.strategies import Candidate, Search, best_policy, read_strategies
from epicore._model.model import description_of
from epicore._plots.decision import PlanePoint, plot_plane
from epicore._plots.style import with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAME_POLICY = 1e-4  # of each control's largest value: what the optimiser's tolerance leaves


@record("strategy")
class Strategy(NamedTuple):
    """One row of a `Comparison`. Its numbers are NaN, and `solution` None, if its run failed."""

    name: str
    controls: tuple[str, ...]
    status: str
    verdict: str
    solution: Solution | None = None
    objective: float = math.nan
    cost: float = math.nan
    burden: float = math.nan
    averted: float = math.nan
    acer: float = math.nan
    icer: float = math.nan
    peak: float = math.nan
    deaths: float = math.nan
    final: Mapping[str, float] = Named({})

    @property
    def converged(self) -> bool:
        return self.solution is not None and self.solution.converged


class Comparison(Table, Mapping[str, Strategy]):
    """The result of `compare`: strategies by name, the baseline first.

    Each strategy has ``controls``; ``solution``; ``objective``, the problem's own cost; ``cost``,
    what is spent; ``burden``, ``averted`` and ``peak``; ``deaths``, the total of the flow of that
    name; ``final``, the last states and each flow's total; ``acer`` and ``icer``; ``converged`` and
    ``status``; and ``verdict``, which is one of `IcerTable`'s, "same as ..." for a repeated policy,
    or "infeasible", "unconverged" or "failed". The last four kinds are not ranked.

    Where `compare` was given `over`, each number is a mean over the draws, and
    ``solution.over`` has the draws one by one. The table then gains ``share``, of the draws in
    which the constraints hold.

    Attributes
    ----------
    problem : Problem
    baseline : the strategy with every control at 0
    frontier : tuple of str
        Cheapest first.
    ranking : tuple of str
        The ranked strategies that avert something, by rising ACER.
    icer, acer : mappings of str to float
    converged : bool
        Whether every strategy did.
    """

    __module__ = "epicore"

    def __init__(self, problem: Problem, ledger: Ledger, rows: list[Strategy]) -> None:
        self.problem, self._ledger = problem, ledger
        base, *_ = rows
        rows = [row._replace(averted=base.burden - row.burden) for row in rows]
        ranked = [row for row in rows if not row.verdict]
        # If the baseline failed, nothing is averted from it, but increments keep their meaning.
        worst = base.burden if base.solution else max((row.burden for row in ranked), default=0.0)
        self._table = IcerTable([Option(row.name, row.cost, worst - row.burden) for row in ranked])
        by_name = {row.name: row for row in rows}
        for row in ranked:
            by_name[row.name] = row._replace(
                acer=ratio(row.cost, row.averted),
                icer=self._table.icer[row.name],
                verdict=self._table.verdict[row.name],
            )
        self._rows = Named(by_name, "strategy")
        self.baseline: Strategy = by_name[base.name]
        self.frontier: tuple[str, ...] = tuple(map(str, self._table.frontier))
        self.icer: Mapping[str, float] = self._by_name("icer")
        self.acer: Mapping[str, float] = self._by_name("acer")
        averting = [name for name, acer in self.acer.items() if not math.isnan(acer)]
        self.ranking: tuple[str, ...] = tuple(sorted(averting, key=self.acer.__getitem__))
        self.converged: bool = all(row.converged for row in rows)

    def _by_name(self, field: str) -> Named[Any]:
        return Named({name: getattr(row, field) for name, row in self.items()}, "strategy")

    def __getitem__(self, name: str) -> Strategy:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _ranked(self) -> IcerTable:
        if not self.frontier:
            raise EpicoreError("no strategy converged within the constraints: see their status")
        return self._table

    def best(self, wtp: float) -> str:
        """The ranked strategy of greatest ``wtp * averted - cost``; of equals, the cheapest."""
        return str(self._ranked().best(wtp))

    def over(
        self,
        vary: Mapping[str, Any],
        wtp: Any = None,
        *,
        threads: int = 1,
        executor: Any = None,
        progress: Progress | None = None,
    ) -> Acceptability:
        """Hold each ranked strategy's policy fixed, and run it on every row of `vary`.

        Parameters
        ----------
        vary : mapping or DataFrame
            Equally likely draws, as from `draws` or from a fit.
        wtp : number or sequence, optional
            What a unit of burden averted is worth. By default, a range that covers every ICER.
        threads, executor, progress
            As in `simulate_many`.

        Warns
        -----
        EpicoreWarning
            If a run fails. That draw is then left out for every strategy, and counted.
        """
        policies = {name: row.solution.u if row.solution else None for name, row in self.items()}
        options = threads, executor, progress
        return Acceptability(
            self.problem, self._ledger, policies, self._ranked().cost, vary, wtp, options
        )

    def _fields(self, *fields: str) -> dict[str, Any]:
        columns = {key: [*self._by_name(key).values()] for key in fields}
        if describe_draws(self):
            found = (row.solution and row.solution.over for row in self.values())
            columns["share"] = [over.share if over else math.nan for over in found]
        return {"strategy": list(self)} | columns

    def _columns(self) -> dict[str, Any]:
        model = self.problem.model
        numbers = ("objective", "cost", "burden", "averted", "acer", "icer", "peak")
        ours = self._fields("converged", "verdict", *numbers, "status")
        ends = {
            name: [row.final.get(name, math.nan) for row in self.values()]
            for name in model.flows + model.states
        }
        return {free_heading(name, ends): values for name, values in ours.items()} | ends

    def plot(
        self,
        path: Path | None = None,
        *,
        by: str | Sequence[str] | None = None,
        kind: str | None = None,
    ) -> "Figure":
        """Draw the strategies side by side: the burden and each control over time.

        A control with axes is a heat map for each strategy. `by` and `kind` also split the burden
        by group, as in `Run.plot`.
        """
        strategies = [(_label(row), row.solution, row.controls) for row in self.values()]
        return draw_comparison(self.problem, self._ledger, strategies, by, kind, path)

    def plot_plane(self, path: Path | None = None) -> "Figure":
        """Draw the cost-effectiveness plane, with its frontier."""
        unranked = [
            PlanePoint(_label(row), row.averted, row.cost, "unranked")
            for row in self.values()
            if not row.converged and math.isfinite(row.averted)
        ]
        effect = "burden averted" if self.baseline.solution else "burden below the heaviest"
        return plot_plane(
            points_of(self._table) + unranked, path, with_unit(effect, self._ledger.unit)
        )

    def __repr__(self) -> str:
        model, unit = self.problem.model, self._ledger.unit
        deaths = ["deaths"] * ("deaths" in description_of(model).counted)
        shown = ("objective", "cost", "averted", "peak", *deaths, "acer", "icer", "verdict")
        burden = ", ".join(self._ledger.formulas)
        return render(
            f"Strategies for {model.name}; burden: {burden}" + (f" ({unit})" if unit else ""),
            self._fields(*shown),
            *filter(None, [describe_draws(self)]),
            *(f"{row.name}: {row.status}" for row in self.values() if not row.converged),
        )


def _label(row: Strategy) -> str:
    return row.name if row.converged else f"{row.name} ({row.verdict})"


def describe_burden(comparison: Comparison) -> str:
    """What follows the word "burden": its unit and its formulas."""
    ledger = comparison._ledger
    unit = f" ({ledger.unit})" if ledger.unit else ""
    return f"{unit}: {', '.join(ledger.formulas)}"


def describe_draws(comparison: Comparison) -> str:
    """Nothing, unless it was made with `over`."""
    for best in (row.solution for row in comparison.values()):
        if best and best.over:
            return (
                f"The numbers are means over {len(best.over):,} draws. The share is of those in "
                f"which the constraints hold (risk {best.risk:g}), and is optimistic for an "
                "optimised policy."
            )
    return ""


def compare(
    problem: Problem,
    unit_costs: Mapping[str, Any] | None = None,
    *,
    burden: Any = None,
    reach: Mapping[str, Any] | None = None,
    strategies: Any = None,
    method: str = "lbfgs",
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    starts: int = 1,
    progress: Progress | None = None,
    over: Mapping[str, Any] | None = None,
    risk: float = 0.0,
    threads: int = 1,
) -> Comparison:
    """Solve a problem with each subset of its controls and with none, and rank the results.

    A strategy's cost is unit cost x ``abs(control)`` x reach, and its effect is the burden that it
    averts, both summed over time. They rank the policies; the problem's own cost chooses them.

    Parameters
    ----------
    problem : Problem
    unit_costs : mapping, optional
        By control: a number, one value a step, or a function of time. 1 where none is given.
    burden : str, list of str or mapping, optional
        What to avert: a formula, several to add up, or weights by formula. A flow adds its count.
        By default the model's burden, or its infected states, or else the problem's running,
        terminal and peak terms that name no control.
    reach : mapping, optional
        By control: whom it is paid for, given as `burden` is. By default the model's, or 1.
    strategies : list or mapping, optional
        The ones to try, in place of every subset. Each is a list of controls to optimise, or a
        mapping of controls to values, which is a fixed policy. Keys, if any, are their names.
        A fixed policy that does not keep to `hold` or `max_change` is infeasible.
    method, tol, max_iter, starts
        As in `solve`; `starts` is a number.
    progress : callable, optional
        Called with the strategies done and the strategies in all.
    over, risk, threads
        As in `solve`. Each strategy is then one policy for all the draws, and is ranked by its mean
        cost and effect.

    Warns
    -----
    ConvergenceWarning
        If a strategy did not converge or its run failed; it is marked, and not ranked. A baseline
        or a fixed policy that only breaks a constraint is marked without a warning.
    """
    ledger = read_ledger(instance(problem, Problem, "problem"), unit_costs, burden, reach)
    candidates = read_strategies(problem, strategies)
    starts = whole(starts, "starts", 1, 10_000)
    search = Search(method, tol, max_iter, over, risk, threads)
    report = reporter(progress, len(candidates))
    found: dict[str, Solution | SimulationError] = {}
    rows: list[Strategy] = []
    for name, candidate in candidates.items():
        told = report and repeating(report, len(rows))
        found[name] = best_policy(candidate, search, starts, found, told)
        row = _measure(name, candidate, found[name], ledger, threads)
        rows.append(row._replace(verdict=row.verdict or _repeats(row, rows)))
        if report is not None:
            report(len(rows))
    troubled = [
        f"{row.name} ({row.verdict})"
        for row in rows
        if not row.converged and not (candidates[row.name].fixed and row.verdict == "infeasible")
    ]
    if troubled:
        warn(f"left out of the ranking: {', '.join(troubled)}", ConvergenceWarning)
    check_accuracy(row.solution for row in rows if row.solution)
    optimised = (row for row in rows if row.converged and not candidates[row.name].fixed)
    _warn_of_few_draws([row.solution for row in optimised if row.solution])
    return Comparison(problem, ledger, rows)


def _measure(
    name: str, candidate: Candidate, best: Solution | SimulationError, ledger: Ledger, threads: int
) -> Strategy:
    """The verdict is left empty for a strategy that can be ranked."""
    try:
        if isinstance(best, SimulationError):
            raise best
        cost, burden, peak, final = outcome_of(best, ledger, threads)
    except SimulationError as error:
        return Strategy(name, candidate.controls, f"failed: {error}", "failed")
    met = all(one.met for kind in KINDS for one in getattr(best, kind).values())
    gave_up = not met and (best.status.startswith("infeasible") or candidate.fixed)
    return Strategy(
        name,
        candidate.controls,
        best.status,
        "" if best.converged else "infeasible" if gave_up or candidate.breach else "unconverged",
        best,
        best.cost,
        cost,
        burden,
        peak=peak,
        deaths=final["deaths"] if "deaths" in best.flows else math.nan,
        final=Named(final),
    )


def _warn_of_few_draws(solutions: list[Solution]) -> None:
    """Once, for the policy that leans most on its draws."""

    def leaning(best: Solution) -> tuple[float, bool]:
        prices = (one.shadow_price for kind in KINDS for one in getattr(best, kind).values())
        return -best.over.share if best.over else -math.inf, any(prices)

    if solutions:
        warn_of_few_draws(max(solutions, key=leaning))


def _repeats(row: Strategy, earlier: list[Strategy]) -> str:
    """Between two solves of one policy, an ICER would be a ratio of rounding errors."""
    assert row.solution is not None
    u = row.solution.u
    allowed = _SAME_POLICY * np.abs(u).max(axis=0)
    for other in earlier:
        if other.solution and not other.verdict and np.all(np.abs(other.solution.u - u) <= allowed):
            return f"same as {other.name}"
    return ""
