"""Grouped results as tidy rows, as datasets and in print."""

import csv
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import epicore as ec

pd = pytest.importorskip("pandas")

PLACES, AGES = ["Fes, old", 'the "port"'], ["5-9", "10-14", "-1"]
START = np.array([[1.0, 2, 3], [40, 50, 60]])
RATES = np.array([0.1, 0.2, 0.3])
MODEL = ec.Compartmental(
    groups={"place": PLACES, "age": AGES},
    x0={"I[place, age]": START, "X[age, place]": START.T, "R[age]": 0, "D": 0},
    params={"g[age]": RATES, "C[age, age]": np.eye(3)},
    controls={"u[place]": (0, 1), "w": (0, 1)},
    flows={"ends": ("I", "R", "g * I"), "deaths": ("X", "D", "(u + w) * X")},
)
CONTROLS = {"u": {PLACES[0]: 0.1, PLACES[1]: 0.3}, "w": 0.2}
RUN = ec.simulate(MODEL, 2, 40, CONTROLS)
DEAD = (START * (1 - np.exp(-2 * np.array([[0.3], [0.5]])))).sum()


def test_each_row_has_its_own_values_and_nothing_counts_twice():
    table = RUN.to_pandas()
    assert list(table) == ["t", "place", "age", "I", "X", "R", "D", "u", "w", "ends", "deaths"]
    assert len(table) == 41 * (6 + 3 + 1)
    last = table[table.t == 2]
    [row] = last[(last.place == PLACES[1]) & (last.age == "10-14")].itertuples()
    assert_allclose([row.I, row.X, row.u, row.w], [50 * np.exp(-0.4), 50 / np.e, 0.3, 0.2], 1e-6)
    assert_allclose(table.groupby("t")[["I", "X", "R", "D"]].sum().sum(axis=1), 2 * START.sum())
    assert_allclose(last[last.age.isna()].D, [DEAD], 1e-6)
    recovered = START.sum(axis=0) * (1 - np.exp(-2 * RATES))
    assert_allclose(last.groupby("age", observed=True).R.sum(), recovered, 1e-6)
    assert (table.w == 0.2).all()
    assert_array_equal(table.u.isna(), table.place.isna())


def test_the_file_reads_back_as_the_table(tmp_path):
    RUN.to_csv(tmp_path / "run.csv")
    read = pd.read_csv(tmp_path / "run.csv")
    pd.testing.assert_frame_equal(read, RUN.to_pandas().astype(read.dtypes.to_dict()), rtol=1e-12)
    with (tmp_path / "run.csv").open() as file:
        assert list(csv.reader(file))[10] == ["0.0", *[""] * 5, "0.0", "", "0.2", "", ""]


def test_names_that_clash_and_a_control_with_an_axis_of_its_own():
    model = ec.Equations(
        groups={"x": 2, "t": 1, "member": 3},
        x0={"x[x, t]": 1},
        params={"k": 1},
        controls={"u[member]": (0, 1)},
        equations={"x": "-k * x * sum(u)"},
    )
    table = ec.simulate(model, 1, 2).to_pandas()
    assert list(table) == ["t_", "x_", "t", "member", "x", "u"]
    assert (table.x.count(), table.u.count()) == (3 * 2, 3 * 3)
    runs = ec.simulate_many(model, {"k": [1, 2]}, 1, 2)
    assert list(runs.to_pandas()) == ["member_", "k", "t_", "ok", "x_", "t", "member", "x", "u"]
    pytest.importorskip("xarray")
    assert runs.to_xarray()["x"].dims == ("member_", "t_", "x_", "t")


def test_an_ensemble_has_what_was_varied_by_label():
    vary = {"g": [RATES, 2 * RATES], "R": [[1, 2, 3], [4, 5, 6]], "C": [np.eye(3), 2 * np.eye(3)]}
    runs = ec.simulate_many(MODEL, vary, 2, 80, CONTROLS, save=40)
    table = runs.to_pandas()
    rows = table.dropna(subset="I")
    starts = np.tile(START.ravel(), 6)
    assert_allclose(rows.I, starts * np.exp(-rows.g * rows.t), 1e-6)
    assert table[table.t == 0].groupby("member")["R(0)"].sum().tolist() == [6, 15]
    assert_array_equal(table["C['5-9', '5-9']"], table.member + 1)
    assert set(rows.u) == {0.1, 0.3}
    pytest.importorskip("xarray")
    data = runs.to_xarray()
    assert data["C"].dims == ("member", "age", "age_")
    assert data["R(0)"].sel(member=1, age="-1") == 6
    assert_allclose(data["I"].sel(member=1, t=2), START * np.exp(-4 * RATES), 1e-6)


def test_datasets():
    pytest.importorskip("xarray")
    data = RUN.to_xarray()
    assert (data["X"].dims, data["u"].dims) == (("t", "age", "place"), ("t", "place"))
    assert_allclose(data["X"].sel(t=2, place=PLACES[1], age="-1"), 60 / np.e, 1e-6)
    assert not np.shares_memory(data["I"].values, RUN.x)
    built_in = ec.models.DiabetesLifestyle(groups=2)
    assert ec.simulate(built_in, 1).to_xarray()["P2"][0] == built_in.x0["P2"]
    # The least of x(1) + u^2 / 2, with x' = -k u, is at u = k.
    model = ec.Equations(
        {"x[g]": 5}, {"k[g]": 1}, {"u[g]": (0, 9)}, {"x": "-k * u"}, groups={"g": ["a", "b"]}
    )
    problem = ec.Problem(model, 1, 4, terminal={"x": 1}, effort={"u": 1})
    many = ec.solve_many(problem, {"k": [[1, 2], [3, 4]]}).to_xarray()
    assert_allclose(many["u"].sel(g="b"), [[2] * 5, [4] * 5], 1e-5)
    assert_allclose(many["cost"], [10 - 5 / 2, 10 - 25 / 2], 1e-6)
    assert_allclose(ec.solve(problem).to_pandas().u, 1, 1e-5)


def test_xarray_is_an_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="'xarray' extra"):
        RUN.to_xarray()


def test_a_run_prints_totals():
    assert f"I={(START * np.exp(-2 * RATES)).sum():.6g}, X=" in repr(RUN)
    assert repr(RUN).endswith(f"D={DEAD:.6g} in total over place (2), age (3)>")
