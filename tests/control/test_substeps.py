"""A problem whose steps are divided is the problem on the finer grid, with its controls tied."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epicore as ec

TERMS = {"running": {"Dc": 1, "Dcp^2 / 9 + u * infections": 0.1}, "terminal": {"deaths": 2}}


@pytest.mark.parametrize("terms", [{}, TERMS])
def test_cost_and_gradient(terms):
    model, random = ec.models.CovidDiabetes(), np.random.default_rng(0)
    u, effort, beta1 = random.random((10, 3)), random.random(10), random.random(10)
    coarse, fine = (
        ec.Problem(
            model,
            10,
            10 * k,
            effort={"u": effort.repeat(k)},
            schedule={"beta1": beta1.repeat(k)},
            **terms,
        )
        for k in (1, 3)
    )
    cost, gradient = coarse._divided(3).cost_and_gradient(u)
    assert cost == pytest.approx(fine.cost(u.repeat(3, axis=0)), rel=1e-13)
    expected = fine.gradient(u.repeat(3, axis=0)).reshape(10, 3, 3).sum(axis=1)
    assert_allclose(gradient, expected, rtol=1e-12)
