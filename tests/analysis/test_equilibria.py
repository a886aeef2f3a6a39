"""Equilibria and their stability, against closed forms, published figures and long runs."""

import threading
import time

import numpy as np
import pytest
from model_zoo import deaths, equations, written
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from textbook_models import (
    FIRST_SET,
    INFECTIOUS,
    SECOND_SET,
    leaky_vaccine,
    leaky_vaccine_quadratic,
    logistic_map,
    lorenz,
    malaria,
    sir,
    sis,
    two_strains,
    varied,
)
from typed_models import own_copy

import epicore as ec
from epicore.models import DiabetesLifestyle, MoroccoCovid, MultiStrain, SeverityCovid

EVERY = [*INFECTIOUS, MoroccoCovid(), DiabetesLifestyle(groups=2)]


def summary(found):
    return [(point.kind, point.stable) for point in found]


def states(found):
    return np.array([point.x for point in found])


def test_the_two_sets_of_the_covid_diabetes_paper():
    [free] = ec.equilibria(FIRST_SET)
    assert (list(free.x), free.stable) == ([250, 0, 0, 0, 0], True)
    _, endemic = ec.equilibria(SECOND_SET)
    assert list(endemic.x.round(3)) == [135.107, 6.432, 30.322, 32.228, 42.688]
    assert endemic.x == approx([135.82, 6.4, 30.34, 32.06, 42.24], rel=0.011)
    assert endemic.stable
    assert ec.equilibria(SECOND_SET.replace(beta1=0.9))[1].stable


def test_the_endemic_state_that_the_severity_paper_prints():
    _, endemic = ec.equilibria(SeverityCovid(a=8000, rho=(0.275, 0.677, 0.048)))
    assert endemic.x[1:4] == approx([7849.28, 48725.81, 165029.99], rel=2e-6)


def test_the_severity_paper_per_million():
    free, endemic = ec.equilibria(SeverityCovid())
    assert round(1e6 * free["s"], 2) == 416666.67
    assert endemic["s"] == approx(0.008 / (0.0192 * 3.05395), rel=2e-6)
    assert endemic["e"] == approx(0.008 * (1 - 1 / 3.05395) / 1.0192, rel=2e-6)
    assert summary([free, endemic]) == [("disease-free", False), ("endemic", True)]


def test_a_cumulative_state_takes_no_part():
    for point in ec.equilibria(SeverityCovid(x0={"d": 0.25})):
        assert point["d"] == 0.25
        assert len(point.eigenvalues) == 6


def test_the_disease_free_state_of_the_strains():
    free, S = ec.equilibria(MultiStrain())[0], 28.452 / (4.252912e-5 + 0.2)
    assert free.x == approx([S, 0.2 * S / (0.05 + 4.252912e-5), 0, 0, 0, 0, 0, 0], rel=1e-13)


def test_imports_leave_one_endemic_state():
    [point] = ec.equilibria(MoroccoCovid())
    assert (point.kind, point.stable) == ("endemic", True)
    assert point.x[1:4] == approx([1.233e6, 1.371e6, 2.15e6], abs=500)


def test_a_map_is_judged_by_the_unit_circle():
    # With treatment Iw overshoots: its eigenvalue is below -1, although R0 is below 1.
    model = MoroccoCovid(Lambda2=0, Lambda3=0, alpha3=0, beta1=0, beta2=0)
    assert ec.equilibria(model)[0].stable
    [point] = ec.equilibria(model, {"w": 1})
    assert point.eigenvalues[0] == approx(-1.22)
    assert not point.stable


def test_equal_age_groups_sum_to_one():
    [one], [three] = (ec.equilibria(DiabetesLifestyle(groups=k)) for k in (1, 3))
    assert three.x.reshape(4, 3).sum(axis=1) == approx(one.x, rel=1e-12)
    assert (one.kind, one.stable) == ("steady", True)


@pytest.mark.parametrize("model", EVERY, ids=lambda model: model.name)
@pytest.mark.parametrize("seed", range(2))
def test_the_search_finds_what_the_closed_forms_give(model, seed):
    model, controls = varied(model, seed)
    ours, own = ec.equilibria(model, controls), ec.equilibria(own_copy(model), controls)
    assert summary(own) == summary(ours)
    assert states(own) == approx(states(ours), rel=1e-9)
    for point, other in zip(ours, own, strict=True):
        assert np.sort(other.eigenvalues.real) == approx(np.sort(point.eigenvalues.real), abs=1e-6)


