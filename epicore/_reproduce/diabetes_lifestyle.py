"""Kouidere, Khajji, Balatif and Rachik (2021)."""

from collections.abc import Iterator

import numpy as np

import epicore as ec
from epicore._plots.chart import NO_CONTROL, Chart
from epicore._reproduce.charts import Drawable, control_panels, over_time
from epicore._reproduce.checks import Checks
from epicore._reproduce.verdicts import TOLERANCE, Finding, Value, aside

_MODEL = ec.models.DiabetesLifestyle()
_OPTIMAL = "optimal control"
_OURS = "Our equations are reconstructed and our rates assumed, so a gap may well be ours."
_AGES = ("under 20", "20 to 50", "over 50")
# For the figure alone: equal groups would give three equal curves.
_SHARES = (0.15, 0.5, 0.35)
_WITHIN, _BETWEEN = 1.2, 0.6


def _runs(checks: Checks, name: str, model: ec.Model) -> dict[str, ec.Run]:
    return {NO_CONTROL: ec.simulate(model), _OPTIMAL: checks.solve(name, ec.Problem(model))}


def findings(checks: Checks) -> Iterator[Finding]:
    checks.model(_MODEL)
    idle, best = _runs(checks, "one group", _MODEL).values()
    split = ec.simulate(_MODEL.replace(groups=3)).x.reshape(*idle.x.shape, 3)
    checks.close("three equal groups against one", split.sum(axis=2), idle.x, 1e-12)
    printed_D = 4.83e6
    yield Finding(
        "no-control",
        "Table 2: month 120 without control",
        [Value("D", printed_D, idle["D"][-1]), Value("C", 14.03e7, idle["C"][-1])],
        _OURS,
    )
    # Treatment moves people from C to D, as a cure rate would.
    cured = ec.simulate(_MODEL.replace(beta2=0), controls={"u": _MODEL.params["beta2"]})
    yield Finding(
        "beta2",
        "The list of parameters: beta2 is the rate at which complications are cured",
        [
            Value("D at month 120, with beta2 from C to D", printed_D, cured["D"][-1]),
            aside("the same with beta2 from D to C", idle["D"][-1]),
        ],
        f"We read beta2 as the rate from D to C, which comes nearer to Table 2. {_OURS}",
    )
    yield Finding(
        "level-controls",
        "Figure 7: the optimal controls stay level",
        [
            value
            for name in _MODEL.controls
            for value in (
                Value(f"swing of {name}", (-np.inf, TOLERANCE), np.ptp(best[name])),
                aside(f"mean of {name}", best[name].mean()),
            )
        ],
        f"We read level as a swing of less than {TOLERANCE:.0%} of a control's range.",
    )
    yield Finding(
        "control",
        "Table 3: month 120 with control",
        [Value("D", 10.9e6, best["D"][-1]), Value("C", 7.24e6, best["C"][-1])],
        _OURS,
    )


def figures(checks: Checks) -> dict[str, Drawable]:
    one = _runs(checks, "one group", _MODEL)
    three = _runs(checks, "three age groups", _age_groups())
    return {
        "one-group": Chart(
            "One group, reconstructed with assumed rates; after Figures 3 and 4",
            [over_time(one, name)._replace(log=True) for name in _MODEL.states],
            2,
        ),
        "age-groups": Chart(
            f"Three age groups, after Figures 5 and 6. Assumed for this figure: shares {_SHARES}, "
            f"and an influence of {_WITHIN} within a group and {_BETWEEN} between groups.",
            [
                over_time(three, f"{name}{k}", case=age)._replace(log=True)
                for name in "DC"
                for k, age in enumerate(_AGES, 1)
            ],
        ),
        "controls": Chart(
            "The optimal controls, after Figure 7",
            control_panels({"one group": one[_OPTIMAL], "three age groups": three[_OPTIMAL]}),
        ),
    }


def _age_groups() -> ec.Model:
    shares = np.array(_SHARES)
    return ec.models.DiabetesLifestyle(
        groups=3,
        I1=_MODEL.params["I1"] * shares,
        I2=_MODEL.params["I2"] * shares,
        alpha=np.where(np.eye(3), _WITHIN, _BETWEEN),
        x0=np.outer([*_MODEL.x0.values()], shares).ravel(),
    )
