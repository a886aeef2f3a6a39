"""Share members among threads, or among the workers of an executor."""

import threading
from collections.abc import Callable
from contextlib import closing
from typing import Any

from epicore._base.checks import Array, whole
from epicore._base.errors import InputError
from epicore._base.progress import Callback, reporter
from epicore._kernels import core
from epicore._simulation.members import Outputs, Work

_LARGEST_CHUNK = 2**21  # numbers in a chunk's values and results


class _Stopped(Exception):
    """Ends a thread's kernel call once the caller has failed or been interrupted."""


def run_members(work: Work, values: Array, threads: Any, executor: Any, progress: Any) -> Outputs:
    threads = whole(threads, "threads", 1, 1024)
    report = reporter(progress, len(values))
    if executor is not None and threads > 1:
        raise InputError("give threads or executor, not both: an executor has its own workers")
    outputs = work.allocate(len(values))
    if executor is not None:
        _on_executor(work, values, outputs, executor, report)
    elif threads > 1 and len(values) > core.LANES:
        _on_threads(work, values, outputs, threads, report)
    else:
        work.fill(values, outputs, report)
    if report is not None:
        report(len(values))
    return outputs


def _slices(count: int, size_for: Callable[[int], int]) -> list[slice]:
    """Whole batches of lanes, near the size that suits the members left."""
    slices, first = [], 0
    while first < count:
        size = max(size_for(count - first), 1)
        batch = core.LARGEST_BATCH if size > 4 * core.LARGEST_BATCH else core.LANES
        slices.append(slice(first, min(first + -(-size // batch) * batch, count)))
        first = slices[-1].stop
    return slices


def _on_threads(
    work: Work,
    values: Array,
    outputs: Outputs,
    threads: int,
    report: Callback | None,
) -> None:
    from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

    # Chunks shrink, so that threads of unequal speed finish together.
    chunks = _slices(len(values), lambda left: max(left, len(values) // 16) // (2 * threads))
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

    # A function of its own, so that no interrupt skips the `finally`: see `Remote.close`.
    def share(pool: ThreadPoolExecutor) -> None:
        pending = {pool.submit(fill, *numbered) for numbered in enumerate(chunks)}
        while pending:
            finished, pending = wait(pending, 0.05, FIRST_EXCEPTION)
            for future in finished:
                future.result()
            if report is not None and pending:
                report(sum(done))

    with ThreadPoolExecutor(threads) as pool:
        try:
            share(pool)
        finally:
            stop.set()


def _on_executor(
    work: Work,
    values: Array,
    outputs: Outputs,
    executor: Any,
    report: Callback | None,
) -> None:
    from epicore._simulation.remote import Remote

    remote = Remote(executor, work)
    per_member = values[0].size + sum(output[0].size for output in outputs)
    size = min(len(values) // (4 * remote.capacity), _LARGEST_CHUNK // per_member)
    chunks = _slices(len(values), lambda _: size)
    done = 0
    with closing(remote):
        for chunk, parts in remote.results(values, chunks):
            for output, part in zip(outputs, parts, strict=True):
                output[chunk] = part
            done += chunk.stop - chunk.start
            if report is not None and done < len(values):
                report(done)
