"""What must not change an analysis: order, counters, flows of 0, units, and the model's form."""

import warnings

import numpy as np
import pytest
from model_zoo import (
    ZOO,
    compartmental,
    equations,
    rescaled,
    shuffled,
    with_counter,
    with_numbers,
    with_zero_flow,
)
from pytest import approx

import epicore as ec

each_case = pytest.mark.parametrize("name", ZOO)
each_form = pytest.mark.parametrize("form", [compartmental, equations])


@each_case
@each_form
def test_order_units_and_zero_flows_leave_r0_alone(name, form):
    for seed in range(6):
        random = np.random.default_rng(seed)
        case = with_numbers(ZOO[name]) if seed % 2 else ZOO[name]
        if seed >= 2:
            people, time = 10 ** random.uniform(-3, 9), 10 ** random.uniform(-3, 3)
            case = shuffled(rescaled(with_zero_flow(case, random), people, time), random)
        assert ec.r0(form(case)) == approx(case.r0, rel=1e-9), seed


@each_case
def test_a_counter_leaves_r0_alone(name):
    for seed in range(6):
        random = np.random.default_rng(seed)
        case = shuffled(with_counter(ZOO[name], random), random)
        assert ec.r0(compartmental(case)) == approx(case.r0, rel=1e-9), seed


@each_case
def test_in_equations_a_counter_leaves_r0_alone_or_warns(name):
    for seed in range(6):
        random = np.random.default_rng(seed)
        case = shuffled(with_counter(ZOO[name], random), random)
        # With no size stated, a count of dead cells is the same equation as R in SIR.
        if name.startswith("virus") and (None, "count", "d*I") in case.flows:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value = ec.r0(equations(case))
        offered = any(f"but {case.r0:.6g} at" in str(each.message) for each in caught)
        assert value == approx(case.r0, rel=1e-9) or offered, seed


@each_case
def test_both_forms_have_the_same_equilibria_and_their_flows_balance(name):
    case, random = ZOO[name], np.random.default_rng(0)
    found = ec.equilibria(compartmental(case))
    other = ec.equilibria(equations(shuffled(case, random)))
    assert len(other) == len(found)
    for point in found:
        values = dict(zip(point.states, point.x.tolist(), strict=True))
        assert any({s: each[s] for s in values} == approx(values, abs=1e-9) for each in other)
        names = case.params | values | {"exp": np.exp}
        names |= {key: eval(text, dict(names)) for key, text in case.derived.items()}
        rates = [(source, target, eval(rate, dict(names))) for source, target, rate in case.flows]
        for state in values:
            gain, loss = (sum(flow[2] for flow in rates if flow[end] == state) for end in (1, 0))
            assert gain == approx(loss, rel=1e-9)


@pytest.mark.parametrize(
    "name",
    ["SEIRS", "births", "logistic hosts", "relapse", "virus with immunity", "co-infection"],
)
@each_form
def test_the_effective_number_is_one_at_a_stable_endemic_state(name, form):
    model = form(ZOO[name])
    [point] = [point for point in ec.equilibria(model) if point.stable]
    run = ec.simulate(model.replace(x0=dict(zip(model.states, point.x, strict=True))), 1, 100)
    assert ec.effective_r(run) == approx(1, rel=1e-8)
