"""Ndondo, Kasereka, Bisuta, Kyamakya, Doungmo and Ngoie (2021)."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

import epicore as ec
from epicore._plots.chart import NO_CONTROL, Chart, Panel
from epicore._plots.style import time_label
from epicore._reproduce.charts import Drawable, over_time, total
from epicore._reproduce.checks import Checks
from epicore._reproduce.verdicts import EXACT, Finding, Value, aside

_MODEL = ec.models.SeverityCovid()
_FORMS = ("i1", "i2", "i3")
_PEOPLE = 80e6
_PROTOCOL = "the protocol"
_FIRST_DAY = 60
_DAILY_CHANGE = {"death": (-9e-6, -9e-6, -1e-4), "gamma": (5e-4, 5e-4, 5e-3)}
_DAYS = 548  # the year and a half after which the paper finds the disease gone
# Table 2.
_ELASTICITIES = {
    "a": 1,
    "beta": 1,
    "rho[0]": 0.034,
    "rho[1]": 0.169,
    "rho[2]": -0.04,
    "gamma[0]": -0.0146,
    "gamma[1]": -0.003,
    "gamma[2]": -0.0001,
    "death[0]": -0.00006,
    "death[1]": -0.0003,
    "death[2]": -0.003,
}


def under_protocol(model: ec.Model) -> ec.Run:
    """The rates take their first step as day 60 begins, and one more each day."""

    def stepped(name: str, k: int, change: float) -> object:
        return lambda t: max(0, model.params[name][k] + change * max(0, int(t) - _FIRST_DAY + 1))

    schedule = {
        f"{name}[{k}]": stepped(name, k, change)
        for name, changes in _DAILY_CHANGE.items()
        for k, change in enumerate(changes)
    }
    return ec.simulate(model, _DAYS, schedule=schedule)


def findings(checks: Checks) -> Iterator[Finding]:
    checks.model(_MODEL)
    r0 = checks.r0("the defaults", _MODEL)
    free, endemic = ec.equilibria(_MODEL)
    yield Finding(
        "r0-table-1",
        "Table 1, with a = 0.304, gives R0 = 3.054",
        [Value("R0", 3.054, checks.r0("a = 0.304", _MODEL.replace(a=0.304)))],
        "Our R0 is the paper's formula (3).",
    )
    yield Finding(
        "r0-default",
        "R0 and the disease-free state, if a is read as 0.008",
        [Value("R0", 3.054, r0), Value("s, per million", 416666.67, 1e6 * free["s"])],
        "The printed disease-free state is a / mu at a = 0.008, which is why that is our default.",
    )
    yield from _course()
    elasticities = checks.elasticities(_MODEL)
    yield Finding(
        "elasticities",
        "Table 2: the elasticities of R0",
        [Value(name, value, elasticities[name]) for name, value in _ELASTICITIES.items()],
        "Ours are the paper's (5) applied to its (3). Entries count from 0, so rho[1] is its rho2.",
    )
    yield _endemic(endemic)
    yield _direction()
    yield _misprints(endemic, r0)
    yield _adjoint(checks)


def _course() -> Iterator[Finding]:
    runs = {NO_CONTROL: ec.simulate(_MODEL, _DAYS), _PROTOCOL: under_protocol(_MODEL)}
    ill = {name: _PEOPLE * total(run, *_FORMS) for name, run in runs.items()}
    yield Finding(
        "peak",
        "Abstract: the peak comes after 140 to 170 days",
        [
            Value(f"day of the peak under {name}", (140, 170), run.t[ill[name].argmax()])
            for name, run in runs.items()
        ],
    )
    yield Finding(
        "protocol",
        "Discussion: under the day-60 protocol the disease is gone after a year and a half",
        [
            Value(f"people infected on day {_DAYS}", (-np.inf, 1), ill[_PROTOCOL][-1]),
            aside("the same under no control", ill[NO_CONTROL][-1]),
        ],
        "We read gone as fewer than one person in 80 million.",
    )


def _endemic(endemic: ec.Equilibrium) -> Finding:
    printed = {"e": 7849.28, "i1": 48725.81, "i2": 165029.99, "i3": 1671.17}
    counted = ec.equilibria(_MODEL.replace(a=8000, rho=(0.275, 0.677, 0.048)))[-1]
    return Finding(
        "endemic",
        "Numerical simulations: the endemic state",
        [
            *(Value(f"{name}, per million", x, 1e6 * endemic[name]) for name, x in printed.items()),
            *(aside(f"{name} at a = 8000 and the other rho", counted[name]) for name in printed),
        ],
        "The printed values follow from rho = (0.275, 0.677, 0.048), not Table 1's, and from "
        "births counted in people, a = 8000, which makes the factor 1 - 1/R0 almost 1.",
    )


def _diagram() -> ec.Bifurcation:
    return ec.bifurcation(_MODEL, "beta", np.linspace(0.01, 0.3, 59))


def _direction() -> Finding:
    at = _diagram().thresholds[0]
    return Finding(
        "bifurcation",
        "Theorem 0.6: the bifurcation at R0 = 1 is forward",
        [
            Value("Castillo-Chavez and Song's a", (-np.inf, 0), at.a),
            Value("Castillo-Chavez and Song's b", (0, np.inf), at.b),
            aside("critical beta", at.value),
        ],
    )


def _misprints(endemic: ec.Equilibrium, r0: float) -> Finding:
    p, i3, r = SimpleNamespace(**_MODEL.params), *map(_MODEL.states.index, ("i3", "r"))
    idle, treated = (_MODEL.jacobian(endemic.x, {"xi2": level}) for level in (0, 1))
    return Finding(
        "equations",
        "Systems (2) and (6), and the formula for s*",
        [
            Value("(2): rate of leaving i3", p.mu + p.gamma[2], -idle[i3, i3], EXACT),
            Value("(6): rate from i3 to r, at xi2 = 1", p.gamma[2], treated[r, i3], EXACT),
            Value("s*", p.a / p.mu / (r0 - 1 + p.beta), endemic["s"], EXACT),
        ],
        "These look like misprints. We keep the deaths that (1), (3) and (6) have and (2) omits, "
        "send the treated to r, and solve for s* = a / (mu R0).",
    )


def _adjoint(checks: Checks) -> Finding:
    # Every costate ends at 0, so its slope at the end is its equation's constant term.
    h = 1e-4
    problem = ec.Problem(_MODEL, h, 1)
    before, end = checks.solve("one short step", problem).costate
    slope = dict(zip(_MODEL.states, (end - before) / h, strict=True))
    first = _MODEL.params["beta"] * sum(_MODEL.x0[name] for name in _FORMS) + _MODEL.params["mu"]
    return Finding(
        "adjoint",
        "Theorem 0.10: the adjoint equations",
        [
            Value("lambda1' at T", first, slope["s"]),
            *(
                Value(f"lambda{k}' at T", float(problem.running[name]), slope[name])
                for k, name in enumerate(_FORMS, 3)
            ),
        ],
        "Ours are derivatives of the cost (7), at our assumed weights A1 to A3. The printed "
        "equations turn the sign of those weights, and the first lacks a factor lambda1.",
    )


def figures(checks: Checks) -> dict[str, Drawable]:
    grid = {"beta": np.linspace(0, 0.5, 51), "xi2": np.linspace(0, 1, 51)}
    return {
        "below-threshold": _below_threshold(),
        "protocol": _protocol(),
        "protocol-by-r0": _protocol_by_r0(),
        "phase-planes": _phase_planes(),
        "elasticities": ec.elasticities(_MODEL),
        "bifurcation": _diagram(),
        "r0-map": ec.r0_map(_MODEL, grid),
        "optimal-control": checks.solve("the default problem", ec.Problem(_MODEL)),
    }


def _with_r0(*values: float) -> dict[str, ec.Model]:
    per_r0 = _MODEL.params["beta"] / ec.r0(_MODEL)
    return {f"R0 = {value:g}": _MODEL.replace(beta=value * per_r0) for value in values}


def _below_threshold() -> Chart:
    models = _with_r0(0.2, 0.4, 0.6, 0.8)
    runs = {name: ec.simulate(model, _DAYS) for name, model in models.items()}
    infected = over_time(runs, *_FORMS, title="infected")
    return Chart(
        "R0 below 1, after Figure 2. Cases may rise at first, since s starts above a / mu.",
        [infected, _effective(runs)],
        2,
    )


def _effective(runs: dict[str, ec.Run]) -> Panel:
    curves = {name: (run.t, ec.effective_r(run)) for name, run in runs.items()}
    title = "effective reproduction number"
    return Panel(title, time_label(_MODEL.time_unit), "R (cases per case)", curves, level=1)


def _protocol() -> Chart:
    runs = {NO_CONTROL: ec.simulate(_MODEL, _DAYS), _PROTOCOL: under_protocol(_MODEL)}
    panels = [*(over_time(runs, name) for name in (*_FORMS, "r", "d")), _effective(runs)]
    return Chart(
        "From day 60 (dotted), death falls and recovery rises each day; after Figures 3 and 4",
        [panel._replace(event=_FIRST_DAY) for panel in panels],
    )


def _protocol_by_r0() -> Chart:
    models = _with_r0(2.5, 3, 4, 5)
    cases = {
        NO_CONTROL: {name: ec.simulate(model, _DAYS) for name, model in models.items()},
        _PROTOCOL: {name: under_protocol(model) for name, model in models.items()},
    }
    return Chart(
        "The day-60 protocol at several R0, set through beta; after Figures 5 to 7",
        [
            over_time(runs, *names, title=title, case=case)
            for case, runs in cases.items()
            for names, title in ((_FORMS, "infected"), (("d",), ""), (("r",), ""))
        ],
    )


def _phase_planes() -> Chart:
    panels = []
    for title, model in _with_r0(0.5, 3.054).items():
        runs = {
            f"{share:.0%} in each form at the start": ec.simulate(
                model, 1000, x0={"s": 1 - 3 * share, **dict.fromkeys(_FORMS, share)}
            )
            for share in (0.01, 0.1, 0.2)
        }
        for x, y in (("i1", "s"), ("i2", "e"), ("i3", "r")):
            curves = {name: (run[x], run[y]) for name, run in runs.items()}
            panels.append(Panel(title, f"{x} (share)", f"{y} (share)", curves, ends=True))
    return Chart("Runs from different starts end at one equilibrium; after Figures 8 and 9", panels)
