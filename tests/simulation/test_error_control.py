"""Runs and ensembles are right to `rtol`, and chosen steps that are not say so."""

import math
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hard_models import HARD, MEASLES, ROBERTSON, STIFF, sis, sis_exact
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from random_models import error_of
from scipy.special import gammainc, ive, wrightomega

import epicore as ec

DECAY = ec.Compartmental({"A": 1}, {"k": 1}, flows={"lost": ("A", None, "k * A")})


def test_a_fast_sis_model_settles_where_it_should():
    run = ec.simulate(sis(), 100)
    assert len(run.t) == 401
    assert_allclose(run["I"], sis_exact(run.t, 13), atol=1e-6)
    runs = ec.simulate_many(sis(), {"beta": [2, 13, 400]}, 100)
    assert runs.accurate.all()
    assert runs["I"][:, -1] == approx([1 / 2, 12 / 13, 399 / 400], abs=1e-6)


@pytest.mark.parametrize("rtol", [None, 1e-3, 1e-9])
@pytest.mark.parametrize("name", HARD)
def test_a_run_is_within_rtol(name, rtol):
    case = HARD[name]
    run = ec.simulate(case.model, case.horizon, rtol=rtol)
    error = error_of(run.x, case.exact(run.t))
    assert error <= 2 * (rtol or 1e-6)
    assert run.error_estimate() == approx(error, rel=0.2, abs=2e-9)


@pytest.mark.parametrize("name", HARD)
def test_an_ensemble_is_within_rtol(name):
    case = HARD[name]
    values = case.model.params["k"] * np.array([0.6, 1.0, 1.7])
    runs = ec.simulate_many(case.model, {"k": values}, case.horizon, save="all")
    assert runs.accurate.all()
    for x, k in zip(runs.x, values, strict=True):
        assert error_of(x, case.exact(runs.t, k=k)) <= 2e-6


@pytest.mark.parametrize("name", ["Robertson", "drug"])
def test_the_flows_of_a_stiff_model_account_for_its_states(name):
    run = ec.simulate(STIFF[name].model, STIFF[name].horizon)
    last, total = ("C", "fast") if name == "Robertson" else ("gut", "absorbed")
    assert_allclose(run[total], np.abs(run[last] - run[last][0]), atol=2e-6 * run[total][-1])


def test_the_steps_of_a_built_in_are_divided_on_request():
    model = ec.models.CovidDiabetes()
    coarse, fine = ec.simulate(model, steps=10, rtol=1e-8), ec.simulate(model, steps=100_000)
    assert error_of(coarse.x, fine.x[::10_000]) <= 2e-8


def test_a_narrow_pulse_in_a_formula_is_found():
    model = ec.Compartmental(
        {"S": 99, "I": 1, "R": 0, "V": 0},
        {"day": 10.03},
        flows={
            "cases": ("S", "I", "0.002 * S * I"),
            "recoveries": ("I", "R", "0.1 * I"),
            "doses": ("S", "V", "78.2 * exp(-((t - day) / 0.005)^2) * S"),
        },
    )
    assert ec.simulate(model, 200)["V"][-1] == approx(47.851, abs=1e-3)
    runs = ec.simulate_many(model, {"day": [0.1, 10.03]}, 200)
    assert runs["V"][:, -1] == approx([98.98 * -math.expm1(-0.391 * math.pi**0.5), 47.851], 1e-4)
    with pytest.warns(ec.AccuracyWarning, match="is off by .*rtol"):
        assert ec.simulate(model, 200, 800).error_estimate() >= 0.99


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda t: 1 + math.cos(40 * t), 3 + math.sin(120) / 40),
        (lambda t: 0.5 if t < 1.234 else 2.0, 0.617 + 2 * 1.766),
        (lambda t: 21.0 if 1.01 <= t < 1.06 else 1.0, 4),
        (lambda t: abs(t - 1.07), (1.07**2 + 1.93**2) / 2),
    ],
)
def test_a_scheduled_function_is_followed_or_warned_of(rate, integral):
    setting, exact = {"horizon": 3, "schedule": {"k": rate}}, math.exp(-integral)
    assert ec.simulate(DECAY, **setting)["A"][-1] == approx(exact, abs=1e-6)
    assert ec.simulate(DECAY, steps=3, rtol=1e-9, **setting)["A"][-1] == approx(exact, abs=1e-9)
    assert ec.simulate_many(DECAY, {"A": [2]}, **setting)["A"].item() == approx(2 * exact, abs=2e-6)
    assert ec.Problem(DECAY, terminal={"A": 1}, **setting).cost({}) == approx(exact, abs=1e-6)
    with pytest.warns(ec.AccuracyWarning, match="follows what changes within a step"):
        held = ec.simulate(DECAY, steps=6, **setting)
    assert held.error_estimate() >= 0.99 * abs(held["A"][-1] - exact)
    with pytest.warns(ec.AccuracyWarning, match="2 of 2 members"):
        assert not ec.simulate_many(DECAY, {"A": [1, 2]}, steps=6, **setting).accurate.any()


