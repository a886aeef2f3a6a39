"""Load the fastest compiled variant that this processor runs.

Each variant is a folder of modules: `core`, and one for each model. The chosen folder joins this
package's path, so that the modules find each other under the same names in every variant.
"""

import os
from importlib.machinery import EXTENSION_SUFFIXES

from epicore._kernels.cpu import supported

_ORDER = ("baseline", "avx2", "avx512")


def _folder(variant: str) -> str:
    return os.path.join(os.path.dirname(__file__), variant)


def available() -> list[str]:
    """The variants that are built and can run here, slowest first."""
    module = f"core{EXTENSION_SUFFIXES[0]}"
    return [name for name in supported() if os.path.exists(os.path.join(_folder(name), module))]


def _choose() -> str:
    ceiling = os.environ.get("EPICORE_VARIANT", "").strip().lower() or _ORDER[-1]
    if ceiling not in _ORDER:
        raise ImportError(f"EPICORE_VARIANT is {ceiling!r}, but must be one of {', '.join(_ORDER)}")
    usable = [name for name in available() if _ORDER.index(name) <= _ORDER.index(ceiling)]
    if not usable:
        command = "make build EPICORE_BUILD_VARIANTS=all"
        raise ImportError(f"no epicore kernel up to {ceiling} is built: run `{command}`")
    return usable[-1]


VARIANT = _choose()
__path__.append(_folder(VARIANT))

from epicore._kernels import core  # noqa: E402

__all__ = ["VARIANT", "available", "core"]
