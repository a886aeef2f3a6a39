"""Keep the pickles of 0.1.0 opening. They name private classes by the modules of that release.

A class that 0.1.0 pickled, and that leaves the module it had then, needs a line here.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "_checks": "_base.checks",
    "_ensemble": "_simulation.ensemble",
    "_errors": "_base.errors",
    "_export": "_base.files",
    "_grid": "_base.grid",
    "_remote": "_simulation.remote",
    "_setup": "_simulation.ivp",
    "_solution": "_control.solution",
    "_vary": "_simulation.members",
}
_RENAMED_CLASSES = {"Setup": "InitialValueProblem"}
_RENAMED_FIELDS = {"_setup": "_ivp", "_rivals": "_local_optima"}


def register_old_modules() -> None:
    """Each imports its new home only when a name is asked of it."""
    for old, new in _MOVED.items():
        module = sys.modules[f"epicore.{old}"] = ModuleType(f"epicore.{old}")
        vars(module)["__getattr__"] = partial(_find, f"epicore.{new}")


def _find(home: str, name: str) -> Any:
    if name.startswith("__"):  # tools look for `__file__` and the like in every module
        raise AttributeError(name)
    return getattr(import_module(home), _RENAMED_CLASSES.get(name, name))


def fields_of_first_release(state: dict[str, Any]) -> dict[str, Any]:
    """It stored the fields alone, with no version."""
    return {_RENAMED_FIELDS.get(name, name): value for name, value in state.items()}
