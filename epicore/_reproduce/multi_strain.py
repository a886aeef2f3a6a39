"""Casimir, Abibelaye and Somdouda (2026)."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from types import SimpleNamespace

import numpy as np

import epicore as ec
from epicore._plots.chart import NO_CONTROL, Chart, Panel
from epicore._plots.style import time_label
from epicore._reproduce.adjoints import coefficient
from epicore._reproduce.charts import Drawable, over_time, total
from epicore._reproduce.checks import Checks
from epicore._reproduce.verdicts import EXACT, Finding, Value, aside

_MODEL = ec.models.MultiStrain()
_CASES = {NO_CONTROL: {}, "u1 = 0.03, u2 = 0.95": {"u1": 0.03, "u2": 0.95}}
_COUNTS = {"1 strain": 1, "2 strains": 2, "3 strains": 3}
_ASSUMED = "The start, the 120 days and the strains, taken in the default order, are assumed."
_ABOVE_ONE = (1, np.inf)


def _runs(controls: Mapping[str, float]) -> dict[str, ec.Run]:
    phi, gamma = _MODEL.params["phi"], _MODEL.params["gamma_strain"]
    return {
        name: ec.simulate(_MODEL.replace(phi=phi[:n], gamma_strain=gamma[:n]), controls=controls)
        for name, n in _COUNTS.items()
    }


def _strains(model: ec.Model) -> list[str]:
    return [name for name in model.states if name.startswith("I")]


def findings(checks: Checks) -> Iterator[Finding]:
    checks.model(_MODEL)
    free, endemic = ec.equilibria(_MODEL)
    yield _threshold(checks)
    yield _endemic(endemic)
    yield _adjoint(free)
    cases = {case: _runs(controls) for case, controls in _CASES.items()}
    yield Finding(
        "diabetic-deaths",
        "Abstract: more diabetic people die than others",
        [
            Value(
                f"diabetic over other deaths: {name}, {case}",
                _ABOVE_ONE,
                run["deaths_diabetic"][-1] / run["deaths_other"][-1],
            )
            for case, runs in cases.items()
            for name, run in runs.items()
        ],
        _ASSUMED,
    )
    for key, (case, runs) in zip(("strains", "strains-controlled"), cases.items(), strict=True):
        deaths = {name: run["deaths"][-1] for name, run in runs.items()}
        yield Finding(
            key,
            f"Abstract: more people die with more strains ({case})",
            [
                *(
                    Value(f"{more} over {fewer}", _ABOVE_ONE, deaths[more] / deaths[fewer])
                    for fewer, more in pairwise(deaths)
                ),
                *(aside(f"deaths with {name}", value) for name, value in deaths.items()),
            ],
            f"{_ASSUMED} Other choices may give another order.",
        )
    yield Finding(
        "peak",
        "Figure 2: without control, the disease peaks after 60 days",
        [
            Value(
                f"day of the most infected, {name}",
                60,
                run.t[total(run, "C", *_strains(run.model)).argmax()],
            )
            for name, run in cases[NO_CONTROL].items()
        ],
        f"{_ASSUMED} Day 120 is the end of our run.",
        "its starting state or each strain's rates",
    )


def _threshold(checks: Checks) -> Finding:
    low = _MODEL.replace(beta=0.1)
    free = ec.equilibria(low)[0]
    return Finding(
        "r0",
        "Formula (3.8) is R0, and Theorem 3.4 makes it the threshold",
        [
            Value("R0", _MODEL.published_r0(), checks.r0("the defaults", _MODEL), EXACT),
            Value("R0 at beta = 0.1", low.published_r0(), checks.r0("beta = 0.1", low), EXACT),
            Value(
                "disease-free state at beta = 0.1",
                "stable" if low.published_r0() < 1 else "unstable",
                "stable" if free.stable else "unstable",
            ),
            aside("its growth rate (1/day)", free.eigenvalues[0].real),
            *(aside(f"part of R0 from {name}", part) for name, part in ec.r0_parts(_MODEL).items()),
        ],
        "The published values are (3.8) at our defaults. Its square root is a convention that "
        "moves no threshold. Taking the largest strain does: the strains share E, so they add.",
    )


def _endemic(found: ec.Equilibrium) -> Finding:
    p, x = SimpleNamespace(**_MODEL.params), {name: found[name] for name in found.states}
    ill = sum(x[name] for name in _strains(_MODEL))
    force = p.beta * (x["C"] + ill) / found.x.sum()
    printed = {
        "S": (p.delta2 * x["R"] + p.Omega) / (force + p.lam + p.mu),
        "I1": p.alpha * p.phi[0] * x["E"] / (p.mu + sum(p.phi)),
        "R": ill / (p.mu + p.gamma_strain[0] + p.mu_strain),
    }
    return Finding(
        "endemic",
        "Section 3.2: the formulas for the endemic state",
        [Value(f"{name}*", value, x[name], EXACT) for name, value in printed.items()],
        "The published values are the printed formulas for j = 1, at our endemic state. They look "
        "like misprints: ours solve the paper's (2.1) to (2.6).",
    )


def _adjoint(free: ec.Equilibrium) -> Finding:
    printed = {("D", "S"): _MODEL.params["lam"], ("R", "I1"): 0, ("S", "R"): 0}
    return Finding(
        "adjoint",
        "Section 4.1: the adjoint equations",
        [
            Value(
                f"factor on Gamma_{of} in Gamma_{equation}'",
                value,
                coefficient(_MODEL, of, equation, free.x),
                EXACT,
            )
            for (of, equation), value in printed.items()
        ],
        "Ours are derivatives of the paper's (4.1) to (4.6), at the disease-free state. The "
        "printed ones turn the sign of lam, and omit recovery and the loss of immunity.",
    )


def figures(checks: Checks) -> dict[str, Drawable]:
    infected, deaths = [], []
    for case, controls in _CASES.items():
        runs = _runs(controls)
        others = {name: (run.t, total(run, *_strains(run.model))) for name, run in runs.items()}
        infected += [
            over_time(runs, "E", case=case),
            Panel(
                f"infected, not diabetic\n{case}",
                time_label(_MODEL.time_unit),
                "all Ij (people)",
                others,
            ),
            over_time(runs, "C", case=case),
        ]
        deaths += [
            over_time(runs, "deaths_other", title="cumulative deaths, not diabetic", case=case),
            over_time(runs, "deaths_diabetic", title="cumulative deaths, diabetic", case=case),
        ]
    return {
        "infected": Chart("From an assumed start, after Figures 2 and 4", infected),
        "deaths": Chart("From an assumed start, after Figures 3 and 5", deaths, 2),
        "threshold": _threshold_chart(),
    }


def _threshold_chart() -> Chart:
    betas = np.linspace(0.06, 0.14, 41)
    models = [_MODEL.replace(beta=beta) for beta in betas]
    numbers = {
        "R0": (betas, np.array([ec.r0(model) for model in models])),
        "formula (3.8)": (betas, np.array([model.published_r0() for model in models])),
    }
    growth = np.array([ec.equilibria(model)[0].eigenvalues[0].real for model in models])
    critical, axis = ec.bifurcation(_MODEL, "beta", betas[[0, -1]]).critical, "beta (1/day)"
    panels = [
        Panel("reproduction number", axis, "cases per case", numbers, level=1),
        Panel("disease-free state", axis, "1/day", {"growth rate": (betas, growth)}, level=0),
    ]
    return Chart(
        "With three strains, infection starts to grow where R0 passes 1",
        [panel._replace(event=critical) for panel in panels],
        2,
    )
