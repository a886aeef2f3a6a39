"""Set what a paper prints beside what we compute, and judge the two."""

import math
from collections.abc import Sequence
from typing import NamedTuple

AGREES, DIFFERS, UNKNOWN = VERDICTS = ("agrees", "differs", "cannot be recomputed")

# The papers round to about three digits, and step their runs by other methods than ours.
TOLERANCE = 0.02
# For a formula, or arithmetic on printed numbers, which leave no such room.
EXACT = 1e-4


class Value(NamedTuple):
    """`published` is a number, an open range or a word; None for a value that only explains."""

    name: str
    published: float | tuple[float, float] | str | None
    ours: float | str
    tolerance: float = TOLERANCE

    @property
    def gap(self) -> float | None:
        """As a share of the published number."""
        if isinstance(self.ours, str) or not isinstance(self.published, int | float):
            return None
        if self.published == 0:
            return 0.0 if self.ours == 0 else math.inf
        return float(abs(self.ours / self.published - 1))

    @property
    def agrees(self) -> bool | None:
        if self.published is None:
            return None
        if (gap := self.gap) is not None:
            return gap <= self.tolerance
        if isinstance(self.published, tuple):
            return self.published[0] < float(self.ours) < self.published[1]
        return self.published == self.ours


def aside(name: str, ours: float | str) -> Value:
    return Value(name, None, ours)


class Finding(NamedTuple):
    """One claim of a paper. `missing` names the inputs that it rests on and does not give."""

    key: str
    claim: str
    values: Sequence[Value]
    note: str = ""
    missing: str = ""

    @property
    def verdict(self) -> str:
        if self.missing:
            return UNKNOWN
        return DIFFERS if any(value.agrees is False for value in self.values) else AGREES

    @property
    def reason(self) -> str:
        if self.missing:
            return f"The paper does not give {self.missing}."
        judged = [value for value in self.values if value.agrees is not None]
        apart = [value for value in judged if not value.agrees]
        deciding = apart or judged
        subject = f"{len(deciding)} of {len(judged)} values" if len(judged) > 1 else "The value"
        verb = ("differ", "differs") if apart else ("match", "matches")
        words = f"{subject} {verb[len(deciding) == 1]}"
        gaps = [gap for value in deciding if (gap := value.gap) is not None and gap < math.inf]
        if not gaps:
            return f"{words}."
        return f"{words}; the {'largest ' * (len(gaps) > 1)}gap is {percent(max(gaps))}."


def percent(share: float) -> str:
    if share < 1e-5:
        return "<0.001%"
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"