@pytest.mark.parametrize("where", ["call", "model"])
def test_chosen_steps_are_kept_and_the_advice_works(where):
    model = sis(steps=400, horizon=100) if where == "model" else sis()
    with pytest.warns(ec.AccuracyWarning, match="400 steps are too coarse.*rtol=1e-6") as warned:
        run = ec.simulate(model, 100, 400 if where == "call" else None)
    assert len(warned) == 1
    assert warned[0].filename == __file__
    assert run["I"][-1] == approx(0.7023, abs=1e-4)  # a fixed point of the RK4 step alone
    finer = ec.simulate(model, 100, int(re.search(r"steps=(\d+)", str(warned[0].message))[1]))
    assert_allclose(finer["I"], sis_exact(finer.t, 13), atol=1e-3)


def test_an_ensemble_marks_the_members_that_are_off_and_warns_once():
    betas = np.linspace(1.5, 13, 47)
    with pytest.warns(ec.AccuracyWarning, match="of 47 members") as warned:
        runs = ec.simulate_many(sis(), {"beta": betas}, 100, 400, save="all")
    exact = sis_exact(runs.t, betas[:, None])
    errors = np.abs(runs["I"] - exact).max(axis=1) / exact.max(axis=1)
    assert len(warned) == 1
    assert runs.ok.all()
    assert_array_equal(runs.accurate, errors <= 1e-3)


@pytest.mark.parametrize("name", ec.models.__all__)
def test_the_default_problems_do_not_warn(name):
    model = getattr(ec.models, name)()
    with warnings.catch_warnings(action="error"):
        assert ec.simulate(model).error_estimate() < 1e-3
        assert ec.solve(ec.Problem(model)).error_estimate() < 1e-3


def test_a_member_does_not_depend_on_its_neighbours():
    """Some are stiff and some are not, and one fails."""
    model = ec.Equations(
        {"x": 1, "y": 0}, {"k": 1, "g": -1}, equations={"x": "g * x^2", "y": "k * (x - y)"}
    )
    vary = {"k": np.geomspace(0.1, 1e7, 37), "g": np.where(np.arange(37) == 5, 1.0, -1.0)}
    whole = ec.simulate_many(model, vary, 10, save=50)
    assert_array_equal(whole.ok, vary["g"] < 0)
    with ThreadPoolExecutor(2) as pool:
        for options in ({"threads": 3}, {"executor": pool}):
            assert_array_equal(ec.simulate_many(model, vary, 10, save=50, **options).x, whole.x)
    for part in (slice(None, None, -1), slice(3, 4), slice(30, 31), slice(1, None, 7)):
        some = {name: values[part] for name, values in vary.items()}
        assert_array_equal(ec.simulate_many(model, some, 10, save=50).x, whole.x[part])


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_a_member_of_a_built_in_does_not_depend_on_its_neighbours(rtol):
    """Their passes take very different numbers of steps, and some are stiff."""
    model = ec.models.CovidDiabetes()
    values = np.random.default_rng(0).permutation(np.geomspace(0.01, 1e5, 37))
    whole = ec.simulate_many(model, {"alpha1": values}, save=7, flows=True, rtol=rtol)
    assert whole.accurate.all()
    for part in (slice(None, None, -1), slice(3, 4), slice(20, 25), slice(1, None, 3)):
        some = ec.simulate_many(model, {"alpha1": values[part]}, save=7, flows=True, rtol=rtol)
        assert_array_equal(some.x, whole.x[part])
        assert_array_equal(some["deaths"], whole["deaths"][part])


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-11])
@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 8, 9])
def test_a_chain_of_any_length_and_its_flows_are_right_between_steps(length, rtol):
    """A lone member's states and flows share vector registers. One flow is negative."""
    names = [f"x{i}" for i in range(length)]
    flows = {"back": (None, "x0", "-k * x0 / 2")}
    for name, to in zip(names, [*names[1:], None], strict=True):
        flows[f"from_{name}"] = name, to, f"k * {name}" + " / 2" * (name == "x0")
    model = ec.Compartmental(dict.fromkeys(names, 0) | {"x0": 1}, {"k": 1}, flows=flows)
    rates = np.array([1, 0.6, 1.9, 1.3, 0.8])
    run = ec.simulate(model, 20, rtol=rtol)
    runs = ec.simulate_many(model, {"k": rates}, 20, save="all", flows=True, rtol=rtol)
    for i, name in enumerate(names):
        gone = gammainc(i + 1, rates[:, None] * run.t) / 2
        assert_allclose(run[f"from_{name}"], gone[0], rtol=0, atol=rtol)
        assert_allclose(runs[f"from_{name}"], gone, rtol=0, atol=rtol)
        held = run.t**i * np.exp(-run.t) / math.factorial(i) / (2 if i else 1)
        assert_allclose(run[name], held, rtol=0, atol=rtol * held.max())


