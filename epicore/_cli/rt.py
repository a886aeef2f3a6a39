"""``epicore rt``."""

import click

from epicore._analysis import effective_r
from epicore._cli.fit_options import fit_argument
from epicore._cli.options import output_options
from epicore._cli.output import Output
from epicore._fit import Fit


@click.command()
@fit_argument
@output_options
def rt(fitted: Fit, output: Output) -> None:
    """Show a fit's effective reproduction number, with its band.

    FIT is a file from `epicore fit --save`.
    """
    found = effective_r(fitted)
    fields = ("dates", "t", "estimate", "low", "high", "level")
    data = {field: getattr(found, field) for field in fields}
    output.deliver(data, [repr(found)], out=found.to_csv, plot=found.plot)
