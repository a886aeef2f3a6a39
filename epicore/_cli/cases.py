"""``epicore cases``."""

from typing import Any

import click
import numpy as np

from epicore._base.tables import table
from epicore._casefile.remarks import when
from epicore._casefile.result import read_cases, table_of
from epicore._cli.case_options import advising, as_options, reading_options
from epicore._cli.options import table_options
from epicore._cli.output import Output
from epicore._cli.tables import paragraph


@click.command()
@click.argument("data", metavar="FILE")
@reading_options
@table_options
def cases(data: str, reading: dict[str, Any], output: Output) -> None:
    """Show how a file of cases is read, or write it as a tidy table.

    FILE is a CSV file or a workbook, which may be packed with gzip or zip.
    """
    with advising():
        found = read_cases(data, **reading)
    sheet, notes = table_of(found).sheet, list(map(as_options, found.notes))
    columns = {
        name: values
        for name, values in zip(sheet.headings, sheet.columns, strict=True)
        if not isinstance(values, str)
    }
    rows = [
        [name, int(np.isnan(values).sum()), values[0], values[-1], np.nansum(values)]
        for name, values in columns.items()
    ]
    dates = found.dates
    title = f"{sheet.name}: {len(found):,} rows from {when(dates[0])} to {when(dates[-1])}"
    output.deliver(
        {"dates": dates, "columns": columns, "notes": notes},
        [
            title,
            table(["column", "gaps", "first", "last", "sum"], rows, 10),
            "\n".join(map(paragraph, notes)),
        ],
        out=found.to_csv,
    )
