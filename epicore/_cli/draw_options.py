"""The options that make one policy serve many draws, and try it on fresh ones."""

import os
from functools import partial
from typing import Any

import click

from epicore._base.checks import Array, whole
from epicore._base.errors import EpicoreWarning, InputError, warn
from epicore._cli import values
from epicore._cli.options import option_group
from epicore._control.problem import Problem
from epicore._formulas.subscripts import split_key
from epicore._model.model import Model
from epicore._scenario.by_group import GroupReader
from epicore._scenario.over import FILE_KEYS, Uncertainty, checked, draws_in_file
from epicore._scenario.values import read_fields


def _read_file(text: str, flag: str, model: Model) -> dict[str, Array]:
    """A file's name, or a table that also says how to read it."""
    example = '{ file = "draws.csv", decimal = "," }'
    given = values.table(text, flag, example) if text.startswith("{") else {"file": text}
    options = read_fields(given, flag, FILE_KEYS, ["file"])
    return draws_in_file(options, flag, model, GroupReader({}, "", values.protect))


def _fresh(text: str, problem: Problem, fresh: Any) -> dict[str, Array]:
    if not text.isdecimal() or os.path.exists(text):
        return checked(problem, _read_file(text, "--check", problem.model), "--check")
    if fresh is None:
        raise InputError("--check COUNT needs a scenario with distributions: give a file of draws")
    return dict(fresh(whole(float(text), "--check", 1, 10**6)))


def _fold_draws(arguments: dict[str, Any]) -> None:
    problem, own = arguments["problem"], arguments.pop("uncertainty")
    over, risk = arguments.pop("over"), arguments.pop("risk")
    fitted, count, seed = arguments.pop("fitted"), arguments.pop("draws"), arguments.pop("seed")
    if count is not None:
        if fitted is None or over is not None:
            raise InputError("--draws takes them from a fit file as TARGET, in the place of --over")
        chosen = Uncertainty(fitted.draws(whole(count, "--draws", 1, 10**6), seed))
    elif over is None:
        chosen = own
    elif over == "none":
        chosen = Uncertainty()
    else:
        chosen = Uncertainty(_read_file(over, "--over", problem.model), own.risk)
    if risk and chosen.draws is None:
        raise InputError(
            "--risk is a share of the draws, so it needs --over FILE.csv"
            + " or --draws N" * bool(fitted)
        )
    options = (chosen if risk is None else chosen._replace(risk=risk)).options(problem)
    arguments["solver"] |= options | {"threads": arguments.pop("threads")}
    for name in click.get_current_context().params["changes"]:
        if not {name, split_key(name)[0]}.isdisjoint(options.get("over", ())):
            warn(f"--set {name} does not change the policy: the draws vary it", EpicoreWarning)
    # Before the solve, which may be long.
    if arguments.get("check") is not None:
        fresh = (
            partial(fitted.draws, seed=seed + 1) if fitted else own.sampling and own.sampling.fresh
        )
        arguments["check"] = _fresh(arguments["check"], problem, fresh)


# After `problem_options` and `solver_options`, and part of `solver`.
draw_options = option_group(
    _fold_draws,
    click.option(
        "--over",
        metavar="FILE.csv",
        help="Find one policy for all these draws: a column a parameter or starting state, and a "
        "row a draw. `none` sets a scenario's draws aside.",
    ),
    click.option(
        "--draws", type=int, metavar="N", help="The same for so many draws of a fit file."
    ),
    click.option(
        "--seed", default=0, show_default=True, help="Of those draws, and of stochastic runs."
    ),
    click.option(
        "--risk", type=float, metavar="X", help="The share of draws that may break a constraint."
    ),
    click.option(
        "--threads", default=1, metavar="N", show_default=True, help="Threads to share the draws."
    ),
)

# Beside `draw_options`, as `check`: draws, or None.
check_option = click.option(
    "--check",
    metavar="FILE.csv|COUNT",
    help="Try the policy on fresh draws: a file, or so many from the fit or the distributions.",
)
