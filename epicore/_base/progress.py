"""Tell a caller how far a long call has come."""

from collections.abc import Callable
from typing import Any, TypeAlias

from epicore._base.checks import brief
from epicore._base.errors import InputError

# Told the work done and the work in all, every hundredth of a second or so and at the end.
Progress: TypeAlias = Callable[[int, int], object]
# Told the work done. What it raises stops a kernel's loop.
Callback: TypeAlias = Callable[[int], object]


def reporter(progress: Any, total: int) -> Callback | None:
    if progress is None:
        return None
    if not callable(progress):
        raise InputError(f"progress must be a function of (done, total), not {brief(progress)}")
    return lambda done: progress(done, total)


def repeating(report: Callback, done: int) -> Callback:
    """A callback that keeps a caller in touch while the count of work done stands still."""
    return lambda _: report(done)
