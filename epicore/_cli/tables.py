"""Results as text for people."""

import textwrap
from typing import NamedTuple

_WIDTH = 100


class Worded(NamedTuple):
    """A number that is already text, such as a percentage, and still goes right."""

    text: str

    def __str__(self) -> str:
        return self.text


def paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
