"""Declaring groups: flows between them, values by label, and what is refused."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from grouped_models import by_age, by_age_rates, by_place, by_place_rates, travel
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.stats import erlang, poisson

import epicore as ec
from epicore._formulas import tape
from epicore._model.expansion import expanded
from epicore._model.kernels import Kernels, linearise
from epicore._model.model import description_of, dynamics_of

GROUPS = {"age": ["young", "middle", "old"], "place": ["north", "south"]}


def small(flows=None, **changes):
    arguments = {
        "groups": GROUPS,
        "x0": {"S[place, age]": [[1, 2, 3], [4, 5, 6]], "I[age]": [7, 8, 9], "D": 0},
        "params": {"k": 0.1, "w[age]": [1, 2, 3], "C[age, age]": np.arange(9).reshape(3, 3)},
        "flows": flows or {"lost": ("I", "D", "k * I")},
    }
    for key, value in changes.items():
        arguments[key] = arguments.get(key, {}) | value if isinstance(value, dict) else value
    return ec.Compartmental(**arguments)


def random_point(model):
    random = np.random.default_rng(0)
    return 1e4 * random.random(len(model.states)), 0.05 * random.random(len(model.controls))


@pytest.mark.parametrize(
    ("model", "rates"), [(by_age(), by_age_rates), (by_place(5, 7), by_place_rates)]
)
def test_the_equations_are_those_in_numpy(model, rates):
    x, u = random_point(model)
    assert_allclose(model.rhs(x, u), rates(x, u, **model.params), rtol=1e-12, atol=1e-10)


S, I = np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([7.0, 8, 9])
ZERO = np.zeros((2, 3))


@pytest.mark.parametrize(
    ("flow", "dS", "dI", "dD"),
    [
        (("I", "D", "w * I"), ZERO, [-7, -16, -27], 50),
        (("S", "I", "S"), -S, [5, 7, 9], 0),
        (("S", "S[age + 1]", "w * S"), [[-1, -3, 4], [-4, -6, 10]], [0, 0, 0], 0),
        (("S", "S[place, age - 2]", "S"), [[3, 0, -3], [6, 0, -6]], [0, 0, 0], 0),
        (("S[age + 1]", "S", "S[age + 1]"), [[2, 1, -3], [5, 1, -6]], [0, 0, 0], 0),
        (("I", "I[age + 3]", "I"), ZERO, [0, 0, 0], 0),
        (("I[-1]", "D", "I['old']"), ZERO, [0, 0, -9], 9),
        (("I", "S['south']", "I"), [[0, 0, 0], I], -I, 0),
        (("I", "S[0, 'young']", "I"), [[24, 0, 0], [0, 0, 0]], -I, 0),
        ((None, "S[age=0]", "sum(w * S, age)"), [[14, 0, 0], [32, 0, 0]], [0, 0, 0], 0),
        ((None, "I", "2"), ZERO, [2, 2, 2], 0),
        (("D", "I", "w"), ZERO, [1, 2, 3], -6),
        (("S['north']", "S['south']", "S['north']"), [-S[0], S[0]], [0, 0, 0], 0),
        (("I", "I", "C @ I"), ZERO, [26 - 63, 98 - 96, 170 - 135], 0),
        (("I", None, "I @ C"), ZERO, [-78, -102, -126], 0),
        (("I", None, "C[1, age] + C[age, 0]"), ZERO, [-3, -7, -11], 0),
    ],
)
def test_flows_between_groups(flow, dS, dI, dD):
    model = small({"flow": flow})
    expected, x = np.hstack([np.ravel(dS), dI, dD]), dynamics_of(model).start
    assert_array_equal(model.rhs(x), expected)
    written = Kernels(expanded(description_of(model))).counting
    rows = linearise(written, 0.0, x, np.empty(0), dynamics_of(model).params, False)
    assert_array_equal(rows, dynamics_of(model).linearise(x, np.empty(0), slopes=False))


def test_erlang_stages():
    model = ec.Compartmental(
        groups={"stage": 4},
        x0={"E[stage]": 0, "E[0]": 1, "I": 0},
        flows={"on": ("E", "E[stage + 1]", "2 * E"), "out": ("E[-1]", "I", "2 * E[-1]")},
    )
    run = ec.simulate(model, 5)
    assert_allclose(run["I"], erlang.cdf(run.t, 4, scale=0.5), atol=1e-6)
    assert_allclose(run["E"], poisson.pmf(np.arange(4), 2 * run.t[:, None]), atol=1e-6)
    assert_allclose(run["on"][:, :3], poisson.sf(np.arange(3), 2 * run.t[:, None]), atol=1e-6)
    assert not run["on"][:, 3].any()


@pytest.mark.parametrize("discrete", [False, True])
def test_travel_conserves_people(discrete):
    M, start = 5 * travel(6), np.arange(12.0).reshape(2, 6)
    model = ec.Compartmental(
        {"P[age, place]": start},
        {"M[place, place]": M},
        flows={"trips": ("P", "P", "M @ P")},
        groups={"age": 2, "place": 6},
        discrete=discrete,
    )
    Q = M - np.diag(M.sum(axis=0))
    moved = np.linalg.matrix_power(np.eye(6) + Q, 20) if discrete else expm(20 * Q)
    assert_allclose(ec.simulate(model, 20)["P"][-1], start @ moved.T, rtol=1e-6)


def test_results_have_the_groups_last():
    run = ec.simulate(by_place(3, 4), 10, 10, {"u": [0, 0.1, 0.2]})
    assert run["I"].shape == run["N"].shape == run.flows["deaths"].shape == (11, 3, 4)
    assert run["u"].shape == (10, 3) and run["D"].shape == (11,)
    assert_array_equal(run["I['town 1', '10-14']"], run["I"][:, 1, 2])
    assert_array_equal(run["I['10-14']"], run["I"][:, :, 2])
    assert_array_equal(run["N[1]" + "[2]"], run["N"][:, 1, 2])
    assert_array_equal(run.x[:, run.model.states.index("I['town 1', '10-14']")], run["I[1, 2]"])
    assert_allclose(run["deaths"].sum(axis=(1, 2)), run["D"], rtol=1e-12)
    assert "I[0, 0]" in run and "I[9, 0]" not in run


ROWS = {"south": [4, 5, 6], "north": [1, 2, 3]}
FRAME = pd.DataFrame(S, GROUPS["place"], GROUPS["age"]).iloc[::-1, [2, 0, 1]]


@pytest.mark.parametrize(
    "value",
    [
        S,
        S.tolist(),
        ROWS,
        {"old": [3, 6], "young": {"south": 4, "north": 1}, "middle": [2, 5]},
        FRAME,
        FRAME.T,
        FRAME.stack(),
        FRAME.T.stack(),
        FRAME.stack().to_dict(),
        FRAME.stack().to_frame(),
        FRAME.stack().rename_axis(["place", "age"]).to_xarray().T,
    ],
)
def test_labelled_values_are_aligned(value):
    assert_array_equal(small(x0={"S[place, age]": value}).x0["S"], S)
    assert_array_equal(small().replace(x0={"S": 0}).replace(x0={"S": value}).x0["S"], S)


def test_a_square_frame_keeps_its_rows():
    matrix = pd.DataFrame(np.arange(9).reshape(3, 3), GROUPS["age"], GROUPS["age"])
    model = small().replace(C=matrix.iloc[[1, 2, 0], ::-1])
    assert model == small()


def test_a_vector_is_broadcast_by_its_labels():
    by_age = pd.Series({"old": 3, "young": 1, "middle": 2})
    assert_array_equal(small(x0={"S[place, age]": by_age}).x0["S"], [[1, 2, 3]] * 2)


def test_numbers_as_labels():
    model = ec.Equations(
        {"x[year]": pd.Series([2.0, 1.0], [2021, 2020]), "V[dose]": {2: 20, 1: 10, 3: 30}},
        equations={"x": "x[2021]", "V": "V['1']"},
        groups={"year": [2020, 2021], "dose": np.arange(1, 4)},
    )
    assert_array_equal(model.rhs(None), [2, 2, 10, 10, 10])
    with pytest.raises(ec.InputError, match="1 is ambiguous in V\\[1\\].*dose \\(3\\)"):
        model.edit(equations={"V": "V[1]"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {"w[age]": [1, 2]}}, r"params\['w'\].*age \(3\).*\(2,\)"),
        ({"x0": {"S[place, age]": S.T}}, r"x0\['S'\].*place \(2\), age \(3\).*\(3, 2\)"),
        ({"params": {"k": [1, 2, 3]}}, "one number"),
        ({"params": {"w[age]": pd.Series([1, 2, 3])}}, r"unknown label '0'.*age \(3\)"),
        ({"params": {"w[age]": {"young": 1, "odl": 2}}}, r"unknown label 'odl'.*'old'"),
        ({"params": {"w[age]": {"young": 1, "old": 2}}}, r"no value for 'middle'.*2 of the 3"),
        ({"params": {"w[age]": pd.Series(1, ["old"] * 3)}}, "twice"),
        ({"params": {"w[age]": [1, math.nan, 2]}}, "finite"),
        ({"params": {"C[age, age]": FRAME}}, "unknown label"),
        ({"x0": {"I[age]": [1, -1, 1]}}, "at least 0"),
        ({"x0": {"J[aeg]": 1}}, "unknown axis 'aeg'.*'age'"),
        ({"x0": {"J[age, age]": 1}}, "only a parameter"),
        ({"x0": {"I": 1}}, "repeated"),
        ({"x0": {"J[0]": 1}}, "unknown state"),
        ({"groups": {"age": ["a", "b", "a"]}}, "repeated"),
        ({"groups": {"age": {"a", "b", "c"}}}, "list of labels"),
        ({"groups": {"age": 0}}, "between 1"),
        ({"groups": {"age": 10**5}, "x0": {"I[age]": 0}}, "limit of 200,000"),
        ({"controls": {"v[age]": (0, [1, 1])}}, r"age \(3\).*\(2,\)"),
        ({"controls": {"v[age]": ([0, 2, 0], 1)}}, "crossed"),
        ({"derived": {"N[place]": "S"}}, r"derived\['N'\].*age \(3\).*N has place \(2\)"),
        ({"flows": ("I", "D", "C * I")}, r"flow 'f'.*age is ambiguous.*3 by 3"),
        ({"flows": ("I", "D", "sum(C, age)")}, "ambiguous"),
        ({"flows": ("I", "D", "k * C")}, r"ambiguous.*age \(3\), age \(3\)"),
        ({"flows": ("I", "D", "sum(I, place)")}, r"no axis place \(2\).*age \(3\)"),
        ({"flows": ("I", "D", "C @ sum(S, age)")}, r"@.*age \(3\), age \(3\).*place \(2\)"),
        ({"flows": ("I", "D", "I[3]")}, r"flow 'f'.*no entry I\[3\].*age has 3"),
        ({"flows": ("I", "D", "I['yung']")}, r"unknown label 'yung' for age \(3\).*'young'"),
        ({"flows": ("I", "D", "I[old]")}, "needs quotes"),
        ({"flows": ("I", "D", "S[1]")}, r"ambiguous.*place \(2\), age \(3\)"),
        ({"flows": ("I", "D", "I[age * 2]")}, "cannot read"),
        ({"flows": ("I", "D", "I[age")}, "expected an operator"),
        ({"flows": ("I", "D", "age * I")}, "an axis stands only"),
        ({"flows": ("I", "D", "J[0]")}, "undefined name 'J'"),
        ({"flows": ("I", "S", "I")}, r"place \(2\) is ambiguous"),
        ({"flows": ("I[2]", "D", "I")}, r"age \(3\) is ambiguous"),
        ({"flows": ("I", "I[age]", "I")}, "source and a target that differ"),
        ({"flows": ("I", "I", "(C @ I) * k")}, "source and a target that differ"),
        ({"flows": ("I", "I[place + 1]", "I")}, "flow 'f'.*no axis place"),
        ({"infected": ["I[5]"]}, "no entry"),
    ],
)
def test_what_is_refused(changes, message):
    changes = dict(changes)
    flows = {"f": changes.pop("flows")} if "flows" in changes else None
    with pytest.raises(ec.InputError, match=f"(?s){message}"):
        small(flows, **changes)


def test_an_equation_has_no_axis_that_its_state_lacks():
    with pytest.raises(ec.InputError, match=r"equation 'D'.*age \(3\).*D has no axes"):
        ec.Equations({"I[age]": 1, "D": 0}, equations={"I": "-I", "D": "I"}, groups=GROUPS)


def test_the_new_words_are_still_names():
    model = ec.Equations(
        {"sum": 2}, {"groups": 3, "age": 5}, equations={"sum": "sum * groups + age"}
    )
    assert model.rhs([2]) == [11]
    assert model.replace(groups=4).rhs([2]) == [13]
    grouped = small({"f": ("I", "D", "sum * age * sum(I)")}, params={"sum": 2, "age": 3})
    assert grouped.rhs(None)[-1] == 3 * 6 * 24


def test_replace_and_edit():
    model = small().replace(**{"C['old', age]": 0, "C[0][1]": -1}, x0={"S['north']": 0})
    assert_array_equal(model.params["C"], [[0, -1, 2], [3, 4, 5], [0, 0, 0]])
    assert_array_equal(model.x0["S"], [[0, 0, 0], S[1]])
    assert small().params["C"][0, 1] == 1 and not model.params["C"].flags.writeable
    edited = model.edit(x0={"I": 1, "D[age]": 0}, params={"k[age]": [1, 2, 3]})
    assert_array_equal(edited.rhs(None)[-6:], [-1, -2, -3, 1, 2, 3])
    for copy in (pickle.loads(pickle.dumps(edited)), edited.edit()):
        assert copy == edited and hash(copy) == hash(edited) and copy != model


def test_groups_can_be_added_to_a_built_in_model():
    paper = ec.models.MoroccoCovid()
    run = ec.simulate(paper)
    counting = paper.edit(
        groups={"age": 2},
        x0={"X[age]": 0},
        params={"share[age]": [0.25, 0.75]},
        flows={"counted": (None, "X", "share * infections")},
    )
    assert_allclose(ec.simulate(counting)["X"], np.outer(run["infections"], [0.25, 0.75]), 1e-12)


def test_a_tape_does_not_grow_with_the_groups(monkeypatch):
    tapes, real = [], tape.core.Tape
    monkeypatch.setattr(tape.core, "Tape", lambda *a: tapes.append(real(*a)) or tapes[-1])
    by_place(5, 5), by_place(100, 16)
    few, many = tapes
    assert few.instructions == many.instructions < 150
    assert many.registers < 150 * 1600 + 3 * 100**2


def test_a_grouped_copy_of_the_lifestyle_model_agrees_with_its_kernel():
    random = np.random.default_rng(0)
    rates = ("mu", "beta1", "beta2", "beta3", "gamma", "delta")
    given = {name: random.uniform(0.01, 0.1, 19) for name in rates}
    paper = ec.models.DiabetesLifestyle(groups=19, alpha=random.random((19, 19)), **given)
    params = {f"{name}[age]": paper.params[name] for name in (*rates, "I1", "I2")}
    mine = ec.Equations(
        {f"{s}[age]": [paper.x0[f"{s}{k + 1}"] for k in range(19)] for s in "PEDC"},
        params | {"alpha[age, age]": paper.params["alpha"], "N": paper.params["N"]},
        dict(paper.bounds),
        {
            "P": "I1 - (mu + beta1 + beta3) * P",
            "E": "I2 - mu * E - gamma * (1 - w) * E",
            "D": "beta1 * P + gamma * (1 - w) * E - mu * D - worse + u * C",
            "C": "beta3 * P + worse - (mu + delta + u) * C",
        },
        derived={"worse": "beta2 * D + (1 - v) * D * (alpha @ E) / N"},
        groups={"age": 19},
    )
    assert_agree(paper, mine, "gamma")
    alphas = random.random((5, 19, 19))
    runs = (ec.simulate_many(model, {"alpha": alphas}, 5, 50).x for model in (paper, mine))
    assert_allclose(*runs, rtol=1e-12)


def test_a_grouped_copy_of_the_strain_model_agrees_with_its_kernel():
    paper = ec.models.MultiStrain(
        phi=[0.1, 0.02, 0.05, 0.2, 0.07], gamma_strain=[0.1, 0.2, 0.3, 0.1, 0.05]
    )
    tables = description_of(paper)
    start = dict(paper.x0) | {"I[strain]": [paper.x0[f"I{k}"] for k in range(1, 6)]}
    keys = {
        name: name + "[strain]" * bool(tables.axes_of(name))
        for name in (*tables.states, *tables.slots)
    }
    mine = ec.Compartmental(
        {keys[name]: start[keys[name]] for name in tables.states},
        {keys[name]: paper.params[name] for name in tables.slots},
        dict(paper.bounds),
        {name: (*flow[:2], flow.rate.text) for name, flow in tables.flows.items()},
        derived={name: formula.text for name, formula in tables.derived.items()},
        groups={"strain": 5},
    )
    assert_agree(paper, mine, "beta")


def assert_agree(paper, mine, varied):
    u = np.random.default_rng(1).uniform(0, 0.3, (50, len(paper.controls)))
    vary = {varied: np.linspace(0.05, 0.4, 11)}
    runs = (ec.simulate_many(model, vary, 5, 50, u).x for model in (paper, mine))
    assert_allclose(*runs, rtol=1e-12)
    gradients = (
        ec.Problem(
            model,
            5,
            50,
            running={model.states[-2]: 1},
            terminal={},
            effort=dict.fromkeys(model.controls, 0),
        ).gradient(u)
        for model in (paper, mine)
    )
    assert_allclose(*gradients, rtol=1e-10)


def test_a_broken_formula_is_named_with_its_group():
    model = by_age(4).replace(**{"N['5-9']": 0})
    with pytest.raises(ec.SimulationError, match=r"infections\['0-4'\].*N\['5-9'\] = 0"):
        ec.simulate(model, 10)


def test_a_large_stiff_model_is_refused_early():
    flows = {"on": ("A", "B", "1e9 * A"), "off": ("B", "A", "1e9 * B")}
    model = ec.Compartmental({"A[i]": 1, "B[i]": 0}, flows=flows, groups={"i": 1001})
    with pytest.raises(ec.SimulationError, match=r"only t = [\d.]+e-0.*2,000 states"):
        ec.simulate(model, 10)


def test_a_flow_may_be_named_like_an_entry():
    model = ec.Compartmental({"A": 1}, flows={"A[0]": ("A", None, "A")})
    assert ec.simulate(model, 1)["A[0]"][-1] == pytest.approx(1 - math.exp(-1))
    assert ec.Problem(model, 1, terminal={"A[0]": 1}).cost({}) == pytest.approx(1 - math.exp(-1))


def test_a_shift_in_a_cost_is_a_formula():
    problem = ec.Problem(small({"none": ("I", "D", "0")}), 1, terminal={"I[age + 1]": 1})
    assert problem.cost({}) == 17
