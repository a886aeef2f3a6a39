"""The options that change a target's run or its problem, and those of the solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

from epicore._cli import values
from epicore._cli.options import named_option, option_group
from epicore._control.solver import MAX_ITER
from epicore._scenario.by_group import KINDS

_READERS: dict[str, Callable[..., Any]] = {
    "running": values.varying,
    "terminal": values.number,
    "effort": values.in_parts,
    "bounds": values.interval,
    "limits": values.cap,
    "budgets": values.budget,
    "final": partial(values.cap, read=values.number),
    "peak": lambda text, where, *_: values.number(text, where),
    "hold": values.steady_parts,
    "max_change": values.steady_parts,
}


def _fold_run(arguments: dict[str, Any]) -> None:
    target = arguments["target"].on_grid(arguments.pop("horizon"), arguments.pop("steps"))
    if (rtol := arguments.pop("rtol")) is not None:
        target = target._replace(arguments=target.arguments | {"rtol": rtol})
    schedule = values.settle(target.model, arguments.pop("schedule"), "parameter", values.in_parts)
    arguments["target"] = target.with_entries(schedule=schedule)


rtol_option = click.option(
    "--rtol", type=float, metavar="X", help="The error to allow, as a share of each state's peak."
)

# After `target_options`. These change `target`.
run_options = option_group(
    _fold_run,
    click.option("--horizon", type=float, metavar="T", help="Length, in the model's unit of time."),
    click.option(
        "--steps", type=int, metavar="N", help="Equal steps; by default of the usual length."
    ),
    rtol_option,
    named_option(
        "--schedule",
        "schedule",
        values.Typed,
        "NAME=VALUE",
        "Vary a parameter in time: beta=0.3,0.1@30 or 'beta=0.3*exp(-t/50)'.",
    ),
)


def _fold_problem(arguments: dict[str, Any]) -> None:
    given = {
        part: values.settle(arguments["target"].model, arguments.pop(part), KINDS.get(part), read)
        for part, read in _READERS.items()
    }
    whole = {part: read for part in ("running", "terminal") if (read := given.pop(part))}
    target = arguments["target"].with_entries(**given)
    problem = target._replace(arguments=target.arguments | whole).problem()
    only = values.names(arguments.pop("only"))
    arguments["fitted"] = target.arguments.get("resume")
    arguments["uncertainty"] = arguments.pop("target").uncertainty
    arguments["problem"] = problem.only(*only) if only else problem


# After `run_options`. These turn `target` into `problem`, and the rest for `draw_options`.
problem_options = option_group(
    _fold_problem,
    named_option(
        "--running",
        "running",
        values.Typed,
        "FORMULA=WEIGHT",
        "A cost over time. Those given replace the target's.",
    ),
    named_option(
        "--terminal",
        "terminal",
        values.Typed,
        "FORMULA=WEIGHT",
        "A cost at the end. Those given replace the target's.",
    ),
    named_option(
        "--effort", "effort", values.Typed, "CONTROL=WEIGHT", "The weight on u^2 / 2: u=50."
    ),
    named_option(
        "--bounds", "bounds", values.Typed, "CONTROL=LOW:HIGH", "A control's range: u=0:0.8."
    ),
    named_option(
        "--limit", "limits", values.Typed, "FORMULA=[LOW:]HIGH", "A cap at every step's end: H=25."
    ),
    named_option(
        "--budget", "budgets", values.Typed, "FORMULA=[LOW:]HIGH", "A cap on an integral: u=10."
    ),
    named_option(
        "--final", "final", values.Typed, "FORMULA=[LOW:]HIGH", "A cap at the end alone: I=1."
    ),
    named_option(
        "--peak", "peak", values.Typed, "FORMULA=WEIGHT", "A cost on the largest value: I=10."
    ),
    named_option("--hold", "hold", values.Typed, "CONTROL=TIME", "How long each value lasts: u=7."),
    named_option(
        "--max-change",
        "max_change",
        values.Typed,
        "CONTROL=CHANGE",
        "The most from one value to the next: u=0.1.",
    ),
    click.option(
        "--only", multiple=True, metavar="CONTROL,...", help="Hold the other controls at 0."
    ),
)


def _fold_solver(arguments: dict[str, Any]) -> None:
    arguments["solver"] = {
        key: arguments.pop(key) for key in ("method", "tol", "max_iter", "starts")
    }


# As `solver`: keyword arguments of `solve`.
solver_options = option_group(
    _fold_solver,
    click.option(
        "--method",
        type=click.Choice(["lbfgs", "sweep"]),
        default="lbfgs",
        show_default=True,
        help="Projected L-BFGS, or the forward-backward sweep.",
    ),
    click.option(
        "--tol", default=1e-6, metavar="X", show_default=True, help="The residual at which to stop."
    ),
    click.option(
        "--max-iter", default=MAX_ITER, metavar="N", show_default=True, help="The most iterations."
    ),
    click.option(
        "--starts",
        default=1,
        metavar="N",
        show_default=True,
        help="Starting guesses to try, since an optimum is a local one.",
    ),
)
