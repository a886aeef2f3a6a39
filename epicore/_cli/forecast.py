"""``epicore forecast``."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from epicore._base.errors import InputError
from epicore._cli import values
from epicore._cli.case_options import advising, as_options
from epicore._cli.fit_options import drift_option, fit_argument, sampling_options
from epicore._cli.options import FILE, named_option, output_options
from epicore._cli.output import Output
from epicore._fit import Fit


@click.command()
@fit_argument
@click.option(
    "--horizon", type=float, required=True, metavar="T", help="How far past the data's last row."
)
@named_option(
    "--control",
    "controls",
    values.Typed,
    "NAME=VALUE",
    "What if: u=0.5 or u=0,0.5@2020-05-04. The others go on as in the fit.",
)
@named_option("--schedule", "schedule", values.Typed, "NAME=VALUE", "The same for a parameter.")
@drift_option
@sampling_options
@click.option("--stochastic", is_flag=True, help="Add the chance of the events themselves.")
@click.option("--show", multiple=True, metavar="NAME,...", help="Columns or states for --plot.")
@click.option("--hub", type=FILE, metavar="FILE.csv", help="Write a forecast hub's quantile table.")
@click.option("--location", default="", metavar="CODE", help="For --hub.")
@click.option("--target", "targets", multiple=True, metavar="[COLUMN=]NAME", help="For --hub.")
@click.option("--reference-date", metavar="DATE", help="For --hub; by default the data's last day.")
@output_options
def forecast(
    fitted: Fit,
    horizon: float,
    controls: dict[str, Any],
    schedule: dict[str, Any],
    show: tuple[str, ...],
    hub: Path | None,
    location: str,
    targets: tuple[str, ...],
    reference_date: str | None,
    output: Output,
    **options: Any,
) -> None:
    """Forecast what will be reported.

    FIT is a file from `epicore fit --save`.
    """
    if hub is None and (location or targets or reference_date):
        raise InputError("--location, --target and --reference-date need --hub FILE.csv")
    controls = values.settle(fitted.model, controls, "control", values.in_parts)
    schedule = values.settle(fitted.model, schedule, "parameter", values.in_parts)
    with advising():
        ahead = fitted.forecast(horizon, controls or None, schedule or None, **options)
    named = dict(values.last_assignment(text) for text in targets)
    target = named.get("", named or None)
    levels = ("2.5%", "50%", "97.5%")
    found = {name: dict(zip(levels, ahead.quantiles(name), strict=True)) for name in ahead.columns}
    to_hub = partial(ahead.to_hub, location=location, target=target, reference_date=reference_date)
    output.deliver(
        {"dates": ahead.dates, "t": ahead.t, "quantiles": found, "notes": ahead.notes},
        [as_options(repr(ahead))],
        out=ahead.to_csv,
        plot=partial(ahead.plot, names=values.names(show) or None),
        more={hub: to_hub} if hub else {},
    )
