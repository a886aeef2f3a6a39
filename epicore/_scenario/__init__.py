"""Scenario files: a model and its problem in TOML. docs/scenarios.md defines the format."""

import os

from epicore._control.problem import Problem
from epicore._model.model import Model

__all__ = ["load_scenario", "save_scenario"]


def load_scenario(
    path: str | os.PathLike[str], *, horizon: float | None = None, steps: int | None = None
) -> Problem:
    """Read a scenario file.

    Parameters
    ----------
    path : str or path
    horizon, steps : optional
        In place of the file's. A horizon alone keeps the length of a step.

    Returns
    -------
    Problem
        Its ``model`` is the file's model.

    Raises
    ------
    InputError
        If the file cannot be read, is over 16 MiB, has a newer version, or breaks a rule.
    """
    from epicore._scenario.reading import naming_file, read_scenario

    scenario = read_scenario(path)
    with naming_file(path):
        return scenario.on_grid(horizon, steps).problem()


def save_scenario(problem_or_model: Problem | Model, path: str | os.PathLike[str]) -> None:
    """Write a scenario file from which `load_scenario` gives the same results.

    A Python function of time is saved as its value on each step.

    Parameters
    ----------
    problem_or_model : Problem or Model
        A model is saved with its default problem.
    path : str or path

    Raises
    ------
    InputError
        If the format cannot hold it, as with a problem that resumes a run, or if the file cannot
        be written. An existing file is then left as it was.
    """
    from epicore._base.files import replacing
    from epicore._scenario.writing import scenario_bytes

    content = scenario_bytes(problem_or_model)
    with replacing(path) as draft:
        draft.write_bytes(content)
