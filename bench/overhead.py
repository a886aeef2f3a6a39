"""What a pipeline pays to import epicore, to call it, and to advance a model a day."""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory

import epicore as ec
from bench import cases
from bench.harness import Options, Timing

_IMPORT = """
import time, numpy
start = time.perf_counter()
import epicore
print(time.perf_counter() - start)
"""


def entries(options: Options) -> Iterator[Timing]:
    with TemporaryDirectory() as bytecode:
        importing = partial(_import_seconds, bytecode)
        importing()  # an installed package has its bytecode
        yield Timing("import, after NumPy", "", importing, 0.05, self_timed=True)
    # So short a step is all Python.
    one_step = partial(ec.simulate, cases.MODELS[cases.HEADLINE](), 0.01, 1)
    yield Timing("a call of simulate", cases.HEADLINE, one_step, 8e-6)
    for name in options.models:
        yield Timing(
            "resume for a unit of time", name, cases.daily_resume(cases.MODELS[name]()), 30e-6
        )


def _import_seconds(bytecode: str) -> float:
    settings = {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", _IMPORT]
    return float(subprocess.check_output(command, env=os.environ | settings))
