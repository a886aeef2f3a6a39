"""Load the fastest compiled variant that this processor runs."""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from epicore._kernels.cpu import supported

_ORDER = ("baseline", "avx2", "avx512")


def available() -> list[str]:
    """The variants that are built and can run here, slowest first."""
    return [name for name in supported() if find_spec(f"{__name__}.{name}")]


def _choose() -> str:
    ceiling = os.environ.get("EPICORE_VARIANT", "").strip().lower() or _ORDER[-1]
    if ceiling not in _ORDER:
        raise ImportError(f"EPICORE_VARIANT is {ceiling!r}, but must be one of {', '.join(_ORDER)}")
    usable = [name for name in available() if _ORDER.index(name) <= _ORDER.index(ceiling)]
    if not usable:
        raise ImportError(f"no epicore kernel up to {ceiling} is built: run `make build`")
    return usable[-1]


VARIANT = _choose()

if TYPE_CHECKING:
    from epicore._kernels import baseline as core
else:
    core = import_module(f"{__name__}.{VARIANT}")

__all__ = ["VARIANT", "available", "core"]
