"""Time calls in turn, so that a busy moment on the machine falls on all of them alike."""

import gc
import math
import time
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from bench.harness import Array, Call, timed

Sampler = Callable[[], float]  # seconds a call, from one batch of calls

BATCH_SECONDS = 0.003  # shorter than a scheduler's time slice, so that most batches run unbroken


def sampler(call: Call, clock: Callable[[], float] = time.perf_counter) -> Sampler:
    once = timed(call)[1]
    if once < 10 * BATCH_SECONDS:  # a first call is a cold one
        once = min(timed(call)[1] for _ in range(3))
    calls = math.ceil(BATCH_SECONDS / once)

    def sample() -> float:
        if calls > 1:
            call()  # the other contender has just emptied the caches
        gc.disable()
        try:
            start = clock()
            for _ in range(calls):
                call()
            return (clock() - start) / calls
        finally:
            gc.enable()

    return sample


def interleave(samplers: Sequence[Sampler], seconds: float, least_rounds: int) -> Array:
    """Samples of shape (samplers, rounds). Every other round runs in reverse order."""
    end, rounds = time.perf_counter() + seconds, []
    for done in count():
        if done >= least_rounds and time.perf_counter() >= end:
            break
        order = -1 if done % 2 else 1
        rounds.append([sample() for sample in samplers[::order]][::order])
    return np.transpose(rounds)


def quartiles(samples: Array) -> list[float]:
    return np.quantile(samples, (0.25, 0.5, 0.75)).tolist()