@pytest.mark.parametrize("model", EVERY, ids=lambda model: model.name)
@pytest.mark.parametrize("seed", range(2, 5))
def test_a_long_run_ends_at_the_stable_equilibrium(model, seed):
    model, controls = varied(model, seed)
    [point] = [point for point in ec.equilibria(model, controls) if point.stable]
    leading = point.eigenvalues[0]
    horizon = 400 + 40 / (1 - abs(leading) if model.discrete else -leading.real)
    x = np.array(list(model.x0.values()))
    if model.discrete:
        # By `rhs`, since `simulate` refuses the negative first days of some draws.
        for _ in range(int(horizon)):
            x = model.rhs(x, controls)
    else:
        x = ec.simulate(model, horizon, controls=controls).x[-1]
    kept = [name != "d" for name in model.states]
    assert x[kept] == approx(point.x[kept], rel=1e-7, abs=1e-9 * point.x.sum())


TRANSMISSION = [("beta1", "beta2"), ("beta1", "beta2"), ("beta",), ("beta",), ("beta",)]


@pytest.mark.parametrize(
    ("model", "rates"), list(zip([*INFECTIOUS, sis()], TRANSMISSION, strict=True))
)
@pytest.mark.parametrize("seed", range(3))
def test_stability_is_lost_exactly_where_r0_crosses_one(model, rates, seed):
    model, controls = varied(model, seed)
    value = ec.r0(model, controls)
    for target, expected in [
        (1 - 1e-6, [("disease-free", True)]),
        (1 + 1e-6, [("disease-free", False), ("endemic", True)]),
    ]:
        scaled = model.replace(**{name: model.params[name] * target / value for name in rates})
        assert summary(ec.equilibria(scaled, controls)) == expected


@pytest.mark.parametrize("people", [1, 1e9])
def test_two_endemic_states_below_the_threshold(people):
    found = ec.equilibria(leaky_vaccine(people))
    assert summary(found) == [("disease-free", True), ("endemic", False), ("endemic", True)]
    assert [round(point["I"] / people, 10) for point in found] == [0, 0.0321119160, 0.2910529738]


