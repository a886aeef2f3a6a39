"""Read a tape's instructions back, as operations on single registers and as loops."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from epicore._kernels import core

if TYPE_CHECKING:
    from epicore._kernels.core import Tape

OF_PARAMETERS, OF_CONTROLS, FORWARD, REVERSE = range(4)
# A section of up to so many operations, in rows of up to so many entries, has its loops written out
# and so stays in registers.
_MOST_UNROLLED, _LONGEST_UNROLLED_ROW = 256, 8
LOOP_LENGTH = 20
_LOOP_FIELDS, _SPAN_FIELDS = 8, 4


class Operation(NamedTuple):
    """A "multiply" is a sum of products, whose operands come in pairs."""

    kind: str
    target: int
    operands: tuple[int, ...]

    @property
    def work(self) -> int:
        return len(self.operands) // 2


class Span(NamedTuple):
    """An array's first register, and its strides."""

    first: int
    step: int = 0  # by entry
    repeat: int = 0
    outer: tuple[int, ...] = ()

    @property
    def stands_still(self) -> bool:
        return not (self.step or self.repeat or any(self.outer))


class Loop(NamedTuple):
    """As `src_pyx/tape/program.pxd` describes it, with the rows as the last of the outer sizes."""

    kind: str
    spans: tuple[Span, ...]  # the target's, and then the operands'
    entries: int
    packed: bool = True
    accumulates: bool = False
    repeats: int = 1
    outer: tuple[int, ...] = ()

    @property
    def work(self) -> int:
        return len(self.spans) // 2 * self.entries * self.repeats * math.prod(self.outer)


Item: TypeAlias = Operation | Loop


class Structure(NamedTuple):
    """All that machine code depends on. Constants but 1 and -1 stay in their registers."""

    variables: int
    controls: int
    params: int
    outputs: int
    registers: int
    constants: int
    one: int
    minus_one: int
    code: bytes
    loops: bytes

    @staticmethod
    def of(tape: "Tape") -> "Structure":
        sizes, first, constants, code, loops = tape.contents()
        one, minus_one = (first + constants.tolist().index(unit) for unit in (1.0, -1.0))
        return Structure(*sizes, len(constants), one, minus_one, code.tobytes(), loops.tobytes())

    @property
    def length(self) -> int:
        """In instructions, of which a loop takes as long to compile as LOOP_LENGTH."""
        kinds = np.frombuffer(self.code, np.intc)[::4]
        return len(kinds) + (LOOP_LENGTH - 1) * int((kinds == core.OPERATIONS.index("loop")).sum())

    @property
    def first_control(self) -> int:
        return 1 + self.variables

    @property
    def first_param(self) -> int:
        return self.first_control + self.controls

    @property
    def results(self) -> int:
        return self.first_param + self.params

    @property
    def seeds(self) -> int:
        return self.results + self.outputs

    @property
    def adjoints(self) -> int:
        return self.seeds + self.outputs

    @property
    def constant_registers(self) -> range:
        first = self.adjoints + self.variables + self.controls
        return range(first, first + self.constants)

    def section(self, wanted: int) -> list[Item]:
        items = list(self._items(wanted))
        row = max((item.entries for item in items if isinstance(item, Loop)), default=0)
        if row > _LONGEST_UNROLLED_ROW or sum(item.work for item in items) > _MOST_UNROLLED:
            return items
        return [each for item in items for each in self.unrolled(item)]

    def unrolled(self, item: Item) -> Iterator[Operation]:
        if isinstance(item, Operation):
            yield item
            return
        for *outer, entry in product(*map(range, (*item.outer, item.entries))):
            target, *firsts = (
                span.first + entry * span.step + _offset(outer, span.outer) for span in item.spans
            )
            operands = [target, self.one] if item.accumulates else []
            for at, k in product(range(0, len(firsts), 2), range(item.repeats)):
                operands += (firsts[j] + k * item.spans[1 + j].repeat for j in (at, at + 1))
            yield Operation(item.kind, target, tuple(operands))

    def _items(self, wanted: int) -> Iterator[Item]:
        rows = np.frombuffer(self.code, np.intc).reshape(-1, 4)
        ends = [-1, *np.flatnonzero(rows[:, 0] == core.OPERATIONS.index("end")).tolist()]
        code = rows[ends[wanted] + 1 : ends[wanted + 1] + 1].tolist()
        loops, at = np.frombuffer(self.loops, np.intp).tolist(), 0
        while (kind := core.OPERATIONS[code[at][0]]) != "end":
            target, *operands = code[at][1:]
            at += 1
            while core.OPERATIONS[code[at][0]] == "plus":
                operands += code[at][2:]
                at += 1
            yield _loop(loops, target) if kind == "loop" else Operation(kind, target, (*operands,))


def _offset(index: Sequence[int], strides: Sequence[int]) -> int:
    return sum(i * stride for i, stride in zip(index, strides, strict=False))


def _loop(code: list[int], at: int) -> Loop:
    kind, accumulates, packed, terms, dims, rows, entries, repeats = code[at : at + _LOOP_FIELDS]
    at += _LOOP_FIELDS
    outer, spans = (*reversed(code[at : at + dims]), rows), []
    for j in range(1 + 2 * terms):
        start = at + dims + j * (_SPAN_FIELDS + dims)
        first, row, step, repeat, *strides = code[start : start + _SPAN_FIELDS + dims]
        spans.append(Span(first, step, repeat, (*reversed(strides), row)))
    flags = bool(packed), bool(accumulates)
    return Loop(core.OPERATIONS[kind], tuple(spans), entries, *flags, repeats, outer)
