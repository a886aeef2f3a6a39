"""Kada, Labzai, Balatif, Rachik and Labriji (2020)."""

from collections.abc import Iterator

import numpy as np

import epicore as ec
from epicore._plots.chart import NO_CONTROL, Chart
from epicore._reproduce.charts import Drawable, Plane, over_time
from epicore._reproduce.checks import Checks
from epicore._reproduce.verdicts import EXACT, Finding, Value, aside

_MODEL = ec.models.MoroccoCovid()
_INFECTED = ("Iw", "I", "C")
_CONTROLS = {1: "u", 2: "v", 3: "w", 4: "uv", 5: "uw", 6: "vw", 7: "uvw"}
_NAMES = {number: f"{number}: {'+'.join(controls)}" for number, controls in _CONTROLS.items()}
# Table 2, for strategies 1 to 7.
_AVERTED = (1.4027e8, 0.1949e8, 2.8319e8, 1.7729e8, 3.4718e8, 2.8886e8, 3.5726e8)
_COST = (2.3955e10, 1.6541e10, 8.1219e8, 5.2238e10, 2.5745e10, 1.7626e10, 5.369e10)
# Section 5.2, which gives no numbers for strategy 2.
_ENDS = {
    1: (0.96e6, 1.05e6, 1.65e6),
    3: (0.91e6, 0.63e6, 0.45e6),
    4: (0.99e5, 0.135e6, 0.21e6),
    5: (0.91e5, 0.093e6, 0.089e6),
    6: (0.98e5, 0.0105e6, 0.093e6),
    7: (7694, 5700, 3708),
}
# Section 5.3, by strategy and the strategy that it is set against.
_ICERS = {
    (2, None): 848.691,
    (1, 2): 61.384,
    (1, None): 170.777,
    (4, 1): 763.992,
    (3, 1): -161.928,
    (3, None): 2.868,
    (6, 3): 2965.398,
    (5, 3): 389.636,
    (7, 3): 713.889,
}


def findings(checks: Checks) -> Iterator[Finding]:
    checks.model(_MODEL)
    yield _no_control()
    yield from _strategies(_compared(checks))
    yield _elimination()
    yield _dominance(checks)


def _no_control() -> Finding:
    run = ec.simulate(_MODEL)
    x = run.x[0]
    for _ in run.u:
        x = _MODEL.replace(N=x.sum()).rhs(x)
    printed = {"Iw": 1.233e6, "I": 1.371e6, "C": 2.15e6}
    return Finding(
        "no-control",
        "Section 5.2: the end state without control",
        [
            *(Value(name, value, run[name][-1]) for name, value in printed.items()),
            aside("Iw if N is the living population", x[_MODEL.states.index("Iw")]),
        ],
        "N is constant. The horizon is our assumed 100 days, by when these states have settled.",
    )


def _compared(checks: Checks) -> ec.Comparison:
    return checks.compare(ec.Problem(_MODEL), {_NAMES[k]: list(_CONTROLS[k]) for k in _NAMES})


def _strategies(found: ec.Comparison) -> Iterator[Finding]:
    missing = "its weights or its horizon"
    note = "Ours rest on assumed weights and 100 days, so they are no test of the paper's."
    yield Finding(
        "end-states",
        "Section 5.2: the end states under the seven strategies",
        [
            Value(f"{state}, strategy {_NAMES[k]}", value, found[_NAMES[k]].final[state])
            for k, ends in _ENDS.items()
            for state, value in zip(_INFECTED, ends, strict=True)
        ],
        note,
        missing,
    )
    yield Finding(
        "totals",
        "Table 2: what each strategy averts and costs",
        [
            Value(f"{field}, strategy {name}", value, getattr(found[name], field))
            for field, printed in (("averted", _AVERTED), ("cost", _COST))
            for name, value in zip(_NAMES.values(), printed, strict=True)
        ],
        f"{note} Our unit costs are 1. What (15) counts as averted is person-days of infection.",
        missing,
    )


def _elimination() -> Finding:
    found = ec.pairwise_icer(_COST, _AVERTED, [*_NAMES])
    ours: dict[tuple[object, object], float] = {}
    for one in found.rounds:
        ours[one.holder, None] = one.holder_icer
        ours[one.challenger, one.holder] = one.challenger_icer
    return Finding(
        "icers",
        "Section 5.3: the ICERs that follow from Table 2, and the winner",
        [
            *(
                Value(f"ICER of {k} over {other or 'nothing'}", value, ours[k, other], EXACT)
                for (k, other), value in _ICERS.items()
            ),
            Value("winner", "3", str(found.winner)),
        ],
        "Ours are the paper's pairwise elimination, on its own table.",
    )


def _table() -> ec.IcerTable:
    """Table 2 with doing nothing, from which its totals are measured."""
    return ec.icer([0, *_COST], [0, *_AVERTED], ["none", *_NAMES.values()])


def _dominance(checks: Checks) -> Finding:
    table = _table()
    prices = np.geomspace(0.1, 1e5, 200)
    benefits = np.outer(prices, [*table.effect.values()]) - [*table.cost.values()]
    best = [table.best(price) for price in prices]
    checks.close(
        "frontier against a search for the best net benefit",
        prices * [table.effect[name] for name in best] - [table.cost[name] for name in best],
        benefits.max(axis=1),
        1e-12,
    )
    return Finding(
        "dominance",
        "Section 5.3: strategies 5 and 7 are set aside as dominated by 3",
        [
            *(
                Value(f"strategy {_NAMES[k]}", "dominated", table.verdict[_NAMES[k]])
                for k in (5, 7)
            ),
            *(aside(f"frontier ICER of {name}", table.icer[name]) for name in table.frontier[1:]),
        ],
        "The paper says so of 5, and drops 7 by the same test. In Table 2 both cost more than 3 "
        "and avert more, so the choice depends on what a person-day averted is worth.",
    )


def figures(checks: Checks) -> dict[str, Drawable]:
    found = _compared(checks)
    runs = {name: row.solution for name, row in found.items() if row.solution is not None}
    rows = [
        {NO_CONTROL: runs[found.baseline.name]} | {_NAMES[k]: runs[_NAMES[k]] for k in numbers}
        for numbers in ((1, 2, 3), (4, 5, 6), (7,))
    ]
    return {
        "strategies": Chart(
            "The seven strategies under assumed weights, after Figures 3 to 11",
            [over_time(row, name) for row in rows for name in _INFECTED],
        ),
        "controls": found,
        "table-2-plane": Plane(_table(), "averted, by the paper's Table 2 (person-days)"),
    }