def decays(rate, rtol):
    """With a bend that falls at all places within a step."""
    levels = np.linspace(0.1, 0.9, 200)
    model = ec.Equations({"x": 1}, {"c": 1}, equations={"x": rate})
    runs = ec.simulate_many(model, {"c": levels}, 12, save="all", rtol=rtol)
    return levels[:, None], runs.t, runs["x"]


@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
def test_a_sharp_bend_is_within_rtol(rtol):
    c, t, x = decays("-c * x / (0.01 + x)", rtol)
    assert_allclose(x, wrightomega(math.log(100) + 100 * (1 - c * t)) / 100, rtol=0, atol=rtol)


def test_a_kink_is_mostly_within_rtol_and_never_far_off():
    c, t, x = decays("-min(x, c)", 1e-6)
    errors = np.abs(x - np.where(t < 1 / c - 1, 1 - c * t, c * np.exp(1 / c - 1 - t))).max(axis=1)
    assert np.quantile(errors, 0.95) <= 1e-6
    assert errors.max() <= 2e-5


@pytest.mark.parametrize(("equation", "time"), [("x^2", 1), ("exp(x)", 1 / math.e), ("x^3", 0.5)])
def test_a_blow_up_is_an_error_that_names_its_time(equation, time):
    with pytest.raises(ec.SimulationError, match="x .*not finite") as caught:
        ec.simulate(ec.Equations({"x": 1}, equations={"x": equation}), 5)
    assert float(re.search(r"t = ([\d.]+)", str(caught.value))[1]) == approx(time, rel=1e-3)


def test_a_state_that_is_all_rounding_or_leaves_0_late_is_no_obstacle():
    equations = {"a": "-0.3 * a", "b": "0.3 * a", "noise": "a + b - 1e6", "y0": "u * a"}
    equations |= {f"y{i + 1}": f"y{i}" for i in range(9)}
    model = ec.Equations(dict.fromkeys(equations, 0) | {"a": 1e6}, {}, {"u": (0, 1)}, equations)
    run = ec.simulate(model, 20, controls={"u": lambda t: float(t > 10)})
    series = sum((-0.3) ** k * 10 ** (k + 10) / math.factorial(k + 10) for k in range(40))
    assert run["y9"][-1] == approx(1e6 * math.exp(-3) * series, rel=1e-6)
    assert np.abs(run["noise"]).max() < 1e-7


def test_chaos_is_warned_of():
    equations = {"x": "10 * (y - x)", "y": "x * (28 - z) - y", "z": "x * y - 8 / 3 * z"}
    lorenz = ec.Equations({"x": 1, "y": 1, "z": 1}, equations=equations)
    with pytest.warns(ec.AccuracyWarning, match="chaotic"):
        ec.simulate(lorenz, 100)


def test_a_resumed_run_keeps_its_tolerance():
    first = ec.simulate(MEASLES.model, 2, rtol=1e-10)
    rest = ec.simulate(MEASLES.model, 3, resume=first)
    assert error_of(rest.x, MEASLES.exact(rest.t)) <= 1e-8


