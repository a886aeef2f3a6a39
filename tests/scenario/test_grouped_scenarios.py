"""Scenario files of models with groups."""

from pathlib import Path

import numpy as np
import pytest
from grouped_models import by_age, by_place

import epicore as ec

ROOT = Path(__file__).parents[2]
HEAD = """version = 2
[model]
kind = "equations"
groups = { risk = ["from", "file"], age = ["a", "b", "c"] }
x0 = { "x[risk]" = 1, "y[risk, age]" = 1 }
controls = { "u[age]" = [0, 1] }
equations = { x = "-x", y = "-u * y" }
[problem]
horizon = 3
steps = 3
"""


@pytest.fixture
def load(tmp_path):
    def read(text):
        (tmp_path / "s.toml").write_text(text, encoding="utf-8")
        return ec.load_scenario(tmp_path / "s.toml")

    return read


def assert_saved_whole(problem, path):
    ec.save_scenario(problem, path)
    loaded, text = ec.load_scenario(path), path.read_text(encoding="utf-8")
    assert loaded.model == problem.model
    u = np.random.default_rng(1).uniform(0, 0.01, (problem.steps, len(problem.model.controls)))
    assert loaded.cost(u) == problem.cost(u)
    assert np.array_equal(loaded.gradient(u), problem.gradient(u))
    for part in ("bounds", "limits", "budgets"):
        assert list(getattr(loaded, part)) == list(getattr(problem, part))
        for key, ends in getattr(problem, part).items():
            for ours, theirs in zip(ends, getattr(loaded, part)[key], strict=True):
                assert np.all(np.transpose(ours) == np.transpose(theirs))
    ec.save_scenario(loaded, path)
    assert path.read_text(encoding="utf-8") == text
    return text


def test_the_stored_sample_means_what_it_did():
    problem = ec.load_scenario(ROOT / "tests/data/scenario_v2_groups.toml")
    idle = ec.solve(problem.only())
    start, rates = np.array([[1, 2, 3], [4, 5, 60]]), np.outer([1, 2], [0.1, 0.2, 0.3])
    end = start * np.exp(-2 * rates)
    assert idle["A"][-1] == pytest.approx(end, rel=1e-7)
    running = 3 * (10 + 2 * 2 + 3 * 3) + ((start - end) / rates + 2 * end).sum()
    assert idle.cost == pytest.approx(running + (end * [[1, 1, 1], [1, 2, 3]]).sum(), rel=1e-7)
    assert problem.effort["u['young']"] == 3
    assert problem.effort["w[0]"].tolist() == [1.5, 2.5, 3.5]
    assert problem.bounds["w[1]"] == (0, 0.5)
    assert problem.bounds["u['65']"][1].tolist() == [0, 2, 2]
    assert problem.limits["B"][1].tolist() == [[100, 200, 300]] * 3
    assert problem.budgets["u"][1].tolist() == [1, 2, 3]


@pytest.mark.parametrize("places, ages, steps", [(2, 2, 2), (2, 3, 3), (3, 2, 8), (1, 1, 4)])
def test_every_grouped_value_is_saved_to_the_last_bit(tmp_path, places, ages, steps):
    draw = np.random.default_rng(0).random
    model = by_place(places, ages)
    problem = ec.Problem(
        model,
        1,
        steps,
        running={"I": draw((steps, places, ages)), "E": draw((places, ages)), "H": lambda t: t},
        terminal={"deaths": draw((places, ages)), "sum(I, place)": draw(ages), "D": 2},
        effort={"u": draw((steps, places)), "u['town 0']": 3},
        bounds={"u": (0, dict(zip(model.groups["place"], draw(places), strict=True)))},
        limits={"H": (1, 5), "I": draw((places, ages)), "u": (None, draw((steps, places)))},
        budgets={"u": (0.1, 0.5), "sum(H, age)": (None, draw(places)), "H": draw((places, ages))},
        schedule={"C": draw((ages, ages)), "fatal": draw((steps, ages)), "M[0, 0]": 0.1},
        x0={"E": draw((places, ages)), "H[0, 0]": 1, "D": 4},
    )
    assert assert_saved_whole(problem, tmp_path / "s.toml").startswith("version = 2")


def test_a_function_that_is_followed_is_saved_by_group(tmp_path):
    course = {"severe": lambda t: np.array([0.1, 0.2, 0.3]) * (1 + np.sin(t) / 2)}
    problem = ec.Problem(by_age(3), 5, running={"H": 1}, schedule=course)
    assert "polynomials" in assert_saved_whole(problem, tmp_path / "s.toml")


def test_a_saved_file_is_short(tmp_path):
    problem = ec.Problem(by_place(20, 16), 10, 100, effort={"u": np.arange(20)})
    text = assert_saved_whole(problem, tmp_path / "s.toml")
    assert "\"I[place, age]\" = 0\n\"I['town 0', '40-44']\" = 10\n" in text
    assert "by_step" not in text


def test_labels_may_be_words_of_the_format(load):
    problem = load(HEAD + "running = { x = { file = 2, from = 3 } }")
    assert problem.running["x"].tolist() == [[3, 2]] * 3


def test_as_many_steps_as_groups_are_told_apart(load, tmp_path):
    problem = load(HEAD + "running = { u = { by_step = [1, 2, 3] } }\neffort = { u = [1, 2, 3] }")
    assert problem.running["u"].tolist() == [[1] * 3, [2] * 3, [3] * 3]
    assert list(problem.effort.values()) == [1, 2, 3]
    assert_saved_whole(problem, tmp_path / "t.toml")


@pytest.mark.parametrize(
    "line, message",
    [
        ("running = { x = [1, 2, 3] }", r"running.x has 3 values, but the axis risk has 2"),
        ("running = { y = [[1, 2, 3], [1, 2]] }", r"y\[1\] has 2 values, but the axis age has 3"),
        ("terminal = { y = [1, 2] }", r"risk \(2\), age \(3\)"),
        ("running = { u = { a = 1 } }", r"no value for 'b'"),
        ("effort = { u = { d = 1 } }", r"unknown label 'd'.*age \(3\)"),
        ("limits = { x = [1, 2] }", "ambiguous"),
        ("running = { 'sum(x)' = 'w.csv' }", "has no axes"),
        ("running = { x = 'w.csv' }", r"running.x: cannot read .*w.csv"),
        ("running = { x = { file = 'w.csv', colum = 'a' } }", "did you mean 'column'"),
    ],
)
def test_a_mistake_is_named(load, line, message):
    with pytest.raises(ec.InputError, match=message):
        load(HEAD + line)


def test_the_example_keeps_to_its_doses():
    best = ec.solve(ec.load_scenario(ROOT / "examples/vaccination_by_age.toml"))
    assert best.converged
    assert (best["v"] * best["S"][:-1]).sum(axis=1).max() == pytest.approx(5000, rel=1e-5)
