"""What a job hands to the runner.

A job is a module named in `bench.__main__.JOBS`, with a function

    def entries(options: Options) -> Iterator[Race | Timing]

It prepares each entry and yields it. The runner checks, times and reports it. A job may also have a
function `summary(records)`, which returns lines to print under its tables.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Call = Callable[[], Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Options:
    models: tuple[str, ...]  # the built-in models asked for; a job on another model may ignore it
    smoke: bool = False

    def size(self, full: T, tiny: T) -> T:
        return tiny if self.smoke else full


@dataclass(frozen=True)
class Contender:
    name: str
    call: Call  # what is timed
    answer: Callable[[Any], ArrayLike] = np.asarray  # from the call's result; not timed
    setup: float | None = None  # seconds of building and compiling, reported beside the ratio
    repeats: int = 1  # of the call that the whole job would take
    seconds: float | None = None  # of a peer too slow to repeat; `call` then recalls its result


@dataclass(frozen=True)
class Race:
    """One job done two ways. The ratio is the peer's time over ours."""

    title: str
    model: str
    ours: Contender
    peer: Contender
    tolerance: float  # on `disagreement`
    target: float | None = None  # the least ratio that will do
    per: int = 1  # times are reported for one of this many units of work
    compiled: Contender | None = None  # ours on `model.compiled()`; the better ratio is judged
    headline: str = ""  # the row of the summary that this race counts in

    @property
    def our_sides(self) -> list[Contender]:
        return [self.ours] if self.compiled is None else [self.ours, self.compiled]

    def disagreement(self) -> float:
        """The largest difference from the peer's answer, as a share of our largest entry."""
        *ours, peer = (
            np.asarray(side.answer(side.call())) for side in (*self.our_sides, self.peer)
        )
        if any(each.shape != peer.shape for each in ours):
            return np.inf
        return float(np.max([np.abs(each - peer).max() / np.abs(each).max() for each in ours]))


@dataclass(frozen=True)
class Timing:
    """A time with no peer."""

    title: str
    model: str
    call: Call
    target: float | None = None  # the most seconds that will do
    floor: float | None = None  # the seconds that the arithmetic alone would take
    per: int = 1  # times, the target and the floor are for one of this many units of work
    self_timed: bool = False  # the call returns the seconds that count


def timed(call: Callable[[], T]) -> tuple[T, float]:
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = call()
    return result, time.perf_counter() - start
