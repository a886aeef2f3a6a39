"""Labels are text inside. Those that were given as numbers go out as numbers again."""

from collections.abc import Sequence


class Numbered(tuple[str, ...]):
    """The labels of an axis that was given as a count, or as numbers."""

    __slots__ = ()


def as_given(labels: Sequence[str]) -> tuple[str | float, ...]:
    if not isinstance(labels, Numbered):
        return tuple(labels)
    return tuple(int(each) if each.lstrip("-").isdigit() else float(each) for each in labels)
