"""A copy of any model, with other states and formulas."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import epicore as ec

BUILT_IN = [getattr(ec.models, name)() for name in ec.models.__all__]
BUILT_IN += [
    ec.models.DiabetesLifestyle(groups=3),
    ec.models.MultiStrain(phi=[0.2], gamma_strain=1),
]
SIR = ec.Compartmental(
    {"S": 990, "I": 10, "R": 0},
    {"beta": 0.5, "gamma": 0.2},
    flows={"infections": ("S", "I", "beta * S * I / N"), "recoveries": ("I", "R", "gamma * I")},
    derived={"N": "S + I + R"},
    infected=["I"],
    horizon=20,
    steps=400,
)


@pytest.mark.parametrize("model", BUILT_IN, ids=repr)
def test_an_unchanged_copy_has_the_same_default_problem_and_strategies(model, tmp_path):
    own = model.edit()
    assert type(own) is ec.Compartmental
    assert set(own.flows) > set(model.flows)
    ec.save_scenario(own, tmp_path / "copy.toml")
    loaded = ec.load_scenario(tmp_path / "copy.toml")
    assert loaded.model == own
    expected = ec.Problem(model)
    u = np.full((expected.steps, len(model.controls)), 0.05)
    for problem in (ec.Problem(own), loaded, ec.Problem(pickle.loads(pickle.dumps(own)))):
        assert problem.cost(u) == pytest.approx(expected.cost(u), rel=1e-11)
    fixed = {"some": dict.fromkeys(model.controls, 0.05)}
    ours, theirs = (ec.compare(ec.Problem(each), strategies=fixed)["some"] for each in (own, model))
    assert (ours.cost, ours.averted) == pytest.approx((theirs.cost, theirs.averted), rel=1e-8)


def test_sir_becomes_seir():
    seir = SIR.edit(
        x0={"E": 5},
        params={"sigma": 0.3},
        flows={"infections": ("S", "E", "beta * S * I / N"), "onsets": ("E", "I", "sigma * E")},
        derived={"N": "S + E + I + R"},
        infected=["E", "I"],
    )

    def rates(t, x):
        S, I, _, E = x
        new = 0.5 * S * I / 1005
        return [-new, 0.3 * E - 0.2 * I, 0.2 * I, new - 0.3 * E]

    exact = solve_ivp(rates, (0, 20), [990, 10, 0, 5], rtol=1e-11, atol=1e-11).y[:, -1]
    assert seir.states == ("S", "I", "R", "E")
    assert_allclose(ec.simulate(seir).x[-1], exact, rtol=1e-7)
    assert ec.r0(seir) == pytest.approx(2.5)
    assert SIR.states == ("S", "I", "R")


def test_vaccination_added_to_a_paper_lowers_r0_by_the_susceptible_share():
    paper = ec.models.CovidDiabetes()
    model = paper.edit(
        x0={"V": 0},
        params={"nu": 0.06},
        flows={"doses": ("D", "V", "nu * D"), "natural_deaths_V": ("V", None, "mu * V")},
        derived={"N": "D + Dc + Dcp + H + R + V"},
    )
    assert ec.r0(model) == pytest.approx(ec.r0(paper) * 0.04 / (0.04 + 0.06), rel=1e-9)
    assert model.info["mu"] == paper.info["mu"]
    assert ec.solve(ec.Problem(model)).cost < ec.solve(ec.Problem(paper)).cost
    with pytest.raises(ec.InputError, match="mu must be at least 0"):
        model.replace(mu=-1)


def test_a_population_that_misses_a_new_state_is_pointed_out():
    with pytest.warns(ec.EpicoreWarning, match=r"leaves out the new V.*'S \+ I \+ R \+ V'"):
        SIR.edit(x0={"V": 0})
    assert SIR.edit(x0={"V": 0}, derived={"N": "S + I + R"}).states[-1] == "V"


def test_a_constant_population_follows_x0_until_it_is_given():
    own = ec.models.MoroccoCovid().edit(x0={"S": 1000, "V": 50})
    for model in (own, copy.deepcopy(own), own.edit(name="again")):
        assert model.params["N"] == 1200
        assert model.replace(x0={"V": 150}).params["N"] == 1300
    for model in (own.replace(N=7), own.edit(params={"N": 7}), ec.models.MoroccoCovid(N=7).edit()):
        assert pickle.loads(pickle.dumps(model)).replace(x0={"S": 5}).params["N"] == 7
    own = ec.models.DiabetesLifestyle().edit()
    expected = ec.simulate(ec.models.DiabetesLifestyle(x0={"E": 1e6})).x[-1]
    assert_allclose(ec.simulate_many(own, {"E": [1e6]}).x[0, -1], expected, rtol=1e-11)


def test_what_is_removed_leaves_the_default_problem():
    model = ec.models.SeverityCovid().edit(
        x0={"i3": None},
        controls={"xi1": None},
        flows=dict.fromkeys(("onsets_3", "recoveries_3", "deaths_3", "natural_deaths_i_3"))
        | {"infections": ("s", "e", "beta * s * (i1 + i2)"), "deaths": (None, None, "deaths_1")},
        infected=["e", "i1", "i2"],
    )
    problem = ec.Problem(model)
    assert (dict(problem.running), dict(problem.effort)) == ({"i1": 1, "i2": 2}, {"xi2": 1})


def test_equations_stay_equations():
    model = ec.Equations({"x": 1}, {"a": -1}, equations={"x": "a * x"}, horizon=1, steps=100)
    longer = model.edit(x0={"y": 0}, equations={"y": "x"}, horizon=2)
    run = ec.simulate(longer)
    assert (type(longer), len(run.u)) == (ec.Equations, 200)
    assert run["y"][-1] == pytest.approx(1 - np.exp(-2), rel=1e-9)
    assert model.edit() == model


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow": {}}, "did you mean 'flows'"),
        ({"beta": 0.3}, r"beta is a parameter: write params=\{'beta'"),
        ({"params": {"beta": None}}, "undefined name 'beta'"),
        ({"flows": {"recovery": None}}, "nothing to remove.*'recoveries'"),
        ({"x0": {"R": None}}, "unknown state 'R'"),
        ({"x0": [1, 2, 3]}, "x0 must"),
        ({"horizon": -1}, "horizon must be above 0"),
        ({"flows": {"all": (None, None, "2 * infections")}}, "a sum of other flows"),
        ({"flows": {"all": (None, None, "I")}}, "a sum of other flows"),
        ({"flows": {"all": (None, None, "all + infections")}}, "circular"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(ec.InputError, match=message):
        SIR.edit(**changes)


def test_a_total_counts_its_flows_and_moves_nobody():
    run = ec.simulate(SIR.edit(flows={"moves": (None, None, "infections + recoveries")}))
    assert_allclose(run["moves"], 990 - run["S"] + run["R"], atol=1e-9)
    assert_allclose(run.x, ec.simulate(SIR).x, rtol=1e-13)


def test_a_model_too_large_to_write_out_says_so_and_still_runs():
    model = ec.models.DiabetesLifestyle(groups=1000)
    with pytest.raises(ec.InputError, match="too many groups"):
        model.edit()
    assert len(model.equations().splitlines()) == 4
    assert ec.Problem(model, 1, running={"complications + C1000": 1}).cost({}) > 0
