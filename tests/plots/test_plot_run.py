"""The figure of a run."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import epicore as ec

pytest.importorskip("matplotlib")

MODEL = ec.models.CovidDiabetes()


def by_label(figure):
    return {panel.get_ylabel().replace("\n", " "): panel for panel in figure.axes}


def key(figure):
    return [label.get_text() for legend in figure.legends for label in legend.get_texts()]


def test_a_solution_shows_both_runs_its_limits_and_its_controls():
    cap = np.linspace(30, 25, 260)
    best = ec.solve(ec.Problem(MODEL, limits={"H": cap, "Dc + Dcp": 40}))
    figure = best.plot()
    panels = by_label(figure)
    idle, controlled, limit = panels["H (people)"].lines
    assert_array_equal(idle.get_ydata(), ec.simulate(MODEL)["H"])
    assert_array_equal(controlled.get_ydata(), best["H"])
    assert_array_equal(limit.get_xydata(), np.column_stack([best.t[1:], cap]))
    assert_array_equal(panels["Dc + Dcp"].lines[1].get_ydata(), best["Dc"] + best["Dcp"])
    [steps] = panels["w (1/day)"].lines
    assert steps.get_drawstyle() == "steps-post"
    assert_array_equal(steps.get_ydata()[:-1], best["w"])
    assert key(figure) == ["optimal control", "no control", "limit"]
    assert {panel.get_xlabel() for panel in figure.axes} == {"time (days)"}


def test_a_run_without_control_has_one_curve_a_state():
    figure = ec.simulate(MODEL).plot()
    assert [len(panel.lines) for panel in figure.axes] == [1] * 5
    assert key(figure) == []


def test_an_unconverged_solve_is_not_called_optimal():
    with pytest.warns(ec.ConvergenceWarning):
        best = ec.solve(ec.Problem(MODEL), max_iter=1)
    assert "not converged" in key(best.plot())[0]


def test_two_hundred_states_are_drawn_by_family():
    run = ec.simulate(ec.models.DiabetesLifestyle(groups=50), horizon=5, controls={"u": 0.2})
    lines = {label: len(panel.lines) for label, panel in by_label(run.plot()).items()}
    assert lines == {f"{s}1 to {s}50 (people)": 100 for s in "PEDC"} | {"u (1/month)": 1}


def test_states_with_unrelated_names_are_all_drawn_in_few_panels():
    names = [f"x{n}y" for n in range(200)]
    model = ec.Equations(dict.fromkeys(names, 1), equations={name: f"-{name}" for name in names})
    figure = ec.simulate(model, horizon=1, steps=10).plot()
    assert len(figure.axes) <= 12
    assert sum(len(panel.lines) for panel in figure.axes) == 200


def test_a_run_that_fails_without_control_is_drawn_alone():
    model = ec.Equations({"x": 1}, controls={"u": (1, 2)}, equations={"x": "-x / u"})
    figure = ec.simulate(model, horizon=1, controls={"u": 1}).plot()
    assert [len(panel.lines) for panel in figure.axes] == [1, 1]


def test_names_stay_text_and_the_file_is_written(tmp_path):
    flow = r"$\nonsense$"
    model = ec.Compartmental({"_A": 1}, {}, {"u": (0, 1)}, {flow: ("_A", None, "u * _A")})
    best = ec.solve(ec.Problem(model, 1, 10, effort={"u": 1}, limits={flow: 5}))
    assert r"\$\nonsense\$" in by_label(best.plot(tmp_path / "run.png"))
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
