"""How far each kernel is from the time that its arithmetic alone would take.

Operations are counted in the peers' equations, once constants are folded and repeats shared. The
limit lets every addition ride on a multiplication and divisions overlap both, at the rates that
peak.c measures here. It charges nothing for loads, stores or waiting on an earlier result, and one
run is a single chain of such waits: only lanes can come near it.
"""

import ctypes
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import casadi as ca

import epicore as ec
from bench import cases
from bench.equations import Plain
from bench.harness import Options, Timing, timed
from bench.native import load_compiled
from bench.peers.symbolic import reverse_function, step_function, symbols

WIDTH = {"baseline": 2, "avx2": 4, "avx512": 8}[ec.variant]


class Operations(NamedTuple):
    additions: int
    multiplications: int
    divisions: int

    def __str__(self) -> str:
        return "{} add, {} mul, {} div".format(*self)


class Peak(NamedTuple):
    """Seconds for one operation on one double."""

    multiply_add: float
    divide: float

    def seconds(self, count: Operations) -> float:
        fused = max(count.additions, count.multiplications)
        return max(fused * self.multiply_add, count.divisions * self.divide)


def entries(options: Options) -> Iterator[Timing]:
    scalar, vector = (measure_peak(width, options.size(100, 1)) for width in (1, WIDTH))
    members = cases.ensemble_size(options)
    for problem in cases.problems(options):
        model, plain, u = problem.model, Plain(problem), cases.probe_controls(problem)
        forward, both_ways = count_forward(plain), count_gradient(plain)
        run = partial(ec.simulate, model, **cases.grid(problem))
        for title, call, copies, count, peak in (
            ("ensemble", cases.ensemble(problem, members).call, members, forward, vector),
            ("one run", run, 1, forward, scalar),
            ("cost and gradient", partial(problem.cost_and_gradient, u), 1, both_ways, scalar),
        ):
            floor, work = peak.seconds(count), copies * problem.steps
            yield Timing(f"{title}, a step ({count})", model.name, call, floor=floor, per=work)


def measure_peak(width: int, tries: int) -> Peak:
    source = Path(__file__).with_name("peak.c").read_text()
    flags = f"-DWIDTH={width}", "-fno-tree-vectorize", "-fno-tree-slp-vectorize"
    library = load_compiled(source, ctypes.CDLL, *flags)
    arguments = ctypes.c_long(50_000), ctypes.c_double(0.7), (ctypes.c_double * width)()

    def quickest(loop: str) -> float:
        runs = (timed(partial(library[loop], *arguments)) for _ in range(tries))
        return min(seconds / operations for operations, seconds in runs)

    return Peak(*map(quickest, Peak._fields))


def count_forward(plain: Plain) -> Operations:
    x, _ = symbols(plain)
    return _count([x], plain.step(ca.vertsplit(x), plain.no_control, plain.params))


def count_gradient(plain: Plain) -> Operations:
    """Forward and back, with all that the first pass computes kept for the second."""
    (x, u), (costate, _) = symbols(plain), symbols(plain)
    outputs = *step_function(plain)(x, u), *reverse_function(step_function(plain))(costate, x, u)
    return _count([x, u, costate], outputs)


def _count(inputs: list[ca.SX], outputs: tuple[ca.SX, ...]) -> Operations:
    function = ca.Function("counted", inputs, [ca.vertcat(*outputs)], {"cse": True})
    used = Counter(map(function.instruction_id, range(function.n_instructions())))
    return Operations(
        used[ca.OP_ADD] + used[ca.OP_SUB],
        used[ca.OP_MUL] + used[ca.OP_SQ] + used[ca.OP_TWICE],
        used[ca.OP_DIV] + used[ca.OP_INV],
    )
