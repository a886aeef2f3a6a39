"""What a pipeline pays to import epicore, and to advance it a day."""

import subprocess
import sys
from collections.abc import Iterator

from bench import cases
from bench.harness import Options, Timing

_IMPORT = """
import time, numpy
start = time.perf_counter()
import epicore
print(time.perf_counter() - start)
"""


def entries(options: Options) -> Iterator[Timing]:
    yield Timing("import, after NumPy", "", _import_seconds, 0.05, self_timed=True)
    for name in options.models:
        yield Timing(
            "resume for a unit of time", name, cases.daily_resume(cases.MODELS[name]()), 30e-6
        )


def _import_seconds() -> float:
    return float(subprocess.check_output([sys.executable, "-c", _IMPORT]))
