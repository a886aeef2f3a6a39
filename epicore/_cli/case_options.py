"""The options of `read_cases`, and the library's advice in the words of the command line."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from epicore._base.errors import InputError
from epicore._casefile.options import CHOICES, OPTIONS, Without
from epicore._cli.options import option_group

_ARGUMENT = re.compile(
    r"\b(time|date_order|decimal|encoding|start|likelihood|interval|until|by|count|corrections"
    r'|weeks|dated|sheet|drift)=(?:("[^"]*")|([^\s,]+?)(?=[\s,]|\.?$))'
)
_PAIR = re.compile(r'\b(observe|where)=\{"(.*?)": "(.*?)"\}')
_WITHOUT = re.compile(r'where=\{"(.*?)": lambda text: text != "(.*?)"\}')
_SWITCH = re.compile(r"\b(add|weekday|clock_times)=True")


def as_options(message: str) -> str:
    """With each argument spelled as its option."""
    message = re.sub(r'\bcolumns=\[(".*?")\]', r"--columns \1", message)
    message = _PAIR.sub(r'--\1 "\2=\3"', message).replace('missing=["MARK"]', "--missing MARK")
    message = _WITHOUT.sub(r'--where "\1!=\2"', message)
    message = _SWITCH.sub(lambda found: f"--{found[1].replace('_', '-')}", message)
    return _ARGUMENT.sub(lambda m: f"--{m[1].replace('_', '-')} {m[2] or m[3]}", message)


@contextmanager
def advising() -> Iterator[None]:
    shown = warnings.showwarning
    warnings.showwarning = lambda message, *more: shown(as_options(str(message)), *more)
    try:
        yield
    except InputError as error:
        raise InputError(as_options(str(error))) from None
    finally:
        warnings.showwarning = shown


def number_or_text(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _where(given: tuple[str, ...]) -> dict[str, Any]:
    """A heading or a value may hold a sign such as >=, which is not the one that parts them."""
    found: dict[tuple[str, bool], list[str]] = {}
    for text in given:
        if not (parts := re.fullmatch(r"(.+?)(!?)(?<![<>])=(.*)", text, re.DOTALL)):
            raise InputError(f"--where takes HEADING=VALUE or HEADING!=VALUE, not {text!r}")
        found.setdefault((parts[1].strip(), bool(parts[2])), []).append(parts[3].strip())
    where: dict[str, Any] = {}
    for (heading, without), wanted in found.items():
        if heading in where:
            raise InputError(f"--where: give {heading} values to keep or to leave out, not both")
        where[heading] = Without(wanted) if without else wanted
    return where


def _fold_reading(arguments: dict[str, Any]) -> None:
    reading = {name: arguments.pop(name) for name in OPTIONS}
    reading["where"] = _where(reading["where"])
    for name in ("since", "until"):
        compact = re.fullmatch(r"\d{8}", reading[name] or "")
        reading[name] = reading[name] if compact else number_or_text(reading[name])
    for name in ("difference", "columns"):
        reading[name] = [
            each.strip() for text in reading[name] for each in re.split(",(?! )", text)
        ]
    arguments["reading"] = {
        name: value for name, value in reading.items() if value not in (None, (), [])
    }


def _choice(name: str, help: str) -> Any:
    return click.option(f"--{name.replace('_', '-')}", type=click.Choice(CHOICES[name]), help=help)


# As `reading`: keyword arguments of `read_cases`.
reading_options = option_group(
    _fold_reading,
    click.option(
        "--where",
        multiple=True,
        metavar="HEADING=VALUE",
        help="Keep these rows: 'state=New York'. Repeat it for more values; != leaves one out.",
    ),
    click.option("--since", metavar="DATE", help="The first date, week or time to keep."),
    click.option("--until", metavar="DATE", help="The last."),
    click.option(
        "--difference", multiple=True, metavar="HEADING,...", help="Turn totals into new counts."
    ),
    click.option("--add", is_flag=True, help="Add up the rows of one date."),
    click.option("--by", metavar="HEADING", help="Give each label here columns of its own."),
    _choice("count", "Count the rows of a line list."),
    click.option("--columns", multiple=True, metavar="HEADING,...", help="Read only these."),
    _choice("corrections", "What to do with negative counts."),
    click.option("--missing", multiple=True, metavar="MARK", help="A mark of a missing value."),
    click.option(
        "--time",
        multiple=True,
        metavar="HEADING",
        help="The column of times, if its heading is unusual. Repeat it for year and week.",
    ),
    _choice("date_order", "Of a date such as 03/04/2020."),
    _choice("weeks", "How weeks are numbered."),
    _choice("dated", "Whether a date is the first or the last day that its row covers."),
    click.option(
        "--clock-times/--no-clock-times", default=None, help="Keep or drop the times of day."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1252."),
    click.option("--sheet", metavar="NAME", help="A workbook's sheet, or a file in a zip archive."),
)
