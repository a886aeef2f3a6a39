"""Hand chunks of members to an executor, and check who computed them."""

import hashlib
import os
import pickle
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from epicore._base.checks import Array, brief
from epicore._base.errors import EpicoreError, EpicoreWarning, InputError, warn
from epicore._base.version import __version__
from epicore._kernels import VARIANT
from epicore._model.model import dynamics_of
from epicore._model.own import Equations
from epicore._simulation.ivp import make_ivp
from epicore._simulation.members import Outputs, Work

_LEAST_IN_FLIGHT = 16  # enough of a queue for an adaptive cluster to grow on


class Remote:
    """One job at a `concurrent.futures` executor or a Dask Client."""

    def __init__(self, executor: Any, work: Work) -> None:
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise InputError(
                "executor must be a concurrent.futures executor or a Dask Client, "
                f"not {brief(executor)}"
            )
        self._submit = executor.submit
        if hasattr(executor, "get_executor"):
            if executor.status in ("closing", "closed") or executor.asynchronous:
                raise InputError("executor: a Dask Client must be open, and not asynchronous")
            # The client's own futures wait for a lost result to be computed again. Were the tasks
            # pure, equal chunks would share a future, and cancelling one would cancel the other.
            self._submit = partial(executor.submit, pure=False)
            workers = sum(executor.nthreads().values())
        else:
            workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        self.capacity: int = max(_LEAST_IN_FLIGHT, 2 * workers)
        # Sent with each chunk, since Dask cannot recover scattered data from a lost worker.
        self._job = pickle.dumps(work, pickle.HIGHEST_PROTOCOL)
        self._seen = {arithmetic()}
        self._flying: dict[int, Any] = {}

    def results(self, values: Array, chunks: Sequence[slice]) -> Iterator[tuple[slice, Outputs]]:
        """As they finish, with at most `capacity` out at once."""
        waiting, flying = enumerate(chunks), self._flying
        finished: SimpleQueue[int] = SimpleQueue()
        while True:
            for index, chunk in islice(waiting, self.capacity - len(flying)):
                flying[index] = self._submit(compute_chunk, __version__, self._job, values[chunk])
                flying[index].add_done_callback(lambda _, index=index: finished.put(index))
            if not flying:
                return
            try:
                index = finished.get(timeout=0.2)  # on Windows, an endless wait hides Ctrl-C
            except Empty:
                continue
            theirs, outputs = flying[index].result()
            del flying[index]
            self._check(theirs)
            yield chunks[index], outputs

    def close(self) -> None:
        """Cancel the chunks that are out.

        The caller does this, since an interrupt at a `while` loop's jump can skip a `finally` in
        the loop's own function (CPython issues 108214 and 130279).
        """
        for future in self._flying.values():
            with suppress(Exception):  # a dead executor must not hide the first error
                future.cancel()

    def _check(self, theirs: tuple[str, str]) -> None:
        if theirs in self._seen:
            return
        self._seen.add(theirs)
        if theirs[0] == VARIANT:
            cause = "has another maths library or build of epicore"
            remedy = "run the same system and build on every machine"
        else:
            cause = f"runs the {theirs[0]} kernels, and this process the {VARIANT} ones"
            remedy = "set EPICORE_VARIANT to the lowest of them, here and on every worker"
        warn(
            f"a worker {cause}, so its results may differ from local ones by rounding, or for "
            f"a solve within its tolerance; for equal bits, {remedy}",
            EpicoreWarning,
        )


@lru_cache(maxsize=1)
def arithmetic() -> tuple[str, str]:
    """The kernels' variant, and a digest of runs that show how they and the maths library round."""
    terms = ("exp(-t)", "log(1 + t)", "(1 + t)**0.3", "sin(t)", "cos(t)", "tanh(t)")
    equations = {f"x{index}": term for index, term in enumerate(terms)}
    probe = Equations(dict.fromkeys(equations, 0), equations=equations)
    x, ivp = np.empty((1, 257, len(terms))), make_ivp(probe, 7, 256, None).for_kernel()
    dynamics_of(probe).kernels.counting.simulate(ivp, np.empty((1, 1, 0)), 1, x)
    rates = dynamics_of(probe).linearise(x[0, 0], np.empty(0), np.arange(512) / 73, slopes=False)
    return VARIANT, hashlib.sha256(rates.tobytes() + x.tobytes()).hexdigest()


# Opening a job compiles its formulas, which a worker need not repeat for each chunk.
_open_job = lru_cache(maxsize=2)(pickle.loads)


def compute_chunk(version: str, job: bytes, values: Array) -> tuple[tuple[str, str], Outputs]:
    """What a worker runs. Its name and arguments stay, so that any release can refuse another."""
    if version != __version__:
        raise EpicoreError(
            f"a worker has epicore {__version__}, but the caller has {version}: "
            "install the same release on both"
        )
    work: Work = _open_job(job)
    outputs = work.allocate(len(values))
    work.fill(np.require(values, requirements=["C", "A"]), outputs, None)
    return arithmetic(), outputs


compute_chunk.__module__ = "epicore._remote"  # its name in pickles, which `compat` keeps
