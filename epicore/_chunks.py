"""Share members among threads, or among the workers of an executor."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from epicore._checks import Array, brief, whole
from epicore._errors import InputError
from epicore._kernels import core
from epicore._stepping import reporter

Outputs = Sequence[NDArray[Any]]

_IN_FLIGHT = 32  # chunks at an executor at once
_REMOTE_CHUNKS = 128
_LARGEST_CHUNK = 2**21  # numbers in a chunk's results


class Work(Protocol):
    """A picklable job, whose members do not depend on one another."""

    def allocate(self, count: int) -> Outputs: ...

    def fill(
        self, values: Array, outputs: Outputs, callback: Callable[[int], object] | None
    ) -> None: ...


class _Stopped(Exception):
    """Ends a thread's kernel call once the caller has failed or been interrupted."""


def run_members(work: Work, values: Array, threads: Any, executor: Any, progress: Any) -> Outputs:
    threads = whole(threads, "threads", 1, 1024)
    report = reporter(progress, len(values))
    if executor is not None and threads > 1:
        raise InputError("give threads or executor, not both: an executor has its own workers")
    outputs = work.allocate(len(values))
    if executor is not None:
        _on_executor(work, values, outputs, _as_executor(executor), report)
    elif threads > 1 and len(values) > core.LANES:
        _on_threads(work, values, outputs, threads, report)
    else:
        work.fill(values, outputs, report)
    if report is not None:
        report(len(values))
    return outputs


def _slices(count: int, size: int) -> list[slice]:
    batch = core.LARGEST_BATCH if size > core.LARGEST_BATCH else core.LANES
    size = -(-max(size, 1) // batch) * batch
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _on_threads(
    work: Work,
    values: Array,
    outputs: Outputs,
    threads: int,
    report: Callable[[int], object] | None,
) -> None:
    from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

    chunks = _slices(len(values), len(values) // (4 * threads))
    done = [0] * len(chunks)
    stop = threading.Event()

    def fill(index: int, chunk: slice) -> None:
        def callback(members: int) -> None:
            done[index] = members
            if stop.is_set():
                raise _Stopped

        callback(0)
        work.fill(values[chunk], [output[chunk] for output in outputs], callback)
        done[index] = chunk.stop - chunk.start

    with ThreadPoolExecutor(threads) as pool:
        try:
            pending = {pool.submit(fill, *numbered) for numbered in enumerate(chunks)}
            while pending:
                finished, pending = wait(pending, 0.05, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if report is not None and pending:
                    report(sum(done))
        finally:
            stop.set()


def _as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        # A Dask Client. Were the tasks pure, two calls with equal chunks would share their futures.
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {brief(executor)}"
        )
    return executor


def compute_chunk(work: Work, values: Array) -> Outputs:
    outputs = work.allocate(len(values))
    work.fill(np.ascontiguousarray(values), outputs, None)
    return outputs


def _on_executor(
    work: Work,
    values: Array,
    outputs: Outputs,
    executor: Any,
    report: Callable[[int], object] | None,
) -> None:
    from concurrent.futures import FIRST_COMPLETED, wait

    per_member = sum(output[0].size for output in outputs)
    waiting = _slices(len(values), min(len(values) // _REMOTE_CHUNKS, _LARGEST_CHUNK // per_member))
    waiting.reverse()
    flying: dict[Any, slice] = {}
    done = 0
    try:
        while waiting or flying:
            while waiting and len(flying) < _IN_FLIGHT:
                chunk = waiting.pop()
                flying[executor.submit(compute_chunk, work, values[chunk])] = chunk
            for future in wait(flying, 0.2, FIRST_COMPLETED).done:
                chunk = flying.pop(future)
                for output, part in zip(outputs, future.result(), strict=True):
                    output[chunk] = part
                done += chunk.stop - chunk.start
                if report is not None:
                    report(done)
    finally:
        for future in flying:
            future.cancel()
