"""Compartmental and Equations, as a user meets them."""

import copy
import csv
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import epicore as ec
from epicore._formulas import tape

FLOWS = {"infections": ("S", "I", "beta*(1-u)*S*I/N"), "recoveries": ("I", "R", "gamma*I")}


def sir(**changes):
    usual = {
        "x0": {"S": 990, "I": 10, "R": 0},
        "params": {"beta": 0.5, "gamma": 0.25},
        "controls": {"u": (0, 0.5)},
        "flows": FLOWS,
        "derived": {"N": "S + I + R"},
        "infected": ["I"],
    }
    return ec.Compartmental(**usual | changes)


def hager(**options):
    return ec.Equations({"x": 1}, {"a": 0.5}, {"u": (None, None)}, {"x": "a*x + u"}, **options)


def test_one_step_counts_the_flow_and_not_its_rate():
    flows = {"infections": ("S", "I", "0.68*S*I/(S + I)")}
    run = ec.simulate(ec.Compartmental({"S": 28650, "I": 100}, flows=flows), 1, 1)
    assert run["I"][-1] == pytest.approx(196.5892, abs=5e-5)
    assert run["infections"][-1] == pytest.approx(96.5892, abs=5e-5)


def test_vaccination_is_no_infection():
    run = ec.simulate(sir(flows=FLOWS | {"doses": ("S", "R", "0.1*S")}).replace(beta=0), 10)
    assert not run["infections"].any()
    assert_allclose(run["doses"], 990 * (1 - np.exp(-0.1 * run.t)), rtol=1e-9)


def test_a_derived_quantity_follows_a_schedule_and_an_ensemble():
    model = ec.Compartmental(
        {"I": 1}, {"days": 2}, flows={"out": ("I", None, "rate*I")}, derived={"rate": "1/days"}
    )
    run = ec.simulate(model, 2, 200, schedule={"days": lambda t: 2 if t < 1 else 4})
    assert_array_equal(run["rate"], [0.5] * 100 + [0.25] * 101)
    assert run["I"][-1] == pytest.approx(np.exp(-0.75), rel=1e-10)
    days = np.linspace(1, 5, 70)
    runs = ec.simulate_many(model, {"days": days}, 2, 200)
    assert_allclose(runs["rate"][:, -1], 1 / days)
    assert_allclose(runs["I"][:, -1], np.exp(-2 / days), rtol=1e-9)


def test_a_pulse_shorter_than_a_step_is_not_skipped_in_silence():
    with pytest.warns(ec.AccuracyWarning, match="steps"):
        ec.simulate(sir(), 10, 10, schedule={"beta": lambda t: 5 if 3.1 < t < 3.3 else 0.5})


def test_no_controls_and_no_parameters():
    model = ec.Equations({"x": 1, "y": 0}, equations={"y": "-x", "x": "y"})
    run = ec.simulate(model, 6, 600)
    assert_allclose(run.x, np.column_stack([np.cos(run.t), -np.sin(run.t)]), atol=1e-9)
    assert run.u.shape == (600, 0)
    problem = ec.Problem(model, 6, 600, running={"x^2 + y^2": 1})
    best = ec.solve(problem)
    assert best.converged
    assert best.cost == pytest.approx(6)
    assert_allclose(ec.solve_many(problem, {"x": [1, 2, 3]}).cost, [6, 24, 54])


def test_no_flows():
    assert_array_equal(ec.simulate(ec.Compartmental({"S": 3}), 1, 2).x, [[3]] * 3)


def test_a_map_s_equations_give_the_next_values_together():
    model = ec.Equations({"a": 0, "b": 1}, equations={"a": "b", "b": "a + b"}, discrete=True)
    assert ec.simulate(model, 7)["a"].tolist() == [0, 1, 1, 2, 3, 5, 8, 13]
    assert ec.simulate_many(model, {"b": range(40)}, 7)["a"][:, -1].tolist() == [*range(0, 520, 13)]


def test_a_map_s_flows_move_their_value_once_a_step():
    flows = {"half": ("A", "B", "A/2"), "clock": (None, "B", "t")}
    run = ec.simulate(ec.Compartmental({"A": 8, "B": 0}, flows=flows, discrete=True), 3)
    assert run.x.tolist() == [[8, 0], [4, 4], [2, 7], [1, 10]]
    assert run["clock"].tolist() == [0, 0, 1, 3]


def test_the_default_grid():
    assert ec.simulate(sir(horizon=30, steps=60)).t.tolist() == [k / 2 for k in range(61)]
    with pytest.raises(ec.InputError, match="horizon is needed"):
        ec.simulate(sir())


