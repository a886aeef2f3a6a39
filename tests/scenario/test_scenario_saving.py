"""Saving scenario files, and loading them again."""

import math
import pickle
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import epicore as ec

ROOT = Path(__file__).parents[2]
FILES = sorted([*ROOT.glob("tests/data/scenario_v*.toml"), *ROOT.glob("examples/*.toml")])
MODELS = [getattr(ec.models, name) for name in ec.models.__all__]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.toml"


def again(subject, path):
    ec.save_scenario(subject, path)
    return ec.load_scenario(path)


def assert_same(loaded, problem):
    u = 0.05 * np.random.default_rng(0).random((problem.steps, len(problem.model.controls)))
    assert loaded.model == problem.model
    assert (loaded.horizon, loaded.steps) == (problem.horizon, problem.steps)
    assert loaded.cost(u) == problem.cost(u)
    assert_array_equal(loaded.gradient(u), problem.gradient(u))
    for part in ("bounds", "limits", "budgets", "final", "peak", "hold", "max_change"):
        np.testing.assert_equal(dict(getattr(loaded, part)), dict(getattr(problem, part)))


@pytest.mark.parametrize("built_in", MODELS)
def test_a_built_in_model_comes_back_with_its_default_problem(built_in, path):
    assert_same(again(built_in(), path), ec.Problem(built_in()))


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_file_comes_back_and_is_then_saved_unchanged(file, path):
    problem, options = ec.load_scenario(file, with_draws=True)
    ec.save_scenario(problem, path, **options)
    (loaded, kept), first = ec.load_scenario(path, with_draws=True), path.read_bytes()
    np.testing.assert_equal(kept, options)
    assert_same(loaded, problem)
    assert_same(pickle.loads(pickle.dumps(loaded)), problem)
    ec.save_scenario(loaded, path, **kept)
    assert path.read_bytes() == first


def test_formulas_and_switches_are_saved_as_they_were_written(path):
    again(ec.load_scenario(ROOT / "tests/data/scenario_v1_built_in.toml").only("xi1"), path)
    saved = tomllib.loads(path.read_text(encoding="utf-8"))["problem"]
    assert saved["running"]["i2 + i3"] == "2 * exp(-t / 10)"
    assert saved["bounds"] == {"xi1": [0, {"from": [0, 1], "values": [0, 0.8]}], "xi2": [0, 0]}


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_that_vary_in_time_come_back_to_the_bit(seed, path):
    random = np.random.default_rng(seed)
    steps = (1, 2, 3, 40)[seed % 4]

    def varying(size):
        a, b = size * random.random(2)
        return [a, size * random.random(steps), lambda t: a + b * t][random.integers(3)]

    model = ec.models.DiabetesLifestyle(
        groups=3, alpha=random.random((3, 3)), mu=random.random(3) / 50, x0={"D2": 1e6 / 3}
    )
    problem = ec.Problem(
        model,
        horizon=0.7,
        steps=steps,
        running={"C1": varying(1), "D1 * E2": varying(1e-7)},
        terminal={},
        effort={"v": varying(100)},
        bounds={"u": (None, varying(1)), "w": (varying(0.1), None)},
        limits={"C1 + C2": (None, varying(1e9)), "P1": (varying(1), math.inf)},
        budgets={"u": (0, random.random())},
        schedule={
            "alpha": random.random((steps, 3, 3)),
            "beta1": lambda t: 0.2 + t / 10,
            "gamma[1]": varying(0.1),
        },
        x0={"P3": 1e6 * random.random()},
    )
    assert_same(again(problem, path), problem)


def test_a_derived_population_still_follows_the_start_but_a_given_one_does_not(path):
    free = again(ec.models.MoroccoCovid(), path).model.replace(x0={"S": 850})
    fixed = again(ec.models.MoroccoCovid(N=4e7), path).model.replace(x0={"S": 850})
    assert (free.params["N"], fixed.params["N"]) == (1000, 4e7)


def test_only_assumed_defaults_are_marked(path):
    ec.save_scenario(ec.models.DiabetesLifestyle(mu=0.03), path)
    text = path.read_text(encoding="utf-8")
    marked = {line.split()[0] for line in text.splitlines() if line.endswith("; assumed")}
    assert {"beta1", "[problem.running]"} <= marked
    assert not {"mu", "[problem.effort]"} & marked
    assert "Reconstructed" in text


def test_awkward_names_come_back(path):
    flow = 'a = "b" # [c]\\ = 0'
    model = ec.Compartmental(
        x0={"β": 1, "version": 0},
        params={"kind": 0.1, "x0": 1e-300, "big": 1e22},
        flows={flow: ("β", "version", "kind *\n\tβ")},
        name="two\r\nlines = 'quoted'",
        horizon=3,
    )
    problem = ec.Problem(model, terminal={flow: 1})
    assert_same(again(problem, path), problem)


def test_equations_keep_what_r0_needs(path):
    model = ec.Equations(
        x0={"S": 0.99, "I": 0.01},
        equations={"S": "-new", "I": "new - I / 4"},
        derived={"new": "S * I / 2"},
        infected=["I"],
        new_infections={"I": "new"},
    )
    ec.save_scenario(model, path)
    assert ec.load_scenario(path, horizon=10).model == model


class Changed(ec.models.CovidDiabetes):
    pass


def unsavable():
    model = ec.models.CovidDiabetes()
    yield ec.Problem(model, resume=ec.simulate(model)), "resume"
    yield Changed(), "subclass"
    yield ec.simulate(model), "Problem or a Model"
    yield ec.Equations({"x": 1}, equations={"x": "x"}, name="\udc80"), "Unicode"
    yield ec.Equations({"x": 1}, equations={"x": "x"}, name="n" * 2**24), "16 MiB"


def test_what_cannot_be_saved_is_refused_and_the_file_is_kept(path):
    path.write_text("earlier")
    for subject, message in unsavable():
        with pytest.raises(ec.InputError, match=message):
            ec.save_scenario(subject, path)
    assert path.read_text() == "earlier"
    assert list(path.parent.iterdir()) == [path]


def test_a_default_problem_has_no_start_of_its_own(tmp_path):
    ec.save_scenario(ec.models.MultiStrain(), tmp_path / "saved.toml")
    assert "[problem.x0]" not in (tmp_path / "saved.toml").read_text(encoding="utf-8")