@pytest.mark.parametrize("rtol", [0, -1e-6, 1e-16, 1, math.nan, "1e-6", True, [1e-6]])
def test_a_wrong_rtol_is_refused(rtol):
    model = ROBERTSON.model
    for call in (
        lambda: ec.simulate(model, 1, rtol=rtol),
        lambda: ec.simulate_many(model, {"k": [1]}, 1, rtol=rtol),
        lambda: ec.Problem(model, 1, rtol=rtol),
        lambda: ec.fit(model, {"t": [1, 2, 3], "A": [0.9, 0.8, 0.7]}, ["k"], rtol=rtol),
    ):
        with pytest.raises(ec.InputError, match="rtol"):
            call()


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("max(0, min(1, 1e4 * (t - 50.3))) - max(0, min(1, 1e4 * (t - 50.32)))", 0.02),
        ("max(0, (t - 50.31) * (50.33 - t))", 0.02**3 / 6),
        ("exp(1e6 * (cos(6.283185307179586 * (t - 1.13) / 7) - 1))", 70 * ive(0, 1e6)),
    ],
)
def test_a_window_or_a_touching_wave_within_a_step_is_found(rate, integral):
    run = ec.simulate(ec.Equations({"x": 0}, equations={"x": rate}), 70)
    assert run["x"][-1] == approx(integral, rel=2e-6)


def test_members_have_pulses_that_their_model_lacks():
    def pulse(width, centre):
        params = {"w": width, "c": centre}
        return ec.Equations({"x": 0}, params, equations={"x": "exp(-((t - c) / w)^2)"})

    widths, root = np.array([5, 1e-3, 1e-2]), math.sqrt(math.pi)
    runs = ec.simulate_many(pulse(5, 50.3), {"w": widths}, 200)
    assert runs["x"][:, -1] == approx(root * widths, rel=2e-6)
    runs = ec.simulate_many(pulse(1e-3, 500), {"c": [50.3, 20.7]}, 200)
    assert runs["x"][:, -1] == approx(root * 1e-3, rel=2e-6)
    with pytest.warns(ec.AccuracyWarning, match="2 of 3 members"):
        runs = ec.simulate_many(pulse(5, 50.3), {"w": widths}, 200, 200)
    assert runs.accurate.tolist() == [True, False, False]


@pytest.mark.parametrize("hours", [0.25, 0.5])
def test_every_short_daily_infusion_of_a_schedule_is_given(hours):
    model = ec.Equations({"x": 0}, {"s": 0}, equations={"x": "s"})
    run = ec.simulate(model, 100, schedule={"s": lambda t: float((t - 0.3) % 1 < hours / 24)})
    assert run["x"][-1] == approx(100 * hours / 24, rel=2e-6)


@pytest.mark.parametrize("half", [1e-4, 1e-6, 1e-9])
def test_a_saturated_rate_stops_when_its_source_is_empty(half):
    rate = f"10 * S / ({half} + S)"
    for model in (
        ec.Equations({"S": 100, "V": 0}, equations={"S": f"-{rate}", "V": rate}),
        ec.Compartmental({"S": 100, "V": 0}, flows={"doses": ("S", "V", rate)}),
    ):
        run = ec.simulate(model, 100)
        assert_allclose(run["V"], np.minimum(10 * run.t, 100), atol=1e-4 + 20 * half)


@pytest.mark.parametrize("k", [50, 5000, 1e6])
def test_a_root_of_a_drug_that_clears_to_nothing(k):
    equations = {"C": f"-{k} * C", "y": "C^0.7 - 0.1 * y"}
    run = ec.simulate(ec.Equations({"C": 1, "y": 0}, equations=equations), 100)
    exact = (np.exp(-0.1 * run.t) - np.exp(-0.7 * k * run.t)) / (0.7 * k - 0.1)
    assert_allclose(run["y"], exact, atol=2e-6 * exact.max())


def test_few_saved_steps_do_not_hide_a_scheduled_pulse():
    model = ec.Equations({"x": 0}, {"s": 0}, equations={"x": "s"})
    run = ec.simulate(model, 200, 2, schedule={"s": lambda t: float(50.3 < t < 50.4)}, rtol=1e-6)
    assert run["x"][-1] == approx(0.1, rel=2e-6)