NAMES = ["S", "E", "I", "N", "C", "beta", "gamma", "lambda", "pi", "β", "t", "e", "exp", "max"]
NAMES += ["self", "x0", "None", "nan", "inf", "name", "_", "\N{MICRO SIGN}"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("role", ["state", "param", "control", "derived", "flow"])
def test_the_user_s_names_win(role, name):
    def outcome(state="q1", param="q2", control="q3", derived="q4", flow="q5"):
        model = ec.Compartmental(
            {state: 2},
            {param: 0},
            {control: (0, 1)},
            {flow: (state, None, f"{derived}*{state}*exp({control})")},
            derived={derived: f"max({param}, 0.1)"},
        ).replace(**{param: 0.3})
        terms = {f"{flow}*{state} + {derived}*{param} - {control}": 1}
        problem = ec.Problem(pickle.loads(pickle.dumps(model)), 1, 2, running=terms, terminal=terms)
        run = ec.simulate(model, 1, 2, {control: 0.2})
        columns = [run[each][-1] for each in (state, control, derived, flow)]
        return [*columns, problem.cost(run.u), *problem.gradient(run.u).ravel()]

    assert outcome(**{role: name}) == outcome()


def test_names_stay_text_in_a_csv_header(tmp_path):
    model = ec.Compartmental({"t": 1}, flows={"=1+1": ("t", None, "t"), 'a, "b"': (None, "t", 1)})
    ec.simulate(model, 1, 1).to_csv(tmp_path / "run.csv")
    header = next(csv.reader((tmp_path / "run.csv").read_text().splitlines()))
    assert header == ["t_", "t", "'=1+1", 'a, "b"']


@pytest.mark.parametrize(
    "model",
    [
        sir(horizon=9, new_infections=["infections"], name="mine", time_unit="week"),
        sir(horizon=9, discrete=True).replace(beta=0.3, x0={"I": 20}),
        hager(horizon=2, steps=8, infected=["x"], new_infections={"x": "a*x"}).replace(a=-1),
    ],
)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_is_the_same_model(model, clone):
    again = clone(model)
    assert (again, hash(again), again.time_unit) == (model, hash(model), model.time_unit)
    assert_array_equal(ec.simulate(again).x, ec.simulate(model).x)


def test_replace_gives_what_the_constructor_would():
    model = sir()
    changed = model.replace(beta=0.9, x0={"I": 1})
    made = sir(params={"beta": 0.9, "gamma": 0.25}, x0={"S": 990, "I": 1, "R": 0})
    assert changed == made != model == sir()
    assert_array_equal(ec.simulate(changed, 5).x, ec.simulate(made, 5).x)
    with pytest.raises(ec.InputError, match="did you mean 'beta'"):
        model.replace(betta=1)
    with pytest.raises(ec.InputError, match="I is a state"):
        model.replace(I=1)
    with pytest.raises(AttributeError, match="immutable"):
        model.params = {}


def test_equality_reads_the_formulas_and_not_the_containers():
    assert sir(derived={"N": "S + I"}) != sir()
    arrays = {"infected": np.array(["I"]), "controls": {np.str_("u"): np.array([0, 0.5])}}
    assert sir(**arrays) == sir()


def test_a_model_keeps_none_of_the_caller_s_containers():
    flows = {name: list(flow) for name, flow in FLOWS.items()}
    model = sir(flows=flows)
    flows["infections"][2] = "0"
    del flows["recoveries"]
    assert pickle.loads(pickle.dumps(model)) == sir()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": {}, "flows": {}}, "from 1 to the limit of 10,000 states"),
        ({"x0": {f"x{i}": 0 for i in range(10_001)}, "flows": {}}, "limit of 10,000 states"),
        ({"params": {f"p{i}": 0 for i in range(100_000)}}, "limit of 100,000 names"),
        ({"params": {"p" * 201: 0}}, "length limit of 200"),
        ({"derived": {f"d{i}": "1" * 99_000 for i in range(21)}}, "limit of 2,000,000"),
        ({"x0": [990, 10, 0]}, "x0 must map names"),
        ({"x0": {"S": -1, "I": 1, "R": 0}}, r"x0\['S'\] must be at least 0"),
        ({"params": {"beta": np.nan}}, "finite"),
        ({"params": {"beta": [1, 2]}}, "one number"),
        ({"params": {"beta": "0.5"}}, "real number"),
        ({"params": {"beta": 1}}, "flow 'recoveries': undefined name 'gamma'"),
        ({"params": {"my beta": 1}}, "cannot be used in a formula"),
        ({"params": {1: 1}}, "a name must be text"),
        ({"params": {"N": 1}}, "'N' is repeated: in params and in derived"),
        ({"controls": ["u"]}, "controls must map names"),
        ({"controls": {"u": 1}}, "must be a pair"),
        ({"controls": {"u": (1, 0)}}, "crossed"),
        ({"controls": {"u": (0, np.nan)}}, "not nan"),
        ({"controls": {"u": ([0, 0], [1, 1])}}, "two numbers"),
        ({"flows": {"f": "S*I"}}, r"must be \(source, target, formula\)"),
        ({"flows": {"f": ("S", "i", "1")}}, "unknown state 'i'; did you mean 'I'"),
        ({"flows": {"f": (["S"], "I", "1")}}, "unknown state"),
        ({"flows": {"f": ("S", "S", "1")}}, "differ"),
        ({"flows": {"f": (None, None, "1")}}, "differ"),
        ({"flows": {"f": ("S", "I", lambda: 1)}}, "written as text"),
        ({"flows": {"f": ("S", "I", 1j)}}, "written as text"),
        ({"flows": {"a\nb": ("S", "I", "1")}}, "one line"),
        ({"flows": {"S": ("S", "I", "1")}}, "'S' is repeated"),
        ({"derived": {"N": "S", "unused": "Q"}}, "undefined name 'Q'"),
        ({"infected": ["I", "I"]}, "repeated"),
        ({"infected": ["E"]}, "unknown state 'E'"),
        ({"infected": np.array("I")}, "list of names"),
        ({"new_infections": ["recoveries"]}, "must end in an infected state"),
        ({"discrete": "no"}, "True or False"),
        ({"discrete": np.array([1, 0])}, "True or False"),
        ({"discrete": True, "horizon": 2.5}, "whole number"),
        ({"horizon": 0}, "above 0"),
        ({"name": None}, "name must be a str"),
    ],
)
def test_bad_compartments(changes, message):
    with pytest.raises(ec.InputError, match=message):
        sir(**changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"equations": {}}, "'x' has no equation"),
        ({"equations": {"x": 0, "y": 0}}, "unknown state 'y'"),
        ({"new_infections": {"x": "x"}}, "unknown infected state 'x'"),
        ({"infected": "x", "new_infections": {"x": "b*x"}}, "undefined name 'b'"),
        ({"new_infections": {f"x{i}": "1" * 99_000 for i in range(21)}}, "limit of 2,000,000"),
    ],
)
def test_bad_equations(arguments, message):
    with pytest.raises(ec.InputError, match=message):
        ec.Equations({"x": 1}, **{"equations": {"x": "-x"}} | arguments)


