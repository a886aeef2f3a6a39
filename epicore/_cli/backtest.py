"""``epicore backtest``."""

from typing import Any

import click

from epicore._cli import values
from epicore._cli.case_options import advising, number_or_text
from epicore._cli.fit_options import fit_argument, sampling_options
from epicore._cli.options import output_options
from epicore._cli.output import Output
from epicore._cli.terminal import progress_bar
from epicore._fit import Fit

_FIELDS = ("origins", "horizons", "coverage", "score", "baseline_coverage", "baseline_score")


@click.command()
@fit_argument
@click.option(
    "--origins",
    metavar="COUNT|DATE,...",
    help="How many past dates to forecast from, or which; by default up to 10.",
)
@click.option("--horizons", metavar="T,...", help="By default one and two weeks.")
@sampling_options
@output_options
def backtest(
    fitted: Fit, origins: str | None, horizons: str | None, output: Output, **options: Any
) -> None:
    """Score a fit's forecasts from past dates against no change.

    FIT is a file from `epicore fit --save`.
    """
    chosen: Any = origins and [number_or_text(each.strip()) for each in origins.split(",") if each]
    chosen = int(origins) if origins and origins.isdecimal() else chosen
    lengths = horizons and [values.number(each, "--horizons") for each in horizons.split(",")]
    with advising(), progress_bar("fitting", "origin") as progress:
        found = fitted.backtest(chosen, lengths, progress=progress, **options)
    data = {field: getattr(found, field) for field in _FIELDS}
    output.deliver(data, [repr(found)], out=found.to_csv, plot=found.plot)
