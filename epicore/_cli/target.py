"""Find a command's TARGET, and apply --set to it."""

import os
import warnings
from typing import Any

from epicore._base.checks import suggestion, unknown
from epicore._base.errors import InputError
from epicore._scenario.reading import Scenario, naming_file, read_scenario
from epicore.models._registry import BY_NAME


def load_target(name: str, changes: dict[str, Any]) -> Scenario:
    """A built-in model's name wins over a file of that name, which ./NAME reaches."""
    if name in BY_NAME:
        target = Scenario(BY_NAME[name](), {})
    elif os.path.exists(name) or os.path.dirname(name) or name.lower().endswith(".toml"):
        target = read_scenario(name)
        _check_problem(target, name)
    else:
        raise InputError(
            f"{name!r} is neither a built-in model nor a file; {suggestion(name, BY_NAME)}"
        )
    return _changed(target, changes) if changes else target


def _check_problem(target: Scenario, path: str) -> None:
    """A mistake in the file is an error also for a command that reads only the model."""
    with naming_file(path), warnings.catch_warnings(action="ignore"):
        (target if target.has_horizon() else target.on_grid(1, None)).problem()


def _changed(target: Scenario, changes: dict[str, Any]) -> Scenario:
    model, arguments = target
    params = {name: value for name, value in changes.items() if _whole(name) in model.params}
    # Parameters go first, since some decide which states there are.
    model = model.replace(**params)
    x0 = {name: value for name, value in changes.items() if name not in params}
    for name in x0:
        if name in model.controls:
            raise InputError(f"--set: {name} is a control, not a parameter or a starting state")
        if name not in model.x0:
            raise unknown(name, "parameter or state", (*model.params, *model.states), "--set")
    for name in params:
        for scheduled in arguments.get("schedule", ()):
            if scheduled in (name, _whole(name)):
                raise InputError(f"--set {name} would have no effect: the scenario schedules it")
    if "x0" in arguments:
        arguments = arguments | {"x0": arguments["x0"] | x0}
    return Scenario(model.replace(x0=x0) if x0 else model, arguments)


def _whole(name: str) -> str:
    return name.partition("[")[0]
