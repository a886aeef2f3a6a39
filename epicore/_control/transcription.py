"""Turn a problem's terms into what the kernels read."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicore._base.checks import Array, Range, brief
from epicore._formulas.parser import parse
from epicore._kernels import core
from epicore._model.scope import Scope, compile_terms
from epicore._simulation.ivp import InitialValueProblem, every_step
from epicore._simulation.signals import Sampled, as_table

if TYPE_CHECKING:
    from epicore._kernels.core import Kernel
    from epicore._kernels.core import Transcription as Nlp

_ROUNDED_ZERO = 1e-14  # of a limit's largest bound: one that is smaller has no size


class ProblemTerms(NamedTuple):
    running: dict[str, Sampled]
    terminal: dict[str, float]
    effort: dict[str, Sampled]
    bounds: dict[str, tuple[Sampled, Sampled]]
    limits: dict[str, tuple[Sampled, Sampled]]
    budgets: dict[str, Range]


class Transcription(NamedTuple):
    kernel: "Kernel"
    nlp: "Nlp"  # the nonlinear program, as the kernel reads it
    flows: int  # that the formulas may read
    size: int  # of a workspace, in numbers
    effort: Array  # (1 or steps, controls)
    # Each constraint's kind and formula: limits, floors, starts and then budgets. A start is a
    # limit that reads a control, once more at the start of each step.
    constraints: tuple[tuple[str, str], ...]
    low: Array  # by step and limit or floor, then by budget
    high: Array
    sizes: Array = np.empty((2, 0))  # of each low and high; 0 for one that has none

    def groups(self) -> dict[tuple[str, str], slice]:
        """Where each constraint's values lie in `low`, `high` and the kernel's results."""
        limits = sum(kind != "budgets" for kind, _ in self.constraints)
        shift = len(self.low) - len(self.constraints)
        return {
            key: slice(j, shift + limits, limits) if j < limits else slice(shift + j, shift + j + 1)
            for j, key in enumerate(self.constraints)
        }


def workspace_size(ivp: InitialValueProblem, limits: int) -> int:
    model = ivp.model
    per_step = 10 * (len(model.states) + len(model.flows)) + 43 * len(model.controls) + 9 * limits
    return ivp.grid.steps * per_step


def make_box(
    ivp: InitialValueProblem, terms: ProblemTerms, effort: Array
) -> tuple[Array, list[int]]:
    """The optimiser's box under a guess of 0, and the controls whose range is over 1."""
    steps = ivp.grid.steps
    low, high = (as_table([ends[side] for ends in terms.bounds.values()], steps) for side in (0, 1))
    span = high - low
    unit = np.where(span > 0, np.minimum(span, 1.0), 1.0)
    rows = low, high, effort * ivp.grid.h, unit, np.zeros_like(unit)
    box = np.stack([every_step(row, steps) for row in rows])
    box.flags.writeable = False
    return box, np.flatnonzero(span.max(axis=0) > 1).tolist()


def transcribe(
    ivp: InitialValueProblem, terms: ProblemTerms, substeps: int = 1, floors: bool = False
) -> Transcription:
    """With `floors`, x >= 0 is a constraint; without, a step that breaks it is rejected."""
    model, steps, kernels = ivp.model, ivp.grid.steps, ivp.dynamics.kernels
    fine = ivp.divided(substeps)

    def by_substep(table: Array) -> Array:
        return table if len(table) == 1 else np.repeat(table, substeps, axis=0)

    # Weights on bare states are applied by the steppers, with no tape.
    running = by_substep(as_table([terms.running.get(name, 0.0) for name in model.states], steps))
    terminal = np.array([terms.terminal.get(name, 0.0) for name in model.states])
    effort = as_table(list(terms.effort.values()), steps)
    integrands = [key for key in terms.running if key not in model.x0]
    endings = [key for key in terms.terminal if key not in model.x0]
    limits = [("limits", key, ends) for key, ends in terms.limits.items()]
    limits += [("floors", name, (0.0, math.inf)) for name in model.states if floors]
    formulas = [
        [("running", key) for key in integrands] + [("budgets", key) for key in terms.budgets],
        [("terminal", key) for key in endings],
        [limit[:2] for limit in limits],
    ]
    if not any(formulas):
        kernel, flows = kernels.lean
        nlp = core.Transcription(
            fine.for_kernel(flows), running, terminal, by_substep(effort), substeps=substeps
        )
        size = workspace_size(fine, 0)
        return Transcription(kernel, nlp, 0, size, effort, (), np.empty(0), np.empty(0))

    labelled = [[(key, f"{group}[{brief(key)}]") for group, key in tape] for tape in formulas]
    reads_flows = any(
        key in model.flows
        or (key not in model.x0 and set(parse(key, where).names()) & set(model.flows))
        for tape in labelled
        for key, where in tape
    )
    kernel, flows = (kernels.counting, len(model.flows)) if reads_flows else kernels.lean
    scope = Scope(ivp.description, flow_inputs=flows > 0)
    starts = [term for term in labelled[2] if scope.reads_control(scope.term(*term))]
    limits += [("starts", key, terms.limits[key]) for key, _ in starts]
    tapes = [
        compile_terms(ivp.description, tape, flows=flows > 0) if tape else None
        for tape in (*labelled, starts)
    ]
    by_step = np.stack(
        [every_step(as_table([ends[side] for *_, ends in limits], steps), steps) for side in (0, 1)]
    )
    totals = np.array([[ends[side] for ends in terms.budgets.values()] for side in (0, 1)])
    low, high = np.hstack([by_step.reshape(2, -1), totals])
    sizes = np.hstack([_sizes(by_step), _sizes(totals[:, None])])
    index = {name: i for i, name in enumerate(model.states)}
    held = [index.get(key, -1) if np.all(ends[0] == 0) else -1 for _, key, ends in limits]
    nlp = core.Transcription(
        fine.for_kernel(flows),
        running,
        terminal,
        by_substep(effort),
        tapes[0],
        by_substep(as_table([terms.running[key] for key in integrands], steps)),
        tapes[1],
        np.array([terms.terminal[key] for key in endings], dtype=np.float64),
        tapes[2],
        np.array([-1] * len(held) if ivp.description.signed else held, dtype=np.intp),
        low,
        high,
        substeps,
        sizes,
        tapes[3],
    )
    constraints = (*(limit[:2] for limit in limits), *(("budgets", key) for key in terms.budgets))
    size = workspace_size(fine, len(limits))
    return Transcription(
        kernel, nlp, flows if reads_flows else 0, size, effort, constraints, low, high, sizes
    )


def _sizes(bounds: Array) -> Array:
    """From bounds by side, step and formula. An open side is never broken, so 1 will do for it."""
    finite = np.isfinite(bounds)
    sizes = np.where(finite, np.abs(bounds), 0.0)
    sizes[sizes < _ROUNDED_ZERO * sizes.max(axis=1, keepdims=True)] = 0.0
    return np.where(finite, sizes, 1.0).reshape(2, -1)
