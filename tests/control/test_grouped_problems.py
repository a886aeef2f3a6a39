"""Inputs and problems that differ by group, against the same model written out name by name."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from grouped_models import ages, by_age, by_place, by_place_rates
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import epicore as ec

MODEL, AGES = by_age(4).replace(beta=0.06), ages(4)


def by_name(model):
    C, N, severe = (model.params[name].tolist() for name in ("C", "N", "severe"))
    flows, each = {}, range(len(N))
    for i in each:
        force = " + ".join(f"{C[i][j] / N[j]} * I{j}" for j in each)
        flows |= {
            f"infections{i}": (f"S{i}", f"E{i}", f"beta * S{i} * ({force})"),
            f"onsets{i}": (f"E{i}", f"I{i}", f"0.25 * E{i}"),
            f"admissions{i}": (f"I{i}", f"H{i}", f"{0.2 * severe[i]} * I{i}"),
            f"recoveries{i}": (f"I{i}", f"R{i}", f"{0.2 * (1 - severe[i])} * I{i}"),
            f"discharges{i}": (f"H{i}", f"R{i}", f"0.125 * H{i}"),
            f"doses{i}": (f"S{i}", f"R{i}", f"v{i} * S{i}"),
        }
    x0 = {f"{state}{i}": model.x0[state][i] for state in "SEIHR" for i in each}
    controls = {f"v{i}": (0, 0.05) for i in each}
    return ec.Compartmental(x0, {"beta": model.params["beta"]}, controls, flows)


def each(text, values, count=4):
    values = np.broadcast_to(values, count) if np.ndim(values) == 0 else values
    return {text.replace("#", str(i)): values[i] for i in range(count)}


def total(text, count=4):
    return " + ".join(each(text, 0, count))


def test_sixteen_ages_agree_to_rounding():
    model = by_age()
    grouped = ec.Problem(model, 182, 182, running={"sum(admissions)": 1}, effort={"v": 1e3})
    plain = ec.Problem(
        by_name(model), 182, 182, running={total("admissions#", 16): 1}, effort=each("v#", 1e3, 16)
    )
    u = np.random.default_rng(0).uniform(0, 0.01, (182, 16))
    assert grouped.cost(u) == approx(plain.cost(u), rel=1e-12)
    assert_allclose(grouped.gradient(u), plain.gradient(u), rtol=1e-10)
    assert_allclose(*(ec.simulate(p.model, 182, 182, u).x for p in (grouped, plain)), rtol=1e-11)


WEIGHTS = np.array([1.0, 2, 3, 5])
CAPS = [3e4, 2e4, 1.5e4, 1e4]


@pytest.mark.parametrize(
    ("grouped", "plain"),
    [
        ({"running": {"H": WEIGHTS, "H[0]": 1}}, {"running": each("H#", WEIGHTS + np.eye(4)[0])}),
        ({"running": {"admissions": WEIGHTS}}, {"running": each("admissions#", WEIGHTS)}),
        (
            {"terminal": {"admissions": pd.Series(WEIGHTS, AGES)[::-1], "E": WEIGHTS, "I^2": 1e-6}},
            {"terminal": each("admissions#", WEIGHTS) | each("E#", WEIGHTS) | each("I#^2", 1e-6)},
        ),
        ({"limits": {"sum(v * S)": 6e4}}, {"limits": {total("v# * S#"): 6e4}}),
        ({"limits": {"v * S": np.array(CAPS)}}, {"limits": each("v# * S#", CAPS)}),
        ({"budgets": {"doses": 5e5}}, {"budgets": each("doses#", 5e5)}),
        ({"budgets": {"v": WEIGHTS / 10}}, {"budgets": each("v#", WEIGHTS / 10)}),
        (
            {
                "bounds": {"v": (0, WEIGHTS / 200), "v['0-4']": (0, 0)},
                "effort": {"v": 1e5 * WEIGHTS},
            },
            {
                "bounds": each("v#", [(0, 0), (0, 0.01), (0, 0.015), (0, 0.025)]),
                "effort": each("v#", 1e5 * WEIGHTS),
            },
        ),
        ({"bounds": {"v": {"5-9": (0, 0.001)}}}, {"bounds": {"v1": (0, 0.001)}}),
    ],
)
def test_terms_by_group(grouped, plain):
    usual = {"running": {"H": 1}, "effort": {"v": 1e6}}
    problem = ec.Problem(MODEL, 30, 30, **usual | grouped)
    usual = {"running": each("H#", 1), "effort": each("v#", 1e6)}
    expected = ec.solve(ec.Problem(by_name(MODEL), 30, 30, **usual | plain))
    for best in map(ec.solve, (problem, pickle.loads(pickle.dumps(problem)).replace(rtol=None))):
        assert best.converged
        assert best.cost == approx(expected.cost, rel=2e-6)
        assert_allclose(best["v"], expected.u, atol=2e-4)


def test_a_limit_is_reported_whole_and_by_entry():
    problem = ec.Problem(MODEL, 30, 30, running={"H": 1}, effort={"v": 1e3}, limits={"I": 1e3})
    with pytest.warns(ec.ConvergenceWarning, match=r"limit on I\['0-4'\] fails"):
        best = ec.solve(problem.only())
    slacks = 1e3 - best["I"][1:].max(axis=0)
    assert [best.limits[f"I['{age}']"].slack for age in AGES] == approx(slacks)
    assert best.limits["I"].slack == approx(slacks.min()) and not best.limits["I"].met


def test_only_and_replace_take_wholes_and_entries():
    problem = ec.Problem(MODEL, 10, running={"H": 1}).only("v[2]")
    assert [high for _, high in problem.bounds.values()] == [0, 0, 0.05, 0]
    assert set(problem.replace(bounds={"v": (0, 0.01)}).bounds.values()) == {(0, 0.01)}
    assert ec.Problem(MODEL, 10).only("v").bounds == MODEL.bounds


def test_a_list_of_two_caps_for_two_groups_is_refused():
    with pytest.raises(ec.InputError, match="ambiguous"):
        ec.Problem(by_age(2), 10, limits={"I": [10, 20]})


LEVELS = np.array([0.01, 0, 0.02, 0])


@pytest.mark.parametrize(
    "controls",
    [
        {"v": LEVELS},
        {"v": np.tile(LEVELS, (6, 1))},
        {"v": lambda t: LEVELS},
        {"v": lambda t: dict(zip(AGES[::-1], LEVELS[::-1], strict=True))},
        {"v": {"10-14": lambda t: 0.02, "0-4": np.full(6, 0.01)}},
        {"v[2]": 0.02, "v": 0, "v['0-4']": 0.01},
        {"v": pd.Series(LEVELS, AGES)[::-1]},
        {"v": pd.DataFrame(np.tile(LEVELS, (6, 1)), columns=AGES).iloc[:, ::-1]},
        np.tile(LEVELS, (6, 1)),
    ],
)
def test_controls_by_group(controls):
    assert_array_equal(ec.simulate(MODEL, 6, 6, controls)["v"], np.tile(LEVELS, (6, 1)))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([0, 0, 0], r"age \(4\).*6 steps.*\(3,\)"),
        (pd.Series(LEVELS), "unknown label '0'"),
        ({"80+": 0}, "unknown label"),
        (lambda t: [0, 0], r"shape \(4,\)"),
        ([0, 0, 0, 0.06], "between 0 and 0.05"),
    ],
)
def test_wrong_controls_by_group(value, message):
    with pytest.raises(ec.InputError, match=message):
        ec.simulate(MODEL, 6, 6, {"v": value})


def test_a_matrix_in_a_schedule_is_followed():
    model = by_place(2, 3)
    C, u = model.params["C"], np.array([0.1, 0.0])

    def contacts(t):
        return C * (1 + 0.5 * np.eye(3) * math.sin(3 * t))

    def fatal(t):
        return np.array([0.5 if t > 3.1 else 0.1, *model.params["fatal"][1:]])

    def rates(t, x):
        return by_place_rates(x, u, **{**model.params, "C": contacts(t), "fatal": fatal(t)})

    schedule = {"C": contacts, "fatal": {"0-4": lambda t: fatal(t)[0]}}
    run = ec.simulate(model, 20, controls={"u": u}, schedule=schedule)
    exact = solve_ivp(rates, (0, 20), run.x[0], "DOP853", run.t, rtol=1e-11, atol=1e-13).y.T
    assert (np.abs(run.x - exact).max(axis=0) <= 2e-6 * exact.max(axis=0)).all()


@pytest.mark.parametrize("model", [by_place(2, 4), by_place(40, 8)], ids=["in lanes", "one by one"])
def test_an_ensemble_varies_arrays_and_entries(model):
    random, labels = np.random.default_rng(0), list(model.groups["age"])
    fatal = random.random((3, len(labels)))
    vary = {
        "fatal": pd.DataFrame(fatal, columns=labels).iloc[:, ::-1],
        "C[0, 1]": [1.0, 2.0, 3.0],
        "I['town 1']": 5 * fatal,
        "H": [0.0, 1.0, 2.0],
    }
    runs = ec.simulate_many(model, vary, 10, save=20)
    assert runs["I"].shape == runs["N"].shape == (3, 11, *model.x0["I"].shape)
    assert runs.quantiles("sum(I, place)").shape == (3, 11, len(labels))
    for i in range(3):
        one = model.replace(
            fatal=fatal[i], **{"C[0][1]": i + 1}, x0={"I[1, age]": 5 * fatal[i], "H": i}
        )
        run = ec.simulate(one, 10)
        for name in ("D", "I", "deaths", "N"):
            assert_allclose(runs[name][i], run[name][::20], atol=2e-6 * run[name].max())


def test_a_comparison_pays_for_each_group_reached():
    problem = ec.Problem(MODEL, 30, 60, running={"H": 1}, effort={"v": 1e6})
    strategies = {"steady": {"v": LEVELS}, "old": ["v[3]"], "all": ["v"]}
    table = ec.compare(
        problem, {"v": WEIGHTS}, reach={"v": "S"}, burden="admissions", strategies=strategies
    )
    none = table["none"].solution["admissions"][-1].sum()
    for name in strategies:
        best = table[name].solution
        assert table[name].cost == approx(best["doses"][-1] @ WEIGHTS, rel=1e-9)
        assert table[name].averted == approx(none - best["admissions"][-1].sum(), rel=1e-9)
    assert table["old"].solution["v"].any(axis=0).tolist() == [False, False, False, True]
    assert list(ec.compare(problem)) == ["none", "v"]
    draws = table.over({"severe": [MODEL.params["severe"], 2 * MODEL.params["severe"]]})
    assert draws.averted["all"] == approx(table["all"].averted * np.array([1, 2]), rel=1e-9)


def test_slsqp_finds_the_same_under_a_cap_on_daily_doses():
    model = by_age(3).replace(beta=0.08)
    terms = {"terminal": {"admissions": 1e3}, "effort": {"v": 1e3}, "limits": {"sum(v * S)": 8e4}}
    problem = ec.Problem(model, 6, 12, **terms)

    def room(flat):
        run = ec.simulate(model, 6, 12, flat.reshape(12, 3).clip(0, 1) / 20)
        return 1 - (run["v"] * run["S"][:-1]).sum(axis=1) / 8e4

    def cost(flat):
        value, gradient = problem.cost_and_gradient(flat.reshape(12, 3) / 20)
        return value / 1e3, gradient.ravel() / 2e4

    limit = {"type": "ineq", "fun": room}
    peer = minimize(
        cost, np.zeros(36), jac=True, bounds=[(0, 1)] * 36, constraints=limit, tol=1e-10
    )
    best = ec.solve(problem)
    assert best.converged
    assert best.cost == approx(1e3 * peer.fun, rel=1e-5)


def test_values_by_group_survive_another_grid_and_a_pickle():
    problem = ec.Problem(MODEL, 6, 6, running={"H": WEIGHTS}, limits={"I": (0, 1e6 * WEIGHTS)})
    assert problem.replace(steps=60).cost({}) == approx(problem.cost({}), rel=1e-4)
    as_many = ec.Problem(
        MODEL, 4, 4, running={"H": lambda t: t, "I": dict(zip(AGES, WEIGHTS, strict=True))}
    )
    assert (
        pickle.loads(pickle.dumps(as_many)).cost({})
        == as_many.replace().cost({})
        == as_many.cost({})
    )
