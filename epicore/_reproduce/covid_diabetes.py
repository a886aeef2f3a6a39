"""Imken, Idrissi Fatmi and Elamari (2023)."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

import epicore as ec
from epicore._plots.chart import NO_CONTROL, Chart
from epicore._reproduce.adjoints import coefficient
from epicore._reproduce.charts import Drawable, control_panels, over_time
from epicore._reproduce.checks import Checks
from epicore._reproduce.verdicts import EXACT, Finding, Value, aside

_MODEL = ec.models.CovidDiabetes()
# The two sets of Section 2.4.
_FIRST = _MODEL.replace(
    beta1=0.07, beta2=0.01, alpha1=0.04, alpha3=0.1, alpha4=0.009, lam=0.01, sigma=0.28, delta=0.3
)
_SECOND = _MODEL.replace(
    beta1=0.47, beta2=0.28, alpha1=0.08, alpha3=0.1, alpha4=0.09, lam=0.2, sigma=0.04, delta=0.004
)
_PRINTED_EFFORT = 1e7
_RECRUITMENT = "Section 2.4 gives no recruitment, so we take the 10 of Table 1."


def findings(checks: Checks) -> Iterator[Finding]:
    checks.model(_MODEL)
    endemic = checks.equilibrium("the second set", _SECOND)
    printed = {"D": 135.82, "Dc": 6.4, "Dcp": 30.34, "H": 32.06, "R": 42.24}
    yield Finding(
        "second-set",
        "Section 2.4, second set: R0 and the endemic state",
        [
            Value("R0", 1.82, checks.r0("the second set", _SECOND)),
            *(Value(name, value, endemic[name]) for name, value in printed.items()),
        ],
        _RECRUITMENT,
    )
    yield Finding(
        "first-set",
        "Section 2.4, first set: R0 and the disease-free state",
        [
            Value("R0", 0.45, checks.r0("the first set", _FIRST)),
            Value("D", 225, checks.equilibrium("the first set", _FIRST)["D"]),
        ],
        f"Our R0 is the paper's own formula, and D tends to recruitment / mu. {_RECRUITMENT}",
    )
    yield _no_control()
    yield _reductions(checks)
    yield _recovered(endemic)
    yield _stability(endemic)
    yield _adjoint(checks)


def _no_control() -> Finding:
    runs = {day: ec.simulate(_MODEL, day) for day in (65, 56)}
    return Finding(
        "no-control",
        "Tables 3 and 4: the end state without control",
        [
            Value(f"{name}, day {day}", value, run[name][-1])
            for day, run in runs.items()
            for name, value in {"Dc": 8.7, "Dcp": 87.37, "D": 131.4}.items()
        ],
        "The captions say 65 days and the headings 56, so we give both.",
    )


def _strategies(checks: Checks, effort: float) -> dict[str, ec.Run]:
    problem = ec.Problem(_MODEL, effort=dict.fromkeys(_MODEL.controls, effort))
    # The tolerance is a share of [0, 1], and costly controls use only 1e-4 of that.
    tol = 1e-9 if effort == _PRINTED_EFFORT else 1e-6
    return {NO_CONTROL: ec.simulate(_MODEL)} | {
        name: checks.solve(f"{name}, effort {effort:g}", problem.only(*name.split("+")), tol)
        for name in ("u+w", "u+v+w")
    }


def _reductions(checks: Checks) -> Finding:
    def fall(runs: dict[str, ec.Run], strategy: str, state: str) -> float:
        return float(100 * (1 - runs[strategy][state][-1] / runs[NO_CONTROL][state][-1]))

    printed = {"u+w": {"Dc": 79.31, "Dcp": 77.1}, "u+v+w": {"Dc": 98.85, "Dcp": 98.51}}
    costly, cheap = _strategies(checks, _PRINTED_EFFORT), _strategies(checks, 100)
    return Finding(
        "reductions",
        "Tables 3 and 4: with effort weights of 1e7, control removes 77 to 99% of the cases",
        [
            *(
                Value(f"fall in {state} under {strategy} (%)", value, fall(costly, strategy, state))
                for strategy, falls in printed.items()
                for state, value in falls.items()
            ),
            aside("largest optimal control", max(run.u.max() for run in costly.values())),
            aside("fall in Dcp under u+v+w, with weights of 100 (%)", fall(cheap, "u+v+w", "Dcp")),
        ],
        "At 1e7, effort costs far more than the cases that it spares. Our default is 100, assumed.",
    )


def _recovered(endemic: ec.Equilibrium) -> Finding:
    p = SimpleNamespace(**_SECOND.params)
    printed = (p.alpha4 * endemic["H"] + p.alpha1 * endemic["Dc"]) / (p.delta + p.mu)
    return Finding(
        "recovered-formula",
        "Theorem 2: R* has delta + mu below the line",
        [Value("R*, second set", printed, endemic["R"], EXACT)],
        "It looks like a misprint: the paper's equation (10) has sigma + mu, as we do.",
    )


def _stability(endemic: ec.Equilibrium) -> Finding:
    def word(found: ec.Equilibrium) -> str:
        return "stable" if found.stable else "unstable"

    beyond = ec.equilibria(_SECOND.replace(beta1=0.9))[-1]
    return Finding(
        "stability",
        "Theorem 4: the endemic state is stable if R0 > 1 and beta1 < alpha2",
        [
            Value("second set", "stable", word(endemic)),
            aside("largest real part of an eigenvalue", endemic.eigenvalues[0].real),
            aside("second set with beta1 = 0.9 > alpha2", word(beyond)),
            aside("largest real part, with beta1 = 0.9", beyond.eigenvalues[0].real),
        ],
        "The second condition is not needed, as beta1 = 0.9 shows.",
    )


def _adjoint(checks: Checks) -> Finding:
    p, x0, w = SimpleNamespace(**_MODEL.params), _MODEL.x0, 0.5
    B, G = 100.0, 200.0
    best = checks.solve("unequal efforts", ec.Problem(_MODEL, effort={"v": B, "w": G}))
    costate = dict(zip(_MODEL.states, best.costate.T, strict=True))
    # A control is held over its step, so it answers to the mean of the step's two ends.
    gain = (costate["Dc"] - costate["H"]) * best["Dc"]
    divisor = np.sum(gain[1:] + gain[:-1]) / 2 / best["v"].sum()
    own = coefficient(_MODEL, "Dcp", "Dcp", x0, {"w": w})
    return Finding(
        "adjoint",
        "Theorem 6: the adjoint equations and the control formulas",
        [
            Value("lambda2(T)", -1, costate["Dc"][-1], EXACT),
            Value("lambda3(T)", -1, costate["Dcp"][-1], EXACT),
            Value("factor on lambda1 in lambda4', at x0", 0, coefficient(_MODEL, "D", "H", x0)),
            Value(f"factor on lambda3 in lambda3', at w = {w}", p.mu + p.alpha3 - w, own, EXACT),
            Value(f"divisor of v*, at B = {B:g} and G = {G:g}", G, divisor),
        ],
        "Ours are derivatives of the paper's system (13) and cost (14). The printed ones end at "
        "-1, hold N constant, turn the sign of w, and exchange B and G. Section 3.3 also exchanges "
        "the meanings of v and w; we follow Section 3.1.",
    )


def figures(checks: Checks) -> dict[str, Drawable]:
    return {
        "disease-free": _approach(_FIRST, "first", "Figure 2"),
        "endemic": _approach(_SECOND, "second", "Figure 3"),
        "control": _control(checks, 100, "assumed"),
        "control-printed-weights": _control(checks, _PRINTED_EFFORT, "as printed"),
    }


def _approach(model: ec.Model, which: str, figure: str) -> Chart:
    runs = {
        f"{scale:.0%} of the start in Table 2": ec.simulate(
            model, 150, x0={name: scale * value for name, value in model.x0.items()}
        )
        for scale in (0.5, 1, 2)
    }
    end = ec.equilibria(model)[-1]
    parts = ec.r0_parts(model)
    return Chart(
        f"The {which} set of Section 2.4, after {figure}. R0 = {ec.r0(model):.3f}, of which "
        f"{parts['Dc']:.3f} is from mild cases. Dotted: the equilibrium.",
        [over_time(runs, name)._replace(level=end[name]) for name in model.states],
    )


def _control(checks: Checks, effort: float, origin: str) -> Chart:
    runs = _strategies(checks, effort)
    return Chart(
        f"Optimal control with effort weights of {effort:,.0f} ({origin}), after Figures 4 and 5",
        [*(over_time(runs, name) for name in ("D", "Dc", "Dcp")), *control_panels(runs)],
    )
