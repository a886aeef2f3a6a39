"""For each channel, the instructions that its event makes stale. See `stochastic/network.pxi`."""

from collections.abc import Iterable, Iterator, Sequence
from heapq import heappop, heappush
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from epicore._kernels import core
from epicore._model.dynamics import Dynamics
from epicore._model.kernels import Kernels
from epicore._native.structure import FORWARD, OF_CONTROLS, OF_PARAMETERS, Operation, Structure
from epicore._stochastic.channels import Channels, channels_of

if TYPE_CHECKING:
    from epicore._kernels.stochastic import Network as KernelNetwork

_CODES = {name: code for code, name in enumerate(core.OPERATIONS)}
_END = _CODES["end"], 0, 0, 0
_LONGEST_SUM, _BRANCHES = 8, 4  # a longer sum becomes a tree, so that one term is quick to change
_MOST_VISITS = 4 * 10**5  # after which the remaining events update every rate
_NATIVE_SPEED = 6  # over the interpreter's, which the short updates use


class Network(NamedTuple):
    channels: Channels
    is_read: NDArray[np.bool_]  # by state and then the outside: whether its count affects a flow
    kernel: "KernelNetwork"


_made: WeakKeyDictionary[Kernels, Network] = WeakKeyDictionary()


def network_of(dynamics: Dynamics) -> Network:
    if (found := _made.get(dynamics.kernels)) is None:
        found = _made[dynamics.kernels] = _lay_out(dynamics)
    return found


def _lay_out(dynamics: Dynamics) -> Network:
    from epicore._kernels.stochastic import Network as KernelNetwork

    channels = channels_of(dynamics.description)
    structure, n = Structure.of(channels.tape), len(dynamics.start)
    of_parameters, of_controls, forward = (
        [each for item in structure.section(section) for each in structure.unrolled(item)]
        for section in (OF_PARAMETERS, OF_CONTROLS, FORWARD)
    )
    forward, registers = _with_short_sums(forward, structure)
    sections = (row for each in (of_parameters, of_controls, forward, []) for row in _rows(each))
    sizes, _, constants, _, loops = channels.tape.contents()
    tape = core.Tape(*sizes[:4], registers, constants, np.array([*sections], np.intc), loops[:0])
    dynamics.kernels.for_formulas(tape)
    updates = _Updates(forward, structure, len(channels.names), tape.library is not None)
    ends = zip(channels.sources.tolist(), channels.targets.tolist(), strict=True)
    table = np.array([(*pair, *updates.after(*pair)) for pair in ends], np.intc)
    is_read = np.array([1 + i in updates.readers for i in range(n)] + [False])
    is_read[channels.sources[channels.sources < n]] = True
    code, dependents = (np.array(each, np.intc) for each in (updates.code, updates.dependents))
    flows = dynamics.description.count("flow")
    parts = table, code, dependents, channels.shares, is_read.view(np.uint8)
    return Network(channels, is_read, KernelNetwork(tape, flows, *parts))


def _rows(operations: Iterable[Operation]) -> Iterator[tuple[int, int, int, int]]:
    for kind, target, operands in operations:
        for at in range(0, len(operands), 2):
            yield _CODES["plus" if at else kind], target, operands[at], operands[at + 1]
    yield _END


def _with_short_sums(
    operations: Sequence[Operation], structure: Structure
) -> tuple[list[Operation], int]:
    """And the number of registers."""
    result, registers = [], structure.registers
    for each in operations:
        while each.work > _LONGEST_SUM:
            firsts = range(0, len(each.operands), 2 * _BRANCHES)
            parts = [
                Operation("multiply", registers + i, each.operands[at : at + 2 * _BRANCHES])
                for i, at in enumerate(firsts)
            ]
            registers += len(parts)
            result += parts
            each = each._replace(
                operands=tuple(r for p in parts for r in (p.target, structure.one))
            )
        result.append(each)
    return result, registers


class _Updates:
    def __init__(
        self, operations: Sequence[Operation], structure: Structure, count: int, native: bool
    ) -> None:
        self._operations, self._states = operations, structure.variables
        self._units = {structure.one: 1, structure.minus_one: -1}
        self._rates = range(structure.results, structure.results + count)
        work = sum(each.work for each in operations)
        self._whole = work / (_NATIVE_SPEED if native else 1) + count  # the cost of updating all
        self._visits_left = _MOST_VISITS
        self._found: dict[tuple[int, int], tuple[int, int, int]] = {}
        self.code, self.dependents = [_END], [0]
        self.readers: dict[int, list[int]] = {}
        for index, each in enumerate(operations):
            for register in set(each.operands):
                self.readers.setdefault(register, []).append(index)

    def after(self, source: int, target: int) -> tuple[int, int, int]:
        """Where the update's code starts, or -1 for all; and its place among the dependents."""
        if (source, target) not in self._found:
            stale, found = self._stale(source, target), (-1, 0, 0)
            if stale is not None:
                rates = sorted(
                    self._rates.index(o.target) for o in stale if o.target in self._rates
                )
                found = len(self.code), len(self.dependents), len(rates)
                self.code += _rows(stale)
                self.dependents += rates
            self._found[source, target] = found
        return self._found[source, target]

    def _stale(self, source: int, target: int) -> list[Operation] | None:
        """In order; or None if it is as quick to update everything."""
        ends = (source, -1), (target, 1)
        # By register: its exact change, where that is the same in every state.
        changes: dict[int, int | None] = {1 + i: by for i, by in ends if i < self._states}
        waiting = sorted(
            {index for register in changes for index in self.readers.get(register, ())}
        )
        seen, stale, cost = set(waiting), [], 0
        while waiting:
            each = self._operations[heappop(waiting)]
            if (change := self._change(each, changes)) == 0:  # as a transfer leaves N = S + I + R
                continue
            changes[each.target] = change
            stale.append(each)
            cost += each.work + 2 * (each.target in self._rates)
            self._visits_left -= 1
            if cost >= self._whole or self._visits_left < 0:
                return None
            for index in self.readers.get(each.target, ()):
                if index not in seen:
                    seen.add(index)
                    heappush(waiting, index)
        return stale

    def _change(self, operation: Operation, changes: dict[int, int | None]) -> int | None:
        kind, _, operands = operation
        total = 0
        for a, b in zip(operands[::2], operands[1::2], strict=True):
            a, b = (b, a) if b in changes else (a, b)
            if a in changes:
                if kind != "multiply" or b not in self._units or (change := changes[a]) is None:
                    return None
                total += change * self._units[b]
        return total
