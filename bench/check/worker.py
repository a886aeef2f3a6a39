"""A process that imports one tree's epicore, and times a batch of each case that it is sent."""

import json
import os
import random
import sys
import time
import traceback
from functools import cache
from pathlib import Path
from typing import Any

from bench.timing import Sampler, sampler


def serve(tree: Path, own_arguments: dict[str, Any]) -> None:
    if hasattr(os, "sched_setaffinity"):
        # Cores differ in what else they are doing, so all workers take the same one.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    # Else each tree would lay out its heap in its own way every time, and keep its luck.
    _padding = [bytearray(random.randrange(2**bits)) for bits in range(4, 17) for _ in range(8)]
    sys.path.insert(0, str(tree))
    import epicore
    from bench.check.guarded import prepare

    if Path(epicore.__file__).parents[1] != tree:
        sys.exit(f"epicore came from {epicore.__file__}, not from {tree}")

    @cache
    def sampler_of(case: str) -> Sampler:
        try:
            # Processor time leaves out the moments when other programs had the core.
            return sampler(prepare(case, own_arguments), time.process_time)
        except Exception:
            # An older commit may lack what a case needs.
            print(f"{case}, in {tree}: {traceback.format_exc(0)}", end="", file=sys.stderr)
            return lambda: float("nan")

    for line in sys.stdin:
        print(sampler_of(line.strip())(), flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[2]), json.loads(sys.argv[1]))
