"""Bands over draws, final limits and peaks in the figure of a solution, on x' = a - u."""

import numpy as np
import pytest
from pytest import approx

import epicore as ec

pytest.importorskip("matplotlib")

PLAIN = ec.Equations({"x": 0}, {"a": 1}, {"u": (0, 2)}, {"x": "a - u"})
DRAWS = {"a": np.linspace(0.5, 1.5, 41)}


def grouped(count):
    return ec.Equations({"x[g]": 0}, {"a": 1}, {"u": (0, 2)}, {"x": "a - u"}, groups={"g": count})


def marked(panel, marker):
    return np.vstack([line.get_xydata() for line in panel.lines if line.get_marker() == marker])


def bands_at_the_end(panel):
    corners = (band.get_paths()[0].vertices for band in panel.collections)
    return np.array([[f(xy[xy[:, 0] == 4, 1]) for f in (min, max)] for xy in corners])


def test_a_band_a_final_limit_and_held_steps():
    problem = ec.Problem(PLAIN, 4, 8, effort={"u": 1}, final={"x": 2}, hold={"u": 2})
    figure = ec.solve(problem, over=DRAWS).plot()
    state, control = figure.axes
    assert bands_at_the_end(state) == approx(np.array([[-2, 2], [-1.9, 1.9]]), abs=1e-4)
    assert marked(state, "<").tolist() == [[4, 2]]
    assert control.lines[0].get_drawstyle() == "steps-post"
    assert [label.get_text() for label in figure.legends[0].get_texts()] == [
        *("optimal control", "no control", "final limit", "all 41 draws", "the middle 95%")
    ]


def test_a_formula_with_a_peak_gets_a_panel():
    problem = ec.Problem(PLAIN, 4, 8, bounds={"u": (0, 0)}, peak={"x * (3 - x)": 1})
    panel = ec.solve(problem).plot().axes[1]
    assert marked(panel, "o") == approx(np.array([[1.5, 2.25]]))


@pytest.mark.parametrize("count", [2, 9])
def test_groups(count):
    caps = 2.0 + np.arange(count)
    terms = {"final": {"x": (None, caps)}, "limits": {"x": 5}, "peak": {"x": 1e-3}}
    best = ec.solve(ec.Problem(grouped(count), 4, 8, effort={"u": 1}, **terms), over=DRAWS)
    total, entries, ends, _ = best.plot().axes
    assert bands_at_the_end(total)[0] == approx([-2 * count, 2 * count], abs=1e-3)
    assert len(marked(total, "o")) == 1
    assert bands_at_the_end(entries)[0] == approx([-2, 2], abs=1e-3)
    assert marked(ends, "<")[:, 0] == approx(caps)
    for panel, cap in zip(best.plot(by="g", names="x").axes, caps, strict=False):
        assert marked(panel, "<").tolist() == [[4, cap]]
        assert bands_at_the_end(panel)[0] == approx([-2, 2], abs=1e-3)
    best.plot(kind="heatmap")
