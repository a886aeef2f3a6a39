"""Compile C for this very processor."""

import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def load_compiled(source: str, load: Callable[[str], T], *flags: str) -> T:
    """Build a shared library, and hand its path to `load`."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        code, library = Path(folder, "code.c"), Path(folder, "code.so")
        code.write_text(source)
        compiler = [*shlex.split(os.environ.get("CC", "cc")), "-O3", "-march=native", *flags]
        subprocess.run([*compiler, "-shared", "-fPIC", code, "-o", library, "-lm"], check=True)
        return load(str(library))
