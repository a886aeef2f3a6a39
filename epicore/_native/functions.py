"""The functions that the kernels call, as LLVM's text. `src_pyx/tape/program.pxd` declares them.

The text holds register numbers alone, and so none of a user's names.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from epicore._kernels import core
from epicore._native.arithmetic import Code
from epicore._native.structure import (
    FORWARD,
    LOOP_LENGTH,
    OF_CONTROLS,
    OF_PARAMETERS,
    REVERSE,
    Item,
    Loop,
    Operation,
    Span,
    Structure,
)
from epicore._native.writer import Region, Writer

SECTIONS = {"parameters": OF_PARAMETERS, "controls": OF_CONTROLS}
SECTIONS |= {"forward": FORWARD, "reverse": REVERSE}
_RATES = ("ptr %r", "ptr %x", "ptr %slope", "double %offset", "ptr %dx", "ptr %flows")
_VJP = ("ptr %r", "ptr %x", "ptr %dx_bar", "ptr %flows_bar", "ptr %x_bar", "ptr %controls_bar")
# LLVM's time grows faster than a function's length, so a long one is cut into parts.
_LONGEST_PART = 400
_HELD = 7  # values that stay in the processor's registers over all lanes; more would spill
_UNSOUND = 0x7FF << 52  # the least bits of a double that is negative or not finite


class Request(NamedTuple):
    """A section by its name, or "rates", "rates along", "next state" or "vjp"."""

    name: str
    arithmetic: str
    counting: bool = False  # it also gives the flows' rates
    # The controls and parameters that differ between lanes, if the rest and the time do not.
    varied: frozenset[int] | None = None


class _Plan(NamedTuple):
    arguments: Sequence[str]
    items: list[Item]
    regions: Sequence[Region] = ()
    outputs: Collection[int] | None = None  # None for every register


def module_text(structure: Structure, requests: dict[str, Request]) -> str:
    """Each request as a function, under its key."""
    declarations: set[str] = set()
    texts = [
        text
        for key, each in requests.items()
        for text in _texts(structure, key, each, declarations)
    ]
    return "\n".join([*texts, *sorted(declarations)])


def _plan(structure: Structure, request: Request) -> _Plan:
    if request.name in SECTIONS:
        return _Plan(_RATES[:1], structure.section(SECTIONS[request.name]))
    n, one, spare = structure.variables, structure.one, structure.registers
    flows = structure.outputs - n
    if request.name == "vjp":
        items, count = structure.section(REVERSE), structure.controls
        spans = Span(spare, 1), Span(one), Span(structure.adjoints + n, 1)
        items += _like(items, structure, Loop("multiply", spans, count, accumulates=True))
        regions = [
            Region(1, n, "%x"),
            Region(structure.seeds, n, "%dx_bar"),
            Region(structure.seeds + n, flows, "%flows_bar"),
            Region(structure.adjoints, n, "%x_bar"),
            Region(spare, count, "%controls_bar"),
        ]
        return _Plan(_VJP, items, regions, _registers(regions[3:]))
    items = structure.section(FORWARD)
    results = [Region(structure.results, n, "%dx")]
    results += [Region(structure.results + n, flows, "%flows")] * request.counting
    if request.name == "rates":
        return _Plan(_RATES, items, [Region(1, n, "%x"), *results], _registers(results))
    # The state is worked out first, in the registers. So the next state may replace `x`.
    terms = [Span(1, 1), Span(one), Span(spare + 1, 1)]
    terms += [Span(spare), Span(spare + 1 + n, 1)] * (request.name == "rates along")
    state = _like(items, structure, Loop("multiply", tuple(terms), n))
    sources = [Region(spare + 1, n, "%x"), Region(spare + 1 + n, n, "%slope")]
    items = _where_needed(state, items) if request.name == "rates along" else state + items
    return _Plan(_RATES, items, sources + results, _registers(results))


def _registers(regions: Sequence[Region]) -> set[int]:
    return {register for r in regions for register in range(r.first, r.first + r.size)}


def _operations(items: Sequence[Item]) -> list[Operation] | None:
    """None if there is a loop among them."""
    operations = [item for item in items if isinstance(item, Operation)]
    return operations if len(operations) == len(items) else None


def _like(items: Sequence[Item], structure: Structure, loop: Loop) -> list[Item]:
    """As a loop among loops, and else written out."""
    return [loop] if loop.entries and _operations(items) is None else [*structure.unrolled(loop)]


def _where_needed(first: list[Item], items: list[Item]) -> list[Item]:
    """With each of the first just before its first reader, so that few values wait."""
    waiting = {each.target: each for each in _operations(first) or ()}
    if not waiting:
        return first + items
    result: list[Item] = []
    for item in _operations(items) or ():
        result += [*(waiting.pop(read) for read in item.operands if read in waiting), item]
    return result


def _pruned(plan: _Plan) -> list[Item]:
    if plan.outputs is None or (operations := _operations(plan.items)) is None:
        return plan.items
    needed, kept = set(plan.outputs), list[Item]()
    for operation in reversed(operations):
        if operation.target in needed:
            needed.update(operation.operands)
            kept.append(operation)
    return kept[::-1]


def _parts(items: Sequence[Item]) -> list[list[Item]]:
    parts: list[list[Item]] = [[]]
    length = 0
    for item in items:
        if length >= _LONGEST_PART:
            parts.append([])
            length = 0
        parts[-1].append(item)
        length += LOOP_LENGTH if isinstance(item, Loop) else item.work
    return parts


def _same_in_all_lanes(structure: Structure, varied: frozenset[int] | None) -> set[int]:
    same = set(structure.constant_registers)
    if varied is not None:
        same |= {0, *range(structure.first_control, structure.results)} - varied
    for section in (OF_PARAMETERS, OF_CONTROLS):
        for _, target, operands in _operations(structure.section(section)) or ():
            if same.issuperset(operands):
                same.add(target)
            else:
                same.discard(target)
    return same


def _texts(
    structure: Structure, name: str, request: Request, declarations: set[str]
) -> Iterator[str]:
    plan = _plan(structure, request)
    parts, arguments = _parts(_pruned(plan)), ", ".join(plan.arguments)
    kept = None if plan.outputs is None or _operations(plan.items) is None else set(plan.outputs)
    for index, part in reversed(list(enumerate(parts))):
        code = Code(declarations)
        result = _write(code, structure, request, plan, part, kept, len(parts) == 1)
        own = f"@{name}" if len(parts) == 1 else f"@{name}.{index}"
        yield _definition(own, arguments, code.lines, result)
        if kept is not None:
            kept.update(read for item in _operations(part) or () for read in item.operands)
    if len(parts) > 1:
        calls = [f"call i32 @{name}.{index}({arguments})" for index in range(len(parts))]
        yield _definition(f"@{name}", arguments, calls, "1")


def _definition(name: str, arguments: str, lines: Sequence[str], result: str) -> str:
    room = [f"%{each} = alloca [{core.LANES} x double]" for each in "abc"]
    body = "\n".join(["start:", *room, *lines, f"ret i32 {result}"])
    return f"define i32 {name}({arguments}) #0 {{\n{body}\n}}"


def _write(
    code: Code,
    structure: Structure,
    request: Request,
    plan: _Plan,
    items: Sequence[Item],
    kept: set[int] | None,
    whole: bool,
) -> str:
    """Returns the function's result: 0 if it has seen that the next state is sound, or else 1."""
    writer = Writer(code, structure, request.arithmetic, plan.regions)
    real, regions = writer.real, writer.regions
    if request.name == "rates along":
        writer.given[structure.registers] = real.spread("%offset")
    packs = writer.stride // real.width if request.arithmetic == "wide" else 1
    if packs > 1 and kept is not None and whole:
        items = _hoist(writer, structure, request, items, kept)
    checking = request.name == "next state" and kept is not None and whole and real.width > 1
    words = f"<{2 * real.width} x i32>"

    def body(index: int | str, highest: list[str]) -> list[str]:
        offset = code.add(f"mul nuw nsw i64 {index}, {real.width}") if index else 0
        writer.regions = [
            r if r.shared else r._replace(pointer=code.moved(r.pointer, offset)) for r in regions
        ]
        for item in items:
            if isinstance(item, Loop):
                writer.loop(item)
            else:
                writer.operation(item, kept)
        if not checking:
            return []
        # An unsigned maximum of the bits costs no arithmetic unit, and sees NaN too.
        states = (writer.read(structure.results + i)[0] for i in range(structure.variables))
        found, *others = (code.add(f"bitcast {real.kind} {x} to {words}") for x in states)
        for other in (*others, *highest):
            found = code.intrinsic("umax", words, found, other)
        return [found]

    highest = code.repeat(packs, body, ["zeroinitializer"] * checking, words)
    if not checking:
        return "1"
    bits = code.add(f"bitcast {words} {highest[0]} to <{real.width} x i64>")
    unsound = code.add(f"icmp uge <{real.width} x i64> {bits}, splat (i64 {_UNSOUND})")
    mask = code.add(f"bitcast {real.flags} {unsound} to i{real.width}")
    return code.add(f"zext i{real.width} {mask} to i32")


def _hoist(
    writer: Writer, structure: Structure, request: Request, items: Sequence[Item], kept: set[int]
) -> list[Item]:
    """Write what is the same in all lanes before the loop over them, and return the rest."""
    same, rest = _same_in_all_lanes(structure, request.varied), list[Item]()
    operations = _operations(items) or []
    uses = Counter(r for each in operations for r in each.operands if r in same)
    shared = [register for register, _ in uses.most_common() if register not in writer.units]
    for register in shared[:_HELD]:
        writer.read(register)
    writer.regions[:0] = [
        Region(register, 1, writer.address(register), True) for register in shared[_HELD:]
    ]
    for each in operations:
        if same.issuperset(each.operands) and each.target not in kept:
            writer.operation(each, ())
            same.add(each.target)
        else:
            same.discard(each.target)
            rest.append(each)
    return rest
