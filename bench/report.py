"""Say where the figures were taken, and write them for people and for programs."""

import json
import os
import platform
import re
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import click
from tabulate import tabulate

import epicore as ec

Record = dict[str, Any]

VERDICTS = {True: "met", False: "MISSED", None: ""}


def processor() -> str:
    listing = Path("/proc/cpuinfo")
    text = listing.read_text() if listing.exists() else ""
    fields = dict(re.findall(r"^(model name|cpu family|model)\s*: (.+)$", text, re.MULTILINE))
    if len(fields) < 3:
        return platform.processor() or platform.machine()
    return "{model name} (family {cpu family}, model {model})".format_map(fields)


def machine() -> Record:
    found = {
        "processor": processor(),
        "cores": os.cpu_count(),
        "variant": ec.variant,
        "python": platform.python_version(),
    }
    for package in (
        "numpy",
        "scipy",
        "casadi",
        "numba",
        "llvmlite",
        "jax",
        "heyoka",
        "rebop",
        "epydemix",
    ):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            continue
    return found


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6)):
        if abs(seconds) >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def factor(ratio: float) -> str:
    return f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.3g}"


def print_machine() -> None:
    print(", ".join(f"{name} {value}" for name, value in machine().items()), end="\n\n")


def print_table(rows: list[Record]) -> None:
    if rows:
        print(tabulate(rows, "keys", "github", disable_numparse=True), end="\n\n")


def json_option(default: Path | None = None) -> Callable[..., Any]:
    file = click.Path(dir_okay=False, path_type=Path)
    return click.option(
        "--json", "path", type=file, default=default, help="Write the figures here."
    )


def write_json(path: Path | None, **results: Any) -> None:
    text = json.dumps({"machine": machine(), **results}, indent=1, default=lambda x: x.item())
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
