"""Write operations and loops as the body of a function, on registers in memory."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from epicore._kernels import core
from epicore._native.arithmetic import Code, Real, Tangent, Value
from epicore._native.structure import Loop, Operation, Span, Structure

# Values that a loop works on at once: several sums, so that none waits for its last addition.
_STRIP, _STRIP_OF_SUMS = 2, 8


class Region(NamedTuple):
    """Registers that lie at another pointer than the rest."""

    first: int
    size: int
    pointer: str
    shared: bool = False  # one vector serves all lanes


class Writer:
    def __init__(
        self, code: Code, structure: Structure, arithmetic: str, regions: Sequence[Region]
    ) -> None:
        self.code, self.regions = code, [*regions, Region(0, structure.registers, "%r")]
        self.stride = core.WIDTHS[arithmetic]  # in doubles, from one register to the next
        width = min(self.stride, core.LANES)
        self.real = Tangent(code) if arithmetic == "tangent" else Real(code, width)
        self.units = {structure.one: 1, structure.minus_one: -1}
        self.known: dict[int, Value] = {}
        self.given: dict[int, Value] = {}  # which are in no register

    def address(self, register: int) -> str:
        first, _, pointer, _ = next(r for r in self.regions if 0 <= register - r.first < r.size)
        return self.code.moved(pointer, (register - first) * self.stride)

    def read(self, register: int) -> Value:
        if register not in self.known:
            self.known[register] = self.given.get(register) or self.real.load(
                self.address(register)
            )
        return self.known[register]

    def operation(self, operation: Operation, kept: Container[int] | None) -> None:
        """It is stored if it is `kept`, or if that is None."""
        kind, target, operands = operation
        value: Value | None = None
        if kind == "multiply":
            for a, b in zip(operands[::2], operands[1::2], strict=True):
                a, b = (b, a) if a in self.units else (a, b)
                factors = self.read(a), self.units.get(b) or self.read(b)
                value = self.real.add_product(value, *factors)
        else:
            value = self.real.apply(kind, *map(self.read, operands))
        assert value is not None
        self.known[target] = value
        if kept is None or target in kept:
            self.real.store(value, self.address(target))

    def loop(self, loop: Loop) -> None:
        still = [span.first for span in loop.spans[1:] if span.stands_still]
        self.known = {register: self.read(register) for register in still}
        pointers = ["" if s.first in self.given else self.address(s.first) for s in loop.spans]
        self._outer(loop, pointers, 0)
        self.known = {}

    def _moved(self, pointers: Sequence[str], index: int | str, by: Sequence[int]) -> list[str]:
        def offset(registers: int) -> int | str:
            if isinstance(index, int) or not registers:
                return index * registers * self.stride if registers else 0
            return self.code.add(f"mul nuw nsw i64 {index}, {registers * self.stride}")

        return [self.code.moved(p, offset(each)) for p, each in zip(pointers, by, strict=True)]

    def _outer(self, loop: Loop, pointers: list[str], depth: int) -> None:
        def body(index: int | str, _: list[str]) -> list[str]:
            strides = [span.outer[depth] for span in loop.spans]
            self._outer(loop, self._moved(pointers, index, strides), depth + 1)
            return []

        if depth < len(loop.outer):
            self.code.repeat(loop.outer[depth], body)
            return
        done = 0
        if loop.packed and self.stride == 1:  # one member's groups fill the vector registers
            done = loop.entries - loop.entries % core.LANES
            self._strips(loop, pointers, done // core.LANES, Real(self.code, core.LANES))
        rest = self._moved(pointers, done, [span.step for span in loop.spans])
        self._strips(loop, rest, loop.entries - done, self.real)

    def _strips(self, loop: Loop, pointers: list[str], count: int, real: Real) -> None:
        """So many values, each of which is one entry or a vector of them."""
        size = _STRIP_OF_SUMS if loop.repeats > 1 else _STRIP if loop.packed else 1
        size = max(count, 1) if loop.packed and count <= 2 * _STRIP else size
        entries = real.width if self.stride == 1 else 1
        steps = [span.step * entries for span in loop.spans]

        def strip(index: int | str, values: int = size) -> list[str]:
            first = self._moved(pointers, index, [size * step for step in steps])
            self._strip(loop, [self._moved(first, i, steps) for i in range(values)], real)
            return []

        self.code.repeat(count // size, lambda index, _: strip(index))
        if count % size:
            strip(count // size, count % size)

    def _operand(self, span: Span, pointer: str, real: Real) -> Value:
        if span.step:
            return real.load(pointer)
        value = self.read(span.first) if span.stands_still else self.real.load(pointer)
        return value if real is self.real else real.spread(value[0])

    def _strip(self, loop: Loop, entries: list[list[str]], real: Real) -> None:
        """`entries` has, for each value, the pointer of each span."""
        totals: list[Value | None]
        if loop.kind == "multiply":
            totals = [real.load(own[0]) if loop.accumulates else None for own in entries]
            for at in range(1, len(loop.spans), 2):
                pairs = [own[at : at + 2] for own in entries]
                totals = self._term(loop.spans[at : at + 2], loop.repeats, pairs, totals, real)
        else:
            totals = [
                real.apply(loop.kind, *(self._operand(loop.spans[j], own[j], real) for j in (1, 2)))
                for own in entries
            ]
        for total, own in zip(totals, entries, strict=True):
            assert total is not None
            real.store(total, own[0])

    def _term(
        self,
        spans: Sequence[Span],
        repeats: int,
        pairs: list[list[str]],
        totals: list[Value | None],
        real: Real,
    ) -> list[Value | None]:
        units = [self.units.get(span.first) if span.stands_still else None for span in spans]
        a, b = (1, 0) if units[0] else (0, 1)

        def add(index: int | str, totals: Sequence[Value | None]) -> list[Value]:
            results = []
            for total, pair in zip(totals, pairs, strict=True):
                at = self._moved(pair, index, [span.repeat for span in spans])
                second = units[b] or self._operand(spans[b], at[b], real)
                results.append(
                    real.add_product(total, self._operand(spans[a], at[a], real), second)
                )
            return results

        if repeats == 1:
            return [*add(0, totals)]
        parts = 2 if isinstance(real, Tangent) else 1

        def grouped(names: list[str]) -> list[Value | None]:
            return [tuple(names[i : i + parts]) for i in range(0, len(names), parts)]

        zero = (real.number("-0.0"),) * parts
        return grouped(
            self.code.repeat(
                repeats,
                lambda index, names: [n for value in add(index, grouped(names)) for n in value],
                [name for total in totals for name in total or zero],
                real.kind,
            )
        )
