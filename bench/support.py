"""The problems that the benchmarks share with the tests, which hold the one copy."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

import outbreaks
import random_problems
import reference_problems

__all__ = ["outbreaks", "random_problems", "reference_problems"]
