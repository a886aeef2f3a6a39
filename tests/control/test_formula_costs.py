"""Cost terms that are formulas, on typed and on built-in models."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epicore as ec

DECAY = ec.Compartmental(
    {"A": 1},
    {"k": 0.5},
    {"u": (0, 1)},
    {"out": ("A", None, "(k + u)*A"), "two words": (None, "A", "0")},
    derived={"twice": "2*out"},
)
LEFT = np.exp(-1.5)  # of A at t = 2, under u = 0.25


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({}, 0),
        ({"running": {"out": 3}}, 3 * (1 - LEFT)),
        ({"terminal": {"out": 3}}, 3 * (1 - LEFT)),
        ({"running": {"out^2": 1}}, 0.375 * (1 - LEFT**2)),
        ({"terminal": {"out^2": 1}}, (1 - LEFT) ** 2),
        ({"running": {"twice": 1}}, 2 * (1 - LEFT)),
        ({"terminal": {"twice": 1}}, 1.5 * LEFT),
        ({"running": {"exp(-k*t)*A": 1}}, (1 - np.exp(-2.5)) / 1.25),
        ({"running": {"u": 1, "1": 1, "two words": 1}}, 2.5),
        ({"running": {"k": lambda t: t}}, 1),
        ({"terminal": {"t*u + A": 1, "A": 1}}, 0.5 + 2 * LEFT),
        ({"running": {"k": 1}, "schedule": {"k": lambda t: t}}, 2),
    ],
)
def test_closed_forms(terms, expected):
    problem = pickle.loads(pickle.dumps(ec.Problem(DECAY, 2, 200, **terms)))
    assert problem.cost({"u": 0.25}) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ec.models.__all__)
def test_a_built_in_s_cost_as_one_formula(name):
    problem = ec.Problem(getattr(ec.models, name)())
    running = [f"{weight}*{state}" for state, weight in problem.running.items()]
    running += [f"{weight}*{control}^2/2" for control, weight in problem.effort.items()]
    terminal = ["0", *(f"{weight}*{state}" for state, weight in problem.terminal.items())]
    typed = problem.replace(
        running={" + ".join(running): 1},
        terminal={" + ".join(terminal): 1},
        effort=dict.fromkeys(problem.effort, 0),
    )
    u = np.full((problem.steps, len(problem.effort)), 0.01)
    assert typed.cost(u) == pytest.approx(problem.cost(u), rel=1e-10)
    expected = problem.gradient(u)
    assert_allclose(typed.gradient(u), expected, rtol=0, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("name", ec.models.__all__)
@pytest.mark.filterwarnings("ignore::epicore.AccuracyWarning")
def test_a_built_in_s_flows_in_a_cost(name):
    model = getattr(ec.models, name)()
    first, control = model.flows[0], model.controls[0]
    u = np.random.default_rng(0).uniform(0.01, 0.05, (10, len(model.controls)))
    deaths = ec.simulate(model, 10, 10, u)["deaths"][-1]
    bare = ec.Problem(
        model, 10, 10, running={}, terminal={}, effort=dict.fromkeys(model.controls, 0)
    )
    for group in ("running", "terminal"):
        assert bare.replace(**{group: {"deaths": 1}}).cost(u) == pytest.approx(deaths, rel=1e-12)
    problem = bare.replace(
        running={f"{first}*deaths*{control}": 1}, terminal={f"{first}*deaths": 1}
    )
    nudges = 1e-5 * np.eye(u.size).reshape(-1, *u.shape)
    expected = np.array([problem.cost(u + d) - problem.cost(u - d) for d in nudges]) / 2e-5
    assert_allclose(problem.gradient(u).ravel(), expected, atol=1e-7 * np.abs(expected).max())


def test_an_entry_of_a_built_in_s_vector():
    model = ec.models.DiabetesLifestyle(groups=2, alpha=[[1, 2], [3, 4]])
    problem = ec.Problem(model, 1, running={}, terminal={"alpha[1][0] + mu[1]": 1})
    assert problem.cost({}) == 3.02
    for vector in ("alpha", "mu"):
        with pytest.raises(ec.InputError, match=f"name one, as {vector}" + r"\[0\]"):
            problem.replace(running={f"{vector}*C2": 1})


def test_a_mistake_names_its_term():
    with pytest.raises(ec.InputError, match=r"terminal\['2\*Dcc'\]: undefined name 'Dcc'"):
        ec.Problem(ec.models.CovidDiabetes(), terminal={"2*Dcc": 1})


def test_a_cost_that_is_not_finite_is_an_error():
    with pytest.raises(ec.SimulationError, match="a cost term"):
        ec.Problem(DECAY, 1, running={"log(u)": 1}).cost({"u": 0})
