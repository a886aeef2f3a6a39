"""``epicore reproduce``."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from textwrap import indent
from typing import Any

import click

from epicore._base.checks import choice
from epicore._base.errors import InputError
from epicore._base.files import optional
from epicore._base.tables import cell, table
from epicore._cli import reports
from epicore._cli.options import json_option
from epicore._cli.output import Output, Writer, writing_together
from epicore._cli.tables import Worded, paragraph
from epicore._cli.terminal import progress_bar
from epicore._model.model import description_of
from epicore._reproduce import PAPERS, Study, study
from epicore._reproduce.verdicts import VERDICTS, Finding, Value, percent
from epicore.models._registry import BY_NAME


@click.command()
@click.argument("model", required=False)
@json_option
@click.option(
    "--out",
    type=click.Path(readable=False, path_type=Path),
    metavar="DIR",
    help="Draw each paper's kinds of figure into this folder, as PNG files.",
)
def reproduce(model: str | None, as_json: bool, out: Path | None) -> None:
    """Recompute what the five papers report, or one of them.

    MODEL is a built-in model's name. Each claim agrees, differs or cannot be recomputed. The exit
    status is 1 only if one of epicore's own checks fails.
    """
    names = PAPERS if model is None else [choice(model, "model", PAPERS)]
    if out is not None:
        optional("matplotlib", "plot")
        _make_folder(out)
    studies = {name: study(name, out is not None) for name in names}
    failed = [
        f"{name}: {check.name}"
        for name, one in studies.items()
        for check in one.checks
        if not check.passed
    ]
    files: dict[Path, Writer] = {}
    if out is not None and not failed:
        for name, one in studies.items():
            files |= {out / f"{name}-{key}.png": chart.plot for key, chart in one.figures.items()}
    counts = Counter(found.verdict for one in studies.values() for found in one.findings)
    data = {
        "passed": not failed,
        "counts": {verdict: counts[verdict] for verdict in VERDICTS},
        "papers": [_paper_data(name, one) for name, one in studies.items()],
        "figures": [str(path) for path in files],
    }
    blocks = [block for name, one in studies.items() for block in _paper_text(name, one)]
    blocks += [_summary(studies), f"Drew {len(files)} figures in {out}" if files else ""]
    failure = f"these checks of our own failed: {'; '.join(failed)}" if failed else None
    with ExitStack() as drafts:
        with progress_bar("drawing", "figure") as progress:
            for done, (path, draw) in enumerate(files.items(), 1):
                drafts.enter_context(writing_together({path: draw}))
                if progress is not None:
                    progress(done, len(files))
        Output(as_json).deliver(data, blocks, failure=failure)


def _make_folder(path: Path) -> None:
    if os.path.exists(path) and not os.path.isdir(path):
        raise InputError(f"--out must name a folder, and {path} is a file")
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot make the folder {path}: {error.strerror}") from error


def _paper_data(name: str, one: Study) -> dict[str, Any]:
    return {
        "model": name,
        "source": description_of(BY_NAME[name]()).source,
        "findings": [_finding_data(found) for found in one.findings],
        "checks": one.checks,
    }


def _finding_data(found: Finding) -> dict[str, Any]:
    data = {key: getattr(found, key) for key in ("key", "claim", "verdict", "reason", "note")}
    values = [
        {"name": value.name, "published": value.published, "ours": value.ours}
        | {key: None if found.missing else getattr(value, key) for key in ("gap", "agrees")}
        for value in found.values
    ]
    return data | {"values": values}


def _paper_text(name: str, one: Study) -> Iterator[str]:
    model = BY_NAME[name]()
    title = reports.title(model)
    yield f"{title}\n{'=' * len(title)}\n{paragraph(description_of(model).source)}"
    for found in one.findings:
        rows = [_row(value, judged=not found.missing) for value in found.values]
        headers = ["", "published", "ours", "gap", "agrees"][: len(rows[0])]
        verdict = f"Verdict: {found.verdict}. {found.reason}"
        body = indent(table(headers, rows), "  ")
        parts = [paragraph(found.claim), body, paragraph(verdict), paragraph(found.note)]
        yield "\n".join(filter(None, parts))
    rows = [
        [check.name, *(Worded(f"{x:.1e}") for x in check[2:]), check.passed] for check in one.checks
    ]
    yield table(["our own check", "error", "limit", "passed"], rows)


def _row(value: Value, judged: bool) -> list[Any]:
    row = [value.name, Worded(_shown(value.published, 8)), Worded(_shown(value.ours, 7))]
    gap = value.gap
    shown = None if gap is None or math.isinf(gap) else Worded(percent(gap))
    return [*row, shown, value.agrees] if judged else row


def _shown(value: float | tuple[float, float] | str | None, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if not isinstance(value, tuple):
        return cell(value)
    low, high = value
    if math.isinf(low):
        return f"below {high:g}"
    return f"above {low:g}" if math.isinf(high) else f"{low:g} to {high:g}"


def _summary(studies: Mapping[str, Study]) -> str:
    rows = [
        [
            name,
            *(sum(found.verdict == verdict for found in one.findings) for verdict in VERDICTS),
            Worded(f"{sum(check.passed for check in one.checks)} of {len(one.checks)}"),
        ]
        for name, one in studies.items()
    ]
    return table(["paper", *VERDICTS, "our checks passed"], rows)
