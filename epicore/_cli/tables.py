"""Results as text for people."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

_WIDTH = 100


class Worded(NamedTuple):
    """A number that is already text, such as a percentage, and still goes right."""

    text: str

    def __str__(self) -> str:
        return self.text


def cell(value: Any) -> str:
    """Numbers to six digits, truth as yes or no, and a dash for what does not exist."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return "-" if math.isnan(value) else f"{value + 0.0:.6g}"
    return "-" if value is None else str(value)


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Columns of text go left and the others right. Without rows it is empty."""
    rows = list(rows)
    if not rows:
        return ""
    sides = [
        "left" if all(isinstance(value, str) for value in column) else "right"
        for column in zip(*rows, strict=True)
    ]
    cells = [[cell(value) for value in row] for row in rows]
    return str(tabulate(cells, headers, colalign=sides, disable_numparse=True))


def paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
