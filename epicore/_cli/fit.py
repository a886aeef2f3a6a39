"""``epicore fit``."""

import re
from typing import Any

import click
import numpy as np

from epicore import _fit
from epicore._base.errors import InputError
from epicore._base.tables import table
from epicore._casefile.spellings import ORDERS
from epicore._cli import values
from epicore._cli.options import named_option, output_options, target_options
from epicore._cli.output import Output
from epicore._cli.problem_options import rtol_option
from epicore._cli.tables import paragraph
from epicore._cli.terminal import note
from epicore._fit.entries import find_entries
from epicore._fit.likelihoods import LIKELIHOODS
from epicore._fit.result import context_of
from epicore._model.model import Model, description_of, dynamics_of
from epicore._scenario.reading import Scenario
from epicore._simulation.ivp import ivp_of
from epicore._simulation.time_functions import Switches, warn_of_skipped

_ARGUMENT = re.compile(
    r'\b(time|date_order|decimal|encoding|start|likelihood|interval)=("?)(.+?)\2(?=[\s,]|\.?$)'
)
_OBSERVE = re.compile(r'observe=\{"(.*?)": "(.*?)"\}')


def _as_options(message: str) -> str:
    """The library's advice, with each argument spelled as its option."""
    message = _OBSERVE.sub(r'--observe "\1=\2"', message)
    return _ARGUMENT.sub(lambda m: f"--{m[1].replace('_', '-')} {m[2]}{m[3]}{m[2]}", message)


def _bounds(model: Model, key: str, text: str, where: str) -> tuple[Any, ...]:
    found = find_entries(description_of(model), key, "--bounds")
    axes, ends = found[1].axes if found else (), values.split(text, ":")
    if len(ends) != 2:
        raise InputError(f"{where} must be LOW:HIGH, as in 0:5, not {text!r}")
    return tuple(
        values.number(end, where, axes, model.groups) if end.strip() else None for end in ends
    )


def _reporting(given: tuple[str, ...]) -> float | dict[str, float] | None:
    parts = [text.rpartition("=") for text in given]
    shares = {column.strip(): values.number(share, "--reporting") for column, _, share in parts}
    if "" in shares and len(given) > 1:
        raise InputError("--reporting takes one SHARE for all columns, or COLUMN=SHARE for each")
    return shares.get("", shares or None)


