"""The random problems' truth, and the check that judges solutions, which use no solver."""

from dataclasses import replace

import numpy as np
import pytest
from random_problems import faults, random_problem


@pytest.fixture(scope="module")
def feasible():
    return [record for record in map(random_problem, range(80)) if record.feasible]


def test_a_witness_meets_its_constraints(feasible):
    for record in feasible:
        assert not faults(record, record.witness, record.witness_cost), record.seed


@pytest.mark.parametrize("kind", ["limits", "budgets", "final"])
def test_the_check_sees_a_cap_that_is_too_low(feasible, kind):
    records = [record for record in feasible if record.terms(kind)][:5]
    assert records
    for record in records:
        zeros = dict.fromkeys(record.terms(kind), 0.0)
        tight = replace(record, arguments=record.arguments | {kind: zeros})
        assert any(fault.startswith(kind) for fault in faults(tight, record.witness))


@pytest.mark.parametrize("kind", ["bounds", "hold", "max_change"])
def test_the_check_sees_a_policy_that_breaks_a_rule(feasible, kind):
    record = next(record for record in feasible if record.terms(kind))
    jumpy = np.random.default_rng(0).uniform(0, 1, record.witness.shape)
    assert any(fault.startswith(kind) for fault in faults(record, jumpy))


def test_the_check_sees_a_wrong_cost(feasible):
    record = feasible[0]
    assert faults(record, record.witness, 1.001 * record.witness_cost)
