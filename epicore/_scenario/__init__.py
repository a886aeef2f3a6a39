"""Scenario files: a model and its problem in TOML. docs/scenarios.md defines the format."""

import os
from collections.abc import Mapping
from typing import Any, Literal, overload

from epicore._base.errors import EpicoreWarning, warn
from epicore._control.problem import Problem
from epicore._model.model import Model

__all__ = ["load_scenario", "save_scenario"]


@overload
def load_scenario(
    path: str | os.PathLike[str],
    *,
    horizon: float | None = None,
    steps: int | None = None,
    with_draws: Literal[False] = False,
) -> Problem: ...
@overload
def load_scenario(
    path: str | os.PathLike[str],
    *,
    horizon: float | None = None,
    steps: int | None = None,
    with_draws: Literal[True],
) -> tuple[Problem, dict[str, Any]]: ...
def load_scenario(
    path: str | os.PathLike[str],
    *,
    horizon: float | None = None,
    steps: int | None = None,
    with_draws: bool = False,
) -> Problem | tuple[Problem, dict[str, Any]]:
    """Read a scenario file.

    Parameters
    ----------
    path : str or path
    horizon, steps : optional
        In place of the file's. A horizon alone keeps the length of a step.
    with_draws : bool
        Return ``(problem, options)``, for ``solve(problem, **options)`` or `compare`. The options
        are the file's ``over`` and ``risk``, and empty if it has no draws.

    Returns
    -------
    Problem
        Its ``model`` is the file's model.

    Raises
    ------
    InputError
        If the file cannot be read, is over 16 MiB, has a newer version, or breaks a rule.

    Warns
    -----
    EpicoreWarning
        If the file has draws, and they were not asked for.
    """
    from epicore._scenario.reading import naming_file, read_scenario

    scenario = read_scenario(path)
    with naming_file(path):
        problem = scenario.on_grid(horizon, steps).problem()
        options = scenario.uncertainty.options(problem)
    if with_draws:
        return problem, options
    if options:
        warn(
            f"{os.fspath(path)} has draws, which a Problem does not hold. To solve for them, use "
            "problem, options = load_scenario(path, with_draws=True) and solve(problem, **options)",
            EpicoreWarning,
        )
    return problem


def save_scenario(
    problem_or_model: Problem | Model,
    path: str | os.PathLike[str],
    *,
    over: Mapping[str, Any] | None = None,
    risk: float = 0.0,
) -> None:
    """Write a scenario file from which `load_scenario` gives the same results.

    A Python function of time is saved as its value on each step.

    Parameters
    ----------
    problem_or_model : Problem or Model
        A model is saved with its default problem.
    path : str or path
    over, risk : optional
        As in `solve`. The draws are written into the file.

    Raises
    ------
    InputError
        If the format cannot hold it, as with a problem that resumes a run, or if the file cannot
        be written. An existing file is then left as it was.
    """
    from epicore._base.files import replacing
    from epicore._scenario.over import Uncertainty
    from epicore._scenario.writing import scenario_bytes

    content = scenario_bytes(problem_or_model, Uncertainty(over, risk))
    with replacing(path) as draft:
        draft.write_bytes(content)
