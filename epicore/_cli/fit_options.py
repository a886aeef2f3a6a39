"""The options of the commands that make or take a fit."""

from typing import Any

import click

from epicore._base.errors import InputError
from epicore._cli import values
from epicore._cli.options import compiled_option, option_group
from epicore._cli.target import load_target


def by_name_or_all(given: tuple[str, ...], flag: str, what: str) -> float | dict[str, float] | None:
    parts = [values.last_assignment(text) for text in given]
    found = {name: values.number(value, flag) for name, value in parts}
    if "" in found and len(given) > 1:
        raise InputError(f"{flag} takes one {what}")
    return found.get("", found or None)


def _fold_fit(arguments: dict[str, Any]) -> None:
    path, compiled = arguments.pop("path"), arguments.pop("compiled")
    if (fitted := load_target(path, {}, compiled).arguments.get("resume")) is None:
        raise InputError(f"{path} is no fit file: make one with `epicore fit --save FIT.toml`")
    arguments["fitted"] = fitted


# As `fitted`.
fit_argument = option_group(_fold_fit, click.argument("path", metavar="FIT"), compiled_option)

drift_option = click.option(
    "--drift",
    multiple=True,
    callback=lambda ctx, option, given: by_name_or_all(
        given, "--drift", "SIZE for all names, or NAME=SIZE for each"
    ),
    metavar="[NAME=]SIZE",
    help="The usual step of a value that changes, in place of the estimate: 0.1 is about 10%.",
)


def _fold_sampling(arguments: dict[str, Any]) -> None:
    if arguments["draws"] is None:
        del arguments["draws"]


# As `interval`, `seed` and any `draws`.
sampling_options = option_group(
    _fold_sampling,
    click.option("--interval", type=float, metavar="T", help="Add counts up over so long: 7."),
    click.option("--draws", type=int, metavar="N", help="How many futures to simulate."),
    click.option("--seed", default=0, show_default=True, help="Of the draws."),
)
