"""Time two trees in turn, and judge the ratios.

A process is a few percent faster or slower for life, by where its memory happens to lie. So a case
is timed in several fresh pairs of processes, and its ratio is the median, over those pairs, of the
median ratio of neighbouring batches. A case that looks slower gets more pairs before the verdict.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import click
import numpy as np

import epicore as ec
from bench import report
from bench.cases import HEADLINE, MODELS
from bench.check.base import ROOT
from bench.check.guarded import CASES
from bench.equations import own_arguments
from bench.harness import Array
from bench.timing import interleave

THRESHOLD = 0.10

# Pairs of processes, and rounds in each: for every case, and then for the suspects.
SURVEY, SECOND_LOOK, SMOKE = (4, 4), (4, 6), (1, 1)


def compare(base: Path, new: Path, threshold: float, smoke: bool = False) -> list[report.Record]:
    samples: dict[str, list[Array]] = {case: [] for case in CASES}

    def look_at(cases: Sequence[str], pairs: int, rounds: int) -> None:
        for _ in range(pairs if cases else 0):
            with _worker(base) as before, _worker(new) as after:
                for case in cases:
                    turns = [partial(_ask, worker, case) for worker in (before, after)]
                    samples[case].append(interleave(turns, 0.0, rounds))

    look_at(CASES, *SMOKE if smoke else SURVEY)
    suspects = [case for case in CASES if _judge(case, samples[case], threshold / 2)["slower"]]
    look_at(suspects, *SMOKE if smoke else SECOND_LOOK)
    records = [_judge(case, samples[case], threshold) for case in CASES]
    report.print_table(list(map(_row, records)))
    return records


@contextmanager
def _worker(tree: Path) -> Iterator[subprocess.Popen[str]]:
    own = json.dumps(own_arguments(MODELS[HEADLINE]()))
    with subprocess.Popen(
        [sys.executable, "-m", "bench.check.worker", own, tree],
        cwd=ROOT,
        env=os.environ | {"EPICORE_VARIANT": ec.variant},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        yield process


def _ask(worker: subprocess.Popen[str], case: str) -> float:
    print(case, file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        raise click.ClickException(f"the process that times {worker.args[-1]} has stopped")
    return float(answer)


def _judge(case: str, pairs: list[Array], threshold: float) -> report.Record:
    """Each pair holds seconds of shape (base and new, rounds)."""
    before, after = np.median(np.hstack(pairs), axis=1).tolist()
    if np.isnan(after):
        raise click.ClickException(f"the working tree cannot run the case {case!r}")
    if np.isnan(before):
        return {"case": case, "seconds": after, "slower": False}
    ratios = [float(np.median(new / base)) for base, new in pairs]
    ratio = float(np.median(ratios))
    return {
        "case": case,
        "base_seconds": before,
        "seconds": after,
        "ratio": ratio,
        "ratio_by_pair": ratios,
        "slower": ratio > 1 + threshold,
    }


def _row(record: report.Record) -> report.Record:
    row = {
        "case": record["case"],
        "base": report.duration(record.get("base_seconds")),
        "now": report.duration(record["seconds"]),
    }
    if "ratio" not in record:
        return row | {"verdict": "the base cannot run it"}
    ratios = record["ratio_by_pair"]
    return row | {
        "change": f"{record['ratio'] - 1:+.1%}",
        "by pair": f"{min(ratios) - 1:+.0%} to {max(ratios) - 1:+.0%}",
        "verdict": "SLOWER" if record["slower"] else "",
    }
