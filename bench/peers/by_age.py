"""The model by age in Numba, with its constants compiled in and fast arithmetic allowed."""

from collections.abc import Callable

import numba
import numpy as np

import epicore as ec
from bench.harness import Array

LANES = 32

_jit = numba.njit(fastmath=True, error_model="numpy")
_inlined = numba.njit(fastmath=True, error_model="numpy", forceinline=True)


def _rates(model: ec.Model, lanes: int) -> Callable[[Array, Array, Array], None]:
    """On flat [state][age][lane] arrays."""
    _, C, severe, N = model.params.values()
    mixing, admitted, n = np.ascontiguousarray(C / N), 0.2 * severe, len(N)
    size = n * lanes

    @_inlined
    def rates(x: Array, beta: Array, slope: Array) -> None:
        for i in range(n):
            for lane in range(lanes):
                force = 0.0
                for j in range(n):
                    force += mixing[i, j] * x[2 * size + j * lanes + lane]
                slope[i * lanes + lane] = -beta[lane] * x[i * lanes + lane] * force
        for i in range(n):
            for lane in range(lanes):
                at = i * lanes + lane
                onsets, I, home = 0.25 * x[size + at], x[2 * size + at], 0.125 * x[3 * size + at]
                slope[size + at] = -slope[at] - onsets
                slope[2 * size + at] = onsets - 0.2 * I
                slope[3 * size + at] = admitted[i] * I - home
                slope[4 * size + at] = (0.2 - admitted[i]) * I + home

    return rates


def for_odeint(model: ec.Model) -> Callable[[Array, float], Array]:
    rates, beta = _rates(model, 1), np.array([model.params["beta"]])

    @_jit
    def slope_at(x: Array, _: float) -> Array:
        slope = np.empty_like(x)
        rates(x, beta, slope)
        return slope

    return slope_at


def ensemble(model: ec.Model, steps: int, lanes: int) -> Callable[[Array], Array]:
    """For a multiple of `lanes` members."""
    rates, x0, h = _rates(model, lanes), np.array(list(model.x0.values())), 182 / steps
    size = len(x0) * lanes

    @_jit
    def finals(betas: Array) -> Array:
        result = np.empty((len(betas), len(x0)))
        x, stage, total, slope = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
        for first in range(0, len(betas), lanes):
            beta = betas[first : first + lanes]
            for i in range(size):
                x[i] = x0[i // lanes]
            for _ in range(steps):
                rates(x, beta, slope)
                for i in range(size):
                    total[i], stage[i] = x[i] + h / 6 * slope[i], x[i] + h / 2 * slope[i]
                for reach in (h / 2, h):
                    rates(stage, beta, slope)
                    for i in range(size):
                        total[i] += h / 3 * slope[i]
                        stage[i] = x[i] + reach * slope[i]
                rates(stage, beta, slope)
                for i in range(size):
                    x[i] = total[i] + h / 6 * slope[i]
            for i in range(size):
                result[first + i % lanes, i // lanes] = x[i]
        return result

    return finals
