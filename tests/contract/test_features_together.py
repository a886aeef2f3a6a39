"""Each kind of model and setting with each use: it gives the closed form, or refuses clearly.

In every case people leave A at the rate k + u, where k may differ by group or follow a season.
"""

import math
import pickle
from typing import NamedTuple

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import epicore as ec

HORIZON, RATES = 4, np.array([0.1, 0.2, 0.3])


class Case(NamedTuple):
    groups: bool = False
    steps: int | None = None
    rtol: float | None = None
    season: bool = False
    stiff: bool = False  # A trades people with B, very fast
    map: bool = False

    @property
    def k(self):
        return RATES if self.groups else RATES[1]

    @property
    def model(self):
        axes = "[age]" * self.groups
        flows = {"leaving": ("A", None, "(1 + stiff) * (scale * season * k + u) * A")}
        if self.stiff:
            flows |= {"there": ("A", "B", "1e7 * A"), "back": ("B", "A", "1e7 * B")}
        return ec.Compartmental(
            {f"A{axes}": 1 - self.stiff / 2, f"B{axes}": self.stiff / 2},
            {f"k{axes}": self.k, "scale": 1, "season": 1, "stiff": int(self.stiff)},
            {"u": (0, 0.5)},
            flows,
            derived={"left": "A + B"},
            discrete=self.map,
            groups={"age": ["young", "middle", "old"]} if self.groups else None,
        )

    @property
    def setting(self):
        schedule = {"season": lambda t: 1 + math.cos(9 * t)} if self.season else None
        return {"schedule": schedule, "rtol": self.rtol}

    @property
    def problem(self):
        terms = {"terminal": {"left": 0.1}, "effort": {"u": 1}}
        return ec.Problem(self.model, HORIZON, self.steps, **terms, **self.setting)

    def left(self, t=HORIZON, scale=1, u=0):
        if self.map:
            return (1 - scale * self.k - u) ** t
        return np.exp(-scale * self.k * (t + self.season * math.sin(9 * t) / 9) - u * t)

    def optimum(self, scale=1):
        """The best control is steady, at the worth of one more unit of it."""
        u = brentq(lambda u: u - 0.1 * self.left(HORIZON - self.map, scale, u).sum(), 0, 0.5)
        return 0.1 * self.left(HORIZON, scale, u).sum() + HORIZON * u**2 / 2


def run(case, _):
    found = ec.simulate(case.model, HORIZON, case.steps, **case.setting)
    return found["left"][-1], case.left()


def resumed(case, _):
    first = ec.simulate(case.model, HORIZON, case.steps, **case.setting)
    stored = pickle.loads(pickle.dumps(first))
    rest = ec.simulate(case.model, 2, schedule=case.setting["schedule"], resume=stored)
    return rest["leaving"][-1], 1 - case.left(HORIZON + 2)


def ensemble(case, _):
    runs = ec.simulate_many(case.model, {"scale": [1, 2]}, HORIZON, case.steps, **case.setting)
    stored = pickle.loads(pickle.dumps(runs))
    assert stored.accurate.all()
    return stored["leaving"][:, -1], 1 - np.array([case.left(), case.left(scale=2)])


def solve(case, _):
    return ec.solve(case.problem).cost, case.optimum()


def many_solves(case, _):
    return ec.solve_many(case.problem, {"scale": [1, 2]}).cost, [case.optimum(), case.optimum(2)]


def comparison(case, _):
    table = ec.compare(case.problem, burden="leaving", strategies={"some": {"u": 0.1}})
    averted = [(case.left(scale=s, u=0.1) - case.left(scale=s)).sum() for s in (1, 2)]
    return table.over({"scale": [1, 2]}).averted["some"], averted


def fit(case, _):
    t = [1, 2, 3, 4]
    data = {"t": t, "gone": [(1 - case.left(each, 1.5)).sum() + 1e-7 * (-1) ** each for each in t]}
    observe = {"gone": "sum(leaving)" if case.groups else "leaving"}
    fitted = ec.fit(case.model, data, ["scale"], observe=observe, **case.setting)
    return pickle.loads(pickle.dumps(fitted)).model.params["scale"], 1.5


def pickled(case, _):
    return ec.solve(pickle.loads(pickle.dumps(case.problem))).cost, case.optimum()


def scenario(case, folder):
    ec.save_scenario(case.problem, folder / "case.toml")
    return ec.solve(ec.load_scenario(folder / "case.toml")).cost, case.optimum()


def edited(case, _):
    model = case.model.edit(params={"scale": 2})
    return ec.simulate(model, HORIZON, case.steps, **case.setting)["left"][-1], case.left(scale=2)


SETTINGS = {
    "no steps": {},
    "chosen steps": {"steps": 80},
    "rtol": {"steps": 2, "rtol": 1e-8},
    "followed schedule": {"season": True},
    "followed schedule and rtol": {"steps": 2, "rtol": 1e-7, "season": True},
    "stiff": {"stiff": True},
    "stiff with a schedule": {"stiff": True, "season": True},
    "map": {"map": True},
    "map and rtol": {"map": True, "rtol": 1e-8},
}
SOLVES = (solve, many_solves, comparison, pickled, scenario)


@pytest.mark.parametrize("use", (run, resumed, ensemble, fit, edited, *SOLVES))
@pytest.mark.parametrize("groups", [False, True], ids=["plain", "groups"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_pair(setting, groups, use, tmp_path):
    case = Case(groups, **SETTINGS[setting])
    if not (case.stiff and use in SOLVES):
        found, expected = use(case, tmp_path)
        assert found == approx(expected, abs=3e-6)
    elif use is comparison:
        with pytest.warns(ec.ConvergenceWarning, match="failed"):
            assert "too stiff" in ec.compare(case.problem, burden="leaving")["u"].status
    else:
        with pytest.raises(ec.SimulationError, match="too stiff"):
            use(case, tmp_path)
