"""One number for each member of an ensemble."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epicore._base.checks import Array, brief
from epicore._base.errors import InputError, SimulationError
from epicore._base.failures import report_failures
from epicore._base.progress import Progress, reporter
from epicore._model.model import Model, description_of
from epicore._simulation.ivp import make_ivp
from epicore._simulation.members import read_vary, without_earlier_values


def evaluate_many(
    function: Callable[[Any], float],
    model: Model,
    vary: Mapping[str, Any],
    *,
    progress: Progress | None = None,
) -> Array:
    """Call a function of a model, such as `r0`, once for each row of `vary`.

    This is a Python loop: for runs and solves, `simulate_many` and `solve_many` are far quicker.

    Returns
    -------
    ndarray, shape (members,)
        NaN, with one warning, where the function raised a `SimulationError`.
    """
    if not callable(function):
        raise InputError(f"function must take a model and give a number, not be {brief(function)}")
    ivp = make_ivp(model, 1, 1, None)
    columns = read_vary(ivp, without_earlier_values(ivp, vary)).named()
    starts = [name for name in columns if description_of(model).select(name, "state")]
    count = len(next(iter(columns.values())))
    report = reporter(progress, count)
    results, ok = np.full(count, np.nan), np.ones(count, dtype=np.bool_)
    for member in range(count):
        row = {name: values[member].tolist() for name, values in columns.items()}
        if x0 := {name: row.pop(name) for name in starts}:
            row["x0"] = x0
        try:
            results[member] = _numbers(function(model.replace(**row)), (), "function")
        except SimulationError:
            ok[member] = False
        if report is not None:
            report(member + 1)
    report_failures(ok, "members failed and are NaN")
    return results


def read_outcome(outcome: Any, vary: Mapping[str, Any], count: int) -> Array:
    """Given as numbers or as a function of the draws. What is not finite has failed."""
    return _numbers(outcome(vary) if callable(outcome) else outcome, (count,), "outcome")


def _numbers(given: Any, shape: tuple[int, ...], what: str) -> Array:
    wanted = f"one number for each of the {shape[0]:,} draws" if shape else "one number"
    try:
        if hasattr(given, "_variation") or np.asarray(given).dtype.kind not in "biuf":
            raise ValueError
    except ValueError:
        raise InputError(f"{what} must give {wanted}, not {brief(given)}") from None
    values: Array = np.ma.filled(np.ma.asarray(given, dtype=np.float64), np.nan)
    if values.shape not in (shape, (*shape, 1)):
        raise InputError(
            f"{what} must give {wanted}, not an array of shape {values.shape}"
            + ": take one time and one group, or add the groups up" * (values.ndim > len(shape))
        )
    return values.reshape(shape)