def _start(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _model(target: Scenario) -> Model:
    """From the start of the scenario's problem, which moves no parameter."""
    model, arguments, _ = target
    if "x0" not in arguments:
        return model
    held = {name: model.params[name] for name in dynamics_of(model).dependent}
    return model.replace(x0=arguments["x0"], **held)


def _schedule(target: Scenario) -> dict[str, Any]:
    """Values by step belong to the scenario's steps, and the fit has its own."""
    schedule = dict(target.arguments.get("schedule", {}))
    description = description_of(target.model)
    for name, value in schedule.items():
        found = description.select(name, "parameter") if description.is_grouped else None
        by_group = found is not None and np.shape(value) == found.columns.shape
        if isinstance(value, np.ndarray) and not by_group:
            times = ivp_of(target.problem()).grid.times()[:-1]
            schedule[name] = Switches(times.tolist(), list(value))
    return schedule


@click.command()
@target_options
@click.argument("data", metavar="DATA.csv")
@click.option(
    "--free",
    multiple=True,
    required=True,
    metavar="NAME,...",
    help="Estimate these parameters or starting states, or the fraction 'reporting'.",
)
@named_option(
    "--observe",
    "observe",
    lambda text, where: text,
    "COLUMN=MEASURE",
    "Say what a column measures: in_bed=I, total=infections, 'cases=new infections' or "
    "'ill=I+H'. By default, columns headed by such a name are used.",
)
@click.option(
    "--likelihood", type=click.Choice(list(LIKELIHOODS)), default="normal", show_default=True
)
@named_option("--bounds", "bounds", values.Typed, "NAME=LOW:HIGH", "Bound a free name: beta=0.1:5.")
@click.option(
    "--reporting", multiple=True, metavar="[COLUMN=]SHARE", help="The share that is reported."
)
@click.option("--start", metavar="DATE", help="The date or time in the data at which t = 0.")
@click.option("--interval", type=float, help="The length of time that each new count covers.")
@named_option(
    "--control",
    "controls",
    values.Typed,
    "NAME=VALUE",
    "A control that was in force: u=0,0.5@14.",
)
@click.option("--steps", type=int, help="On how many steps the controls and schedule are held.")
@rtol_option
@click.option("--level", type=float, default=0.95, show_default=True, help="Of the intervals.")
@click.option("--starts", type=int, help="How many descents to make.")
@click.option("--seed", type=int, default=0, show_default=True, help="Of the starts.")
@click.option("--time", metavar="HEADING", help="The column of times, if its heading is unusual.")
@click.option("--date-order", type=click.Choice(ORDERS), help="Of a date such as 03/04/2020.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
@click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1252.")
@output_options
def fit(
    target: Scenario,
    free: tuple[str, ...],
    reporting: tuple[str, ...],
    start: str | None,
    controls: dict[str, Any],
    bounds: dict[str, values.Typed],
    output: Output,
    **options: Any,
) -> None:
    """Estimate parameters from a CSV file of cases.

    TARGET is a built-in model's name or a scenario file. Its values are the first guess.
    """
    controls = values.settle(target.model, controls, "control", values.in_parts)
    options["bounds"] = {key: _bounds(target.model, key, *typed) for key, typed in bounds.items()}
    timed: dict[str, Any] = {"controls": controls or None, "schedule": _schedule(target) or None}
    options["rtol"] = (
        options["rtol"] if options["rtol"] is not None else target.arguments.get("rtol")
    )
    names = [name.strip() for text in free for name in values.split(text, ",")]
    try:
        fitted = _fit.fit(
            _model(target),
            free=list(filter(None, names)),
            reporting=_reporting(reporting),
            start=_start(start),
            **timed,
            **options,
        )
    except InputError as error:
        raise InputError(_as_options(str(error))) from None
    context = context_of(fitted)
    warn_of_skipped(timed, context.ivp.grid, context.ivp.stepper)
    for remark in context.remarks:
        note(f"Note: {_as_options(remark)}")
    output.deliver(
        _summary(fitted),
        _blocks(fitted),
        out=fitted.to_csv,
        plot=fitted.plot,
        failure=None if fitted.converged else "the fit did not converge",
    )


def _sums_of_squares(fitted: _fit.Fit) -> dict[str, float]:
    return {name: float(np.nansum(misses**2)) for name, misses in fitted.residuals.items()}


def _summary(fitted: _fit.Fit) -> dict[str, Any]:
    fields = ("params", "intervals", "level", "likelihood", "noise", "log_likelihood", "aic")
    return {
        "model": fitted.model.name,
        **{field: getattr(fitted, field) for field in fields},
        "sum_of_squares": _sums_of_squares(fitted),
        "start": fitted.start if isinstance(fitted.start, float) else context_of(fitted).origin,
        "converged": fitted.converged,
        "notes": list(map(_as_options, fitted.notes)),
    }


def _blocks(fitted: _fit.Fit) -> list[str]:
    level, noise = f"{100 * fitted.level:g}%", LIKELIHOODS[fitted.likelihood].noise_name
    estimates = [[name, value, *fitted.intervals[name]] for name, value in fitted.params.items()]
    columns = [
        [name, squares, *([fitted.noise[name]] if noise else [])]
        for name, squares in _sums_of_squares(fitted).items()
    ]
    return [
        paragraph(f"Fit of {context_of(fitted).heading}"),
        table(["name", "estimate", f"{level} from", "to"], estimates),
        table(["column", "sum of squares", *([noise] if noise else [])], columns),
    ]
