"""What any release stored opens whole."""

import copy
import io
import pickle
import subprocess
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import samples

import epicore as ec
from epicore._base import storage

STORED = sorted((Path(__file__).parents[1] / "data").glob("*samples_*.pickle"))
# These count a solver's work, which differs between processors.
WORK = {"iterations", "evaluations", "residual", "history", "status"}


@cache
def fresh(kind):
    return getattr(samples, kind)()


def public_data(value):
    names = [name for name in dir(value) if not name.startswith("_") and name not in WORK]
    return {name: held for name in names if not callable(held := getattr(value, name))}


def assert_same(stored, new, where, tolerance):
    """Through every public attribute and entry."""
    assert type(stored) is type(new), where
    if isinstance(new, ec.Model) and stored != new:  # a fit's values differ by rounding
        assert_same({**stored.params, **stored.x0}, {**new.params, **new.x0}, where, tolerance)
        assert stored.replace(x0=new.x0, **new.params) == new, where
    elif isinstance(new, ec.Model | str | None):
        assert stored == new, where
    elif isinstance(new, float | int | np.ndarray):
        if np.asarray(new).dtype.kind in "UM":
            np.testing.assert_array_equal(stored, new, where)
        else:
            np.testing.assert_allclose(stored, new, err_msg=where, **tolerance)
    elif isinstance(new, Mapping | list | tuple):
        keys = list(new) if isinstance(new, Mapping) else range(len(new))
        assert (list(stored) if isinstance(new, Mapping) else range(len(stored))) == keys, where
        for key in keys if not hasattr(new, "_fields") else ():
            assert_same(stored[key], new[key], f"{where}[{key!r}]", tolerance)
    else:
        assert type(new).__module__.startswith("epicore") or stored == new, where
    if type(new).__module__.startswith("epicore") and not isinstance(new, ec.Model):
        assert_same(public_data(stored), public_data(new), where, tolerance)


def on_its_floors(solution):
    """A population whose floor binds is 0. What a solver leaves of it is no part of the answer."""
    exact = copy.copy(solution)
    exact.x = np.where(solution.x < 1e-10 * solution.x[0].sum(), 0.0, solution.x)
    return exact


def assert_works_alike(stored, new, name):
    if name in ("Forecast", "Backtest", "EffectiveR"):  # whose draws differ between NumPys
        tables = [each.to_pandas() for each in (stored, new)]
        assert repr(stored)[:40] == repr(new)[:40]
        assert list(tables[0]) == list(tables[1]) and tables[0]["date"].equals(tables[1]["date"])
        return
    if name == "solution with floors":
        stored, new = on_its_floors(stored), on_its_floors(new)
    # Solves agree to their tolerance between processors, and Sobol points between SciPys.
    sobol = name in ("SobolIndices", "index")
    tolerance = {"atol": 0.02} if sobol else {"rtol": 1e-4, "atol": 1e-5}
    assert_same(stored, new, name, tolerance)
    for use in USES.get(type(new), ()):
        assert_same(use(stored), use(new), f"{name}, used", tolerance)
    if hasattr(new, "to_pandas"):
        tables = (each.to_pandas().drop(columns=WORK, errors="ignore") for each in (stored, new))
        assert_same(*(table.to_dict("list") for table in tables), name, tolerance)


def over_draws(comparison):
    name, value = next(iter(comparison.problem.model.params.items()))
    return comparison.over({name: [0.9 * value, 1.1 * value]})


# What reads an object's private parts.
USES = {
    ec.Problem: [lambda problem: ec.solve(problem).cost],
    ec.Run: [ec.Run.error_estimate, lambda run: ec.simulate(run.model, 1, resume=run).x],
    ec.Solution: [ec.Run.error_estimate, ec.effective_r],
    ec.Runs: [lambda runs: runs.quantiles(f"2 * {runs.model.states[0]}")],
    ec.Reliability: [lambda reliability: reliability.runs.x],
    ec.Comparison: [over_draws, lambda comparison: comparison.best(1.0)],
    ec.Fit: [lambda fitted: fitted.draws(4, seed=2), lambda fitted: repr(fitted)[:70]],
}


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_stored_objects_open_whole(path):
    new = fresh(path.stem.rpartition("_")[0])
    for name, stored in pickle.loads(path.read_bytes()).items():
        if name == "draws":  # SciPy's hypercubes differ between its releases
            assert {key: values.shape for key, values in stored.items()} == {
                "beta": (8,),
                "I": (8,),
            }
        else:
            assert_works_alike(stored, new[name], name)


def every_sample():
    kinds = {path.stem.rpartition("_")[0] for path in STORED}
    return {name: sample for kind in kinds for name, sample in fresh(kind).items()}


def test_a_pickle_names_only_public_classes():
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    named = set()
    new = {name: sample for name, sample in every_sample().items() if name != "error"}
    for name, stored in Watching(io.BytesIO(pickle.dumps(new))).load().items():
        assert_same(stored, new[name], name, {"rtol": 0})
    assert {module for module in named if "epicore" in module} == {"epicore", "epicore.models"}


def test_each_object_opens_in_a_process_that_has_imported_nothing(tmp_path):
    """Its class may belong to a toolbox that loads on first use."""
    names = ["fold", "strategy", "round", "index", "info", "error", "negative-binomial fit"]
    for name in names:
        (tmp_path / "one").write_bytes(pickle.dumps(sample := every_sample()[name]))
        code = "import pickle; print(type(pickle.load(open('one', 'rb'))).__name__)"
        result = subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
        )
        assert result.stdout.strip() == type(sample).__name__


@pytest.mark.parametrize("name", ["CovidDiabetes", "Run", "NextGeneration", "params"])
def test_a_newer_format_is_refused(name, monkeypatch):
    sample = every_sample()[name]
    with monkeypatch.context() as future:
        future.setattr(storage, "VERSION", storage.VERSION + 1)
        stored = pickle.dumps(sample)
    with pytest.raises(ec.InputError, match="newer than this epicore"):
        pickle.loads(stored)