def test_the_unstable_state_divides_the_outcomes():
    model = leaky_vaccine()
    free, saddle, endemic = ec.equilibria(model)
    for end in (free, endemic):
        start = saddle.x + 0.05 * (end.x - saddle.x)
        run = solve_ivp(lambda t, x: model.rhs(x), (0, 3000), start, "LSODA", rtol=1e-9, atol=1e-11)
        assert run.y[:, -1] == approx(end.x, abs=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_every_root_of_the_leaky_vaccine_is_found(seed):
    model, _ = varied(leaky_vaccine(), seed)
    roots = [z.real for z in leaky_vaccine_quadratic(model).roots() if z.imag == 0 and z.real > 0]
    found = [point["I"] / model.params["N"] for point in ec.equilibria(model)]
    assert found == approx([0, *sorted(roots)], rel=1e-9)


def test_each_strain_has_its_own_state():
    found = ec.equilibria(two_strains())
    expected = [[1, 0, 0, 0], [1 / 2, 0, 0.05, 0.45], [1 / 3, 0.2 / 3, 0, 0.6]]
    assert states(found) == approx(np.array(expected))
    assert [point.stable for point in found] == [False, False, True]


def test_a_conserved_total_keeps_its_start_and_has_no_eigenvalue():
    free, endemic = ec.equilibria(sis())
    assert states([free, endemic]) == approx(np.array([[1000, 0], [500, 500]]))
    assert [*free.eigenvalues, *endemic.eigenvalues] == approx([0.25, -0.25])


def test_incidence_that_needs_two_cases():
    found = ec.equilibria(sis("4*beta*S*I^2/N^2"))
    I = np.array([0, 500 - 250 * 2**0.5, 500 + 250 * 2**0.5])
    assert states(found) == approx(np.transpose([1000 - I, I]))
    assert [point.stable for point in found] == [True, False, True]


def test_a_cap_on_treatment():
    flows = {"new": ("S", "I", "0.3*S*I/1000"), "cures": ("I", "S", "0.1*I + min(0.3*I, 10)")}
    found = ec.equilibria(ec.Compartmental({"S": 990, "I": 10}, flows=flows, infected=["I"]))
    assert [point["I"] for point in found] == approx([0, *sorted(np.roots([3e-4, -0.2, 10]))])


def test_a_vector():
    endemic = ec.equilibria(malaria())[1]
    assert endemic["x"] == approx((7.2 - 1) / (7.2 + 0.3 * 0.4 / 0.1))


def test_without_births_there_is_a_continuum():
    [point] = ec.equilibria(sir())
    assert point.x == approx([1000, 0, 0])
    assert (point.isolated, point.stable) == (False, False)
    assert ec.equilibria(sir(), {"u": 0.6})[0].stable


def test_a_growing_population_has_no_equilibrium():
    growth = {"births": (None, "S", "0.02*N")}
    growth |= {f"death_{state}": (state, None, f"0.01*{state}") for state in "SIR"}
    assert ec.equilibria(sir(more=growth)) == []


def test_states_of_either_sign():
    found, arm = ec.equilibria(lorenz()), 72**0.5
    assert states(found) == approx(np.array([[-arm, -arm, 27], [0, 0, 0], [arm, arm, 27]]))
    assert found[1].eigenvalues[0] == approx((-11 + 1201**0.5) / 2)
    assert summary(found) == [("steady", False)] * 3


@pytest.mark.parametrize(("r", "stable"), [(2.5, True), (3.2, False)])
def test_the_logistic_map(r, stable):
    _, point = ec.equilibria(logistic_map().replace(r=r))
    assert (point["x"], *point.eigenvalues) == approx((1 - 1 / r, 2 - r))
    assert point.stable is stable


@pytest.mark.parametrize("sign", ["", "-"])
def test_a_double_root_is_not_stable(sign):
    [point] = ec.equilibria(ec.Equations({"x": 0}, equations={"x": f"{sign}(x - 1)^2"}))
    assert point["x"] == approx(1)
    assert not point.stable


@pytest.mark.parametrize("k", [5, 50, 300])
def test_a_steep_slope_excuses_no_residual(k):
    flows = f">S: mu; S>I: 0.5*exp({k}*I)*S*I; I>R: 0.1*I" + deaths("S I R")
    found = ec.equilibria(written({"S": 0.99, "I": 0.01, "R": 0}, flows, params={"mu": 0.01}))
    I = brentq(lambda I: 1 - 11 * I - 0.22 * np.exp(-k * I), 0, 0.1, xtol=1e-15)
    expected = [[1, 0, 0], [0.22 * np.exp(-k * I), I, 10 * I]]
    assert states(found) == approx(np.array(expected), rel=1e-9, abs=0)


@pytest.mark.parametrize("rate", ["2 + tanh(1e11*(x - 1))", "1 + sqrt(abs(x - 1))", "1/(x - 2)"])
def test_a_steep_equation_without_a_root(rate):
    assert ec.equilibria(ec.Equations({"x": 1}, equations={"x": rate})) == []


@pytest.mark.parametrize("rate", [1e6, 1e12])
def test_a_fast_exchange_hides_no_inflow(rate):
    flows = f">A: 1; A>B: {rate}*A; B>A: {rate}*B"
    assert ec.equilibria(written({"A": 1, "B": 1}, flows, "")) == []


def test_closed_forms_take_no_large_decomposition(monkeypatch):
    """Ctrl-C has to wait for one."""
    sizes = []

    def watched(function):
        return lambda matrix, **options: sizes.append(len(matrix)) or function(matrix, **options)

    for name in ("svd", "eigvals"):
        monkeypatch.setattr(np.linalg, name, watched(getattr(np.linalg, name)))
    model = DiabetesLifestyle(groups=40)
    [point] = ec.equilibria(model)
    assert max(sizes) <= 2
    slopes = [(model.rhs(point.x + step) - model.rhs(point.x - step)) / 2 for step in np.eye(160)]
    expected = np.sort(np.linalg.eigvals(slopes).real)
    assert np.sort(point.eigenvalues.real) == approx(expected, abs=1e-7)


def test_an_interrupt_does_not_wait_for_a_large_jacobian(ctrl_c):
    model = DiabetesLifestyle(groups=500)
    timer = threading.Timer(0.3, ctrl_c)
    began = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        while True:
            ec.equilibria(model)
    assert time.monotonic() - began < 1.3


def test_a_given_state_sets_the_total():
    assert [point["I"] for point in ec.equilibria(sis(), at={"S": 50})] == approx([0, 25])


def test_an_epidemic_has_a_negative_state_only_if_it_can_reach_one():
    flows = ">S: 2 + S; S>: S^2; S>I: S*I; I>: I"  # S = -1 is a root too
    found = ec.equilibria(written({"S": 1, "I": 1}, flows, form=equations))
    assert states(found) == approx(np.array([[2, 0], [1, 2]]))
    flows = "S>I: exp(y)*S*I; I>S: 0.1*I; >y: -1 - y"
    found = ec.equilibria(written({"S": 0.9, "I": 0.1, "y": 0}, flows, form=equations))
    assert states(found) == approx(np.array([[1, 0, -1], [0.1 * np.e, 1 - 0.1 * np.e, -1]]))