def patches(count):
    """SIS patches under one force of infection, each with a rate and a control of its own."""
    each = range(count)
    flows = {f"in{i}": (f"S{i}", f"I{i}", f"b{i}*(1 - u{i})*S{i}*ill/N") for i in each}
    flows |= {f"out{i}": (f"I{i}", f"S{i}", f"0.25*I{i}") for i in each}
    x0 = {f"{state}{i}": start for i in each for state, start in (("S", 0.9), ("I", 0.1))}
    derived = {"ill": "+".join(f"I{i}" for i in each), "N": "+".join(x0)}
    controls = {f"u{i}": (0, 1) for i in each}
    return ec.Compartmental(x0, {f"b{i}": 0.5 for i in each}, controls, flows, derived=derived)


def test_tapes_grow_in_step_with_the_formulas(monkeypatch):
    lengths, real = [], tape.core.Tape
    monkeypatch.setattr(tape.core, "Tape", lambda *a: lengths.append(len(a[-2])) or real(*a))
    for count in (100, 1000):
        run = ec.simulate(patches(count), 10, 100)
        assert_allclose(run["I7"], 0.5 / (1 + 4 * np.exp(-0.25 * run.t)), rtol=1e-8)
    small, large = lengths
    assert large <= 10 * small


def test_200_equal_patches_have_the_optimum_of_one():
    def solved(count):
        model = patches(count)
        effort = dict.fromkeys(model.controls, 1)
        return ec.solve(ec.Problem(model, 10, 20, running={"ill": 1}, effort=effort))

    one, many = solved(1), solved(100)
    assert many.cost == pytest.approx(100 * one.cost, rel=1e-9)
    assert_allclose(many["u42"], one["u0"], atol=1e-5)
