"""``epicore simulate``."""

from typing import Any

import click

import epicore as ec
from epicore._cli import by_group, reports, values
from epicore._cli.options import by_option, named_option, output_options, target_options
from epicore._cli.output import Output
from epicore._cli.problem_options import run_options
from epicore._cli.terminal import progress_bar
from epicore._model.model import description_of
from epicore._scenario.reading import Scenario
from epicore._simulation.ivp import ivp_of
from epicore._simulation.time_functions import warn_of_skipped


@click.command()
@target_options
@run_options
@named_option(
    "--control",
    "controls",
    values.Typed,
    "NAME=VALUE",
    "Apply a control: u=0.3, u=0,0.5@14,0@34 or 'u=exp(-t/20)'. The others are 0.",
)
@output_options
@by_option
def simulate(target: Scenario, controls: dict[str, Any], output: Output) -> None:
    """Run a model under the controls that you give.

    TARGET is a built-in model's name, a scenario file, or a fit file to go on from.
    """
    target.require_horizon()
    model = target.model
    controls = values.settle(model, controls, "control", values.in_parts)
    setting = target.run_arguments()
    with progress_bar("simulating", "step") as progress:
        run = ec.simulate(model, controls=controls, progress=progress, **setting)
    grid = ivp_of(run).grid
    warn_of_skipped(setting | {"controls": controls}, grid, description_of(model).stepper)
    data = reports.heading(model, grid.horizon, grid.steps) | reports.outcome(run)
    data["error_estimate"] = run.error_estimate()
    totals = data.get("totals", data)
    states = [
        [name, reports.meaning(model, name), start]
        + [totals[key][name] for key in ("final", "peak", "peak_time")]
        for name, start in by_group.totals(model, "state", run.x[0]).items()
    ]
    blocks = [
        f"{reports.title(model)}\n{reports.span(model, data['horizon'], data['steps'])}",
        reports.short_table(["state", "meaning", "start", "end", "peak", "at time"], states),
        reports.short_table(["flow", "total"], list(totals["flows"].items())),
        reports.policy_table(run) if controls else "",
    ]
    output.deliver(data, blocks, out=run.to_csv, plot=run.plot)
