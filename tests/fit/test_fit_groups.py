"""Fits of models with groups. Data come from SciPy or from closed forms."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from grouped_models import by_age, by_age_rates
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import epicore as ec
from epicore._cli import main, options
from epicore._scenario.reading import Scenario

PLACES, AGES = ["north", "it's, new sum(x]"], ["[0,5)", "5-9", "10 +"]
START = np.array([[900.0, 500, 300], [200, 700, 400]])
RATE, WEIGHT = np.array([0.1, 0.2, 0.4]), np.array([0.2, 0.5, 0.9])
MIX = np.arange(1.0, 10).reshape(3, 3)
DECAY = ec.Compartmental(
    groups={"place": PLACES, "age": AGES},
    x0={"I[place, age]": START, "D": 0},
    params={"k[age]": RATE, "w[age]": WEIGHT, "C[age, age]": MIX, "p": 0.5, "zero": 0},
    controls={"u[place]": (0, 1)},
    derived={"twice": "2 * I"},
    flows={"deaths": ("I", "D", "(k + u) * I"), "2nd look": (None, None, "deaths")},
)
T = np.arange(1.0, 13)


def ill(t, rate=RATE, start=START):
    return start * np.exp(-rate * t[:, None, None])


ILL, DEAD, NEW = ill(T), START - ill(T), ill(T - 1) - ill(T)
ALL = (1, 2)
NOISE = np.random.default_rng(0).normal(size=(len(T), 2, 3))


def by_entry(values):
    return {"t": T} | {f"I[{i}, {j}]": values[:, i, j] for i, j in np.ndindex(2, 3)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I['north', '5-9']", ILL[:, 0, 1]),
        ("I[1][1]", ILL[:, 1, 1]),
        ("I", ILL.sum(ALL)),
        ("I['5-9']", ILL[:, :, 1].sum(1)),
        ("""0.3 * sum(I["it's, new sum(x]", age])""", 0.3 * ILL[:, 1].sum(1)),
        ("I + 2 * D", (ILL + 2 * DEAD).sum(ALL)),
        ("sum(I, age) + deaths[0, 0]", ILL.sum(ALL) + DEAD[:, 0, 0]),
        ("new deaths[0, 1]", NEW[:, 0, 1]),
        ("new sum(deaths)", NEW.sum(ALL)),
        ("sum(new deaths)", NEW.sum(ALL)),
        ("new 2nd look[age=1]", NEW[:, :, 1].sum(1)),
        ("sum(deaths) + new sum(w * deaths)", (DEAD + WEIGHT * NEW).sum(ALL)),
        ("sum((1 - w) * I / p)", 2 * ((1 - WEIGHT) * ILL).sum(ALL)),
        ("sum(w) * w[2] * I", 1.6 * 0.9 * ILL.sum(ALL)),
        ("C[age, 0] * I", (MIX[:, 0] * ILL).sum(ALL)),
        ("C[0, age] * I", (MIX[0] * ILL).sum(ALL)),
        ("w * (C @ I)", (WEIGHT * (ILL @ MIX.T)).sum(ALL)),
    ],
)
def test_what_a_column_measures(text, expected):
    guess = DECAY.replace(**{"k[1]": 0.3})
    fitted = ec.fit(guess, {"t": T, "y": expected}, ["k[1]"], observe={"y": text})
    assert fitted.expected["y"] == pytest.approx(expected, rel=1e-4)
    assert fitted.params["k[1]"] == pytest.approx(0.2, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": "sum(I + D)"}, "once for each group"),
        ({"observe": "C * I"}, "ambiguous"),
        ({"observe": "D[0]"}, "no axes"),
        ({"observe": "I['6-9']"}, "unknown label"),
        ({"observe": "I[age + 1]"}, "cannot shift"),
        ({"observe": "new sum(I)"}, "flows only"),
        ({"observe": "sum(I * I)"}, "a sum of states and flows"),
        ({"observe": "sum(w)"}, "a sum of states and flows"),
        ({"observe": "sum(I) / sum(w)"}, "a parameter of its own"),
        ({"observe": "sum(twice)"}, "is derived"),
        ({"observe": "I / zero"}, "divides by a parameter that is 0"),
        ({"observe": "w * I", "schedule": {"w[1]": lambda t: t}}, "cannot be in schedule"),
        ({"observe": "sum(deaths)"}, r"new sum\(deaths\)"),
        ({"schedule": {"k[1]": lambda t: t}}, "both free and in schedule"),
        ({"free": ["k", "k[1]"]}, "repeats"),
        ({"bounds": {"w": (0, 1)}}, "unknown free name"),
        ({"bounds": {"k": (0, [1, 1])}}, r"age \(3\)"),
        ({"free": ["I['5-9']"], "bounds": {"I['5-9']": [(0, 1), (2, 3)]}}, "low, high"),
    ],
)
def test_refusals(options, message):
    options = {"free": ["k"]} | options | {"observe": {"y": options.get("observe", "I")}}
    with pytest.raises(ec.InputError, match=message):
        ec.fit(DECAY, {"t": T, "y": ILL.sum(ALL)}, **options)


def test_a_subscript_is_never_ignored():
    plain = ec.Compartmental({"I": 1}, {"k": 1}, flows={"out": ("I", None, "k * I")})
    for model, text in [(plain, "I[0]"), (plain, "new out[0]"), (ec.models.MultiStrain(), "S[0]")]:
        with pytest.raises(ec.InputError, match="no axes"):
            ec.fit(model, {"t": T, "y": T}, ["k"], observe={"y": text})
    with pytest.raises(ec.InputError, match=r"heading.*unknown label"):
        ec.fit(DECAY, {"t": T, "I['6-9']": T}, ["k"])


def test_too_many_free_entries():
    with pytest.raises(ec.InputError, match="C has 256 entries"):
        ec.fit(by_age(), {"t": T, "I": T}, ["C"])


def test_headings_need_no_observe(tmp_path):
    columns = {"I": ILL.sum(ALL), "New deaths['north', '[0,5)']": NEW[:, 0, 0]}
    columns |= {"sum(deaths['5-9'])": DEAD[:, :, 1].sum(1), "I[1, 2]": ILL[:, 1, 2]}
    pd.DataFrame({"t": T, **columns, "beds[0]": T}).to_csv(tmp_path / "cases.csv", index=False)
    fitted = ec.fit(DECAY.replace(k=0.3), tmp_path / "cases.csv", ["k"], "normal", starts=1)
    assert list(fitted.observed) == list(columns)
    assert fitted.params["k"] == pytest.approx(RATE, rel=1e-4)


@pytest.mark.parametrize("followed", [False, True])
def test_free_weights_agree_with_scipy(followed):
    def total(values):
        return (ill(T, np.array([0.1, values[0], 0.4]))[:, 0] * [0.8, 1 - values[1], 0.1]).sum(1)

    y = total([0.2, 0.5]) + NOISE[:, 0, 0]
    best = least_squares(lambda values: total(values) - y, [0.2, 0.5])
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 10)
    fitted = ec.fit(
        DECAY.replace(**{"k[1]": 0.3, "w[1]": 0.3}),
        {"t": T, "y": y},
        ["k[1]", "w[1]"],
        observe={"y": "sum((1 - w) * I['north'])"},
        schedule={"p": np.sin} if followed else None,  # which needs error control
    )
    assert list(fitted.params.values()) == pytest.approx(best.x, rel=1e-4)
    widths = np.ptp(list(fitted.intervals.values()), axis=1)
    assert widths == pytest.approx(2 * 2.228 * errors, rel=0.01)


@pytest.fixture(scope="module")
def fitted():
    guess = DECAY.replace(k=0.3, x0={"I['5-9']": 100})
    return ec.fit(guess, by_entry(ILL + NOISE), ["k", "I[place, 1]"], starts=2)


def test_results_by_entry_and_by_name(fitted):
    for result in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert list(result.params)[1::2] == ["k['5-9']", "I['north', '5-9']"]
        assert result.params["k"] == pytest.approx(RATE, rel=0.02)
        assert result.params["k[1]"] == result.params["k['5-9']"] == result.model.params["k"][1]
        assert result.params["I['5-9']"] == pytest.approx(START[:, 1], rel=0.01)
        assert (result.model.x0["I"][:, 1] == result.params["I['5-9']"]).all()
        low, high = result.intervals["k"]
        assert (low[2], high[2]) == result.intervals["k[-1]"]
        assert ((low < result.params["k"]) & (result.params["k"] < high)).all()
        assert "(6 columns)" in repr(result)
        assert result.to_pandas().shape == (12, 19)
    with pytest.raises(KeyError, match="only 2 of the 6 entries"):
        fitted.params["I"]
    with pytest.raises(KeyError, match="unknown free name"):
        fitted.params["w"]


def test_draws_feed_ensembles_and_comparisons(fitted):
    draws = fitted.draws(20, seed=1)
    expected = draws["I['north', '5-9']"] * np.exp(-5 * draws["k['5-9']"])
    assert ec.simulate_many(fitted.model, draws, 5)["I"][:, -1, 0, 1] == pytest.approx(expected)
    problem = ec.Problem(fitted.model, 2, 20, running={"I": 1}, effort={"u": 1e3})
    assert "20 draws" in repr(ec.compare(problem).over(draws, wtp=1))


def test_many_columns_are_small_multiples(fitted):
    figure = fitted.plot()
    assert [panel.get_title() for panel in figure.axes[::2]] == list(fitted.observed)


def test_bounds_by_label_and_by_entry():
    bounds = {"k[0]": (0.15, 1), "k": (None, pd.Series([0.3, 1, 0.01], AGES[::-1]))}
    with pytest.warns(ec.FitWarning):
        fitted = ec.fit(DECAY, by_entry(ILL + NOISE), "k", bounds=bounds, starts=1)
    assert fitted.params["k"] == pytest.approx([0.15, 0.2, 0.3], rel=0.02)


def test_controls_schedules_and_reporting():
    rates = np.array([0.1, 0.2, 0.7]) + np.array([[0.05], [0]])
    data = by_entry(ill(T, rates))
    data["I[0, 0]"] = 0.4 * data["I[0, 0]"]
    data["I[1, 1]"] = 0.7 * data["I[1, 1]"]
    fitted = ec.fit(
        DECAY.replace(k=0.3),
        data,
        ["k[0]", "k[1]", "reporting[I[0, 0]]"],
        reporting={"I[1, 1]": 0.7},
        controls={"u": {"north": 0.05}},
        schedule={"k['10 +']": 0.7},
        starts=1,
    )
    assert list(fitted.params.values()) == pytest.approx([0.1, 0.2, 0.4], rel=1e-4)


def test_a_map_with_numbers_for_labels():
    model = ec.Equations(
        {"x[year]": 1},
        {"A[year, year]": 0.3},
        equations={"x": "A @ x"},
        groups={"year": [2020, 2021]},
        discrete=True,
    )
    matrix = np.array([[0.3, -0.9], [0.8, 0.3]])
    x = np.array([np.linalg.matrix_power(matrix, t) @ [1, -2] for t in range(1, 13)])
    data = {"t": T, "x[2020]": x[:, 0], "x['2021']": x[:, 1]}
    fitted = ec.fit(model, data, ["A[0][1]", "A[2021, 2020]", "x[2021]"])
    assert fitted.model.params["A"] == pytest.approx(matrix)
    assert fitted.params["x['2021']"] == pytest.approx(-2)


def test_sixteen_entries_from_sixteen_columns():
    model, t = by_age(), np.arange(0.0, 141, 7)
    beta, C, severe, N = (model.params[name] for name in ("beta", "C", "severe", "N"))

    def rates(_, x):
        return np.append(by_age_rates(x[:80], 0, beta, C, severe, N), 0.2 * severe * x[32:48])

    start = np.append(list(model.x0.values()), np.zeros(16))
    admitted = np.diff(solve_ivp(rates, t[[0, -1]], start, t_eval=t, rtol=1e-8).y[80:])
    counts = np.random.default_rng(1).poisson(admitted)
    data = {"t": t[1:]} | {f"new admissions[{i}]": column for i, column in enumerate(counts)}
    fitted = ec.fit(model.replace(severe=0.02), data, ["severe"], "poisson", starts=2)
    # Severity leaves the outbreak as it is, so each estimate has a closed form.
    assert fitted.params["severe"] == pytest.approx(severe * counts.sum(1) / admitted.sum(1), 1e-4)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    scenario = Scenario(DECAY.replace(k=0.3), {"schedule": {"w": WEIGHT}})
    monkeypatch.setattr(options, "load_target", lambda *_: scenario)
    pd.DataFrame(by_entry(ILL + NOISE)).to_csv(path := tmp_path / "cases.csv", index=False)
    free = "k,I['north', '[0,5)']"
    main(["fit", "decay", str(path), "--free", free, "--bounds", "k=0:2", "--starts=1", "--json"])
    found = json.loads(capsys.readouterr().out)["params"]
    assert list(found.values()) == pytest.approx([*RATE, 900], rel=0.02)
