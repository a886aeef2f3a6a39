"""What a fit gives: intervals, draws, tables and plots, in Python and on the command line."""

import csv
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from test_fit import DECAY, LINE, T, course, dead, sir

import epicore as ec
from epicore._cli import main

RATES = {"beta": 0.6, "gamma": 0.25}
DAYS = np.arange(2, 42, 2)
WELL, ILL = course(DAYS, **RATES)
NEW = -np.diff(WELL, prepend=1996)


def covered(simulate, model, truth, trials, **options):
    """The share of seeded outbreaks whose interval holds the truth."""
    random, hits = np.random.default_rng(0), []
    for _ in range(trials):
        intervals = ec.fit(model, simulate(random), list(truth), starts=1, **options).intervals
        hits.append([low <= truth[name] <= high for name, (low, high) in intervals.items()])
    return np.mean(hits, axis=0)


def assert_is_95_percent(shares, trials):
    low, high = np.divide(stats.binom.interval(0.99, trials, 0.95), trials)
    assert ((low <= shares) & (shares <= high)).all(), shares


@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (lambda random: {"I": random.normal(ILL, 20)}, {}),
        (
            lambda random: {"new infections": random.poisson(0.5 * NEW)},
            {"likelihood": "poisson", "reporting": 0.5},
        ),
        (
            lambda random: {"I": random.negative_binomial(10, 10 / (10 + ILL))},
            {"likelihood": "negative-binomial"},
        ),
    ],
    ids=["normal", "poisson", "negative-binomial"],
)
def test_intervals_cover_the_truth(simulate, options):
    model = sir(beta=0.7, gamma=0.3)
    shares = covered(lambda random: {"t": DAYS} | simulate(random), model, RATES, 120, **options)
    assert_is_95_percent(shares, 120)


def test_intervals_allow_for_weighting_short_columns_by_their_estimated_noise():
    names = "uvwxyz"
    model = ec.Equations(dict.fromkeys(names, 0), {"a": 1}, equations=dict.fromkeys(names, "a"))

    def simulate(random):
        return {"t": T} | {name: random.normal(2 * T, 1) for name in names}

    assert_is_95_percent(covered(simulate, model, {"a": 2}, 200), 200)


@pytest.fixture(scope="module")
def fitted():
    data = {
        "date": np.datetime64("2021-01-01") + DAYS,
        "cases": np.random.default_rng(0).poisson(0.5 * NEW).astype(float),
    }
    data["cases"][3] = np.nan
    return ec.fit(
        sir(infected=["I"]),
        data,
        ["beta", "I", "reporting"],
        "poisson",
        observe={"cases": "new infections"},
        controls={},
    )


class TestDraws:
    @pytest.mark.parametrize("method", ["lhs", "sobol"])
    def test_those_of_a_line_have_the_spread_of_linear_regression(self, method):
        y = 3 - 2 * T + np.random.default_rng(0).normal(0, 0.5, len(T))
        draws = ec.fit(LINE, {"t": T, "x": y}, ["a", "x"]).draws(4096, seed=1, method=method)
        line = stats.linregress(T, y)
        reach = stats.t.ppf([0.025, 0.975], len(T) - 2) * line.stderr
        assert np.quantile(draws["a"], [0.025, 0.975]) - line.slope == pytest.approx(
            reach, rel=0.01
        )
        correlation = -T.mean() / np.sqrt(np.mean(T**2))
        assert np.corrcoef(draws["a"], draws["x"])[0, 1] == pytest.approx(correlation, abs=0.02)

    def test_they_are_seeded_and_feed_an_ensemble(self, fitted):
        draws = fitted.draws(50, seed=1)
        np.testing.assert_equal(draws, fitted.draws(50, seed=1))
        assert list(draws) == ["beta", "I"]
        runs = ec.simulate_many(fitted.model, vary=draws, horizon=10, steps=200)
        member = fitted.model.replace(beta=draws["beta"][7], x0={"I": draws["I"][7]})
        assert runs.x[7, -1] == pytest.approx(ec.simulate(member, horizon=10, steps=200).x[-1])

    def test_they_keep_to_the_bounds(self):
        data = {"t": T, "x": 2 * T + np.cos(9 * T)}
        draws = ec.fit(LINE, data, ["a"], bounds={"a": (1.9, 2.1)}).draws(500, seed=1)["a"]
        assert 1.9 <= draws.min() < draws.max() <= 2.1

    def test_they_follow_a_bent_valley(self):
        model = ec.Equations({"x": 0}, {"a": 1, "b": 1}, equations={"x": "a * a + b * b"})
        t = np.arange(1, 31)
        y = np.random.default_rng(0).normal(2 * t, 1)
        with pytest.warns(ec.FitWarning, match="not identified apart"):
            ring = ec.fit(model, {"t": t, "x": y}, ["a", "b"], starts=1)
        with pytest.warns(ec.FitWarning, match="far from normal"):
            draws = ring.draws(300, seed=1)
        misses = (draws["a"] ** 2 + draws["b"] ** 2 - t @ y / (t @ t)) * np.sqrt(t @ t)
        assert np.abs(misses).max() < 5  # standard errors of the slope
        assert np.ptp(draws["a"]) > 0.5


def test_a_fit_pickles_with_a_function_among_its_controls():
    data = {"t": T, "I": 1000 - dead(T) + np.cos(9 * T)}
    fitted = ec.fit(DECAY, data, ["k"], controls={"u": lambda t: 0.05})
    copy = pickle.loads(pickle.dumps(fitted))
    assert (copy.model, copy.params, copy.aic) == (fitted.model, fitted.params, fitted.aic)
    assert copy.intervals == fitted.intervals
    np.testing.assert_equal(copy.draws(5, seed=1), fitted.draws(5, seed=1))


def test_a_fit_pickles_with_a_function_in_its_schedule():
    data = {"t": T, "I": 1000 - dead(T) + np.cos(9 * T)}
    fitted = ec.fit(DECAY, data, ["I"], schedule={"k": lambda t: 0.2})
    assert pickle.loads(pickle.dumps(fitted)).intervals == fitted.intervals


def test_the_table(fitted, tmp_path):
    frame = fitted.to_pandas()
    assert list(frame) == ["t", "date", "cases", "cases_expected", "cases_residual"]
    np.testing.assert_allclose(frame["cases"] - frame["cases_expected"], frame["cases_residual"])
    fitted.to_csv(tmp_path / "fit.csv")
    first = next(csv.DictReader((tmp_path / "fit.csv").read_text().splitlines()))
    assert (first["t"], first["date"]) == ("2.0", "2021-01-03")


def test_the_band_of_a_line_is_that_of_linear_regression(tmp_path):
    t = np.arange(1, 41)
    y = np.random.default_rng(0).normal(2 * t, 3)
    axes = ec.fit(LINE, {"t": t, "x": y}, ["a"]).plot(tmp_path / "fit.png").axes[0]
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert axes.lines[0].get_ydata().tolist() == y.tolist()
    slope = t @ y / (t @ t)
    reach = stats.t.ppf(0.975, 39) * np.sqrt(((y - slope * t) ** 2).sum() / 39 / (t @ t))
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top / 40 - slope == pytest.approx(reach, rel=0.15)  # a quantile of 500 draws


def test_importing_epicore_loads_nothing_that_only_a_fit_needs():
    code = (
        "import sys, numpy; old = set(sys.modules); import epicore; print(*set(sys.modules) - old)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = ("scipy", "pandas", "matplotlib", "numpy.random", "charset_", "epicore._casefile")
    assert [name for name in loaded if name.startswith(heavy)] == []


SCENARIO = """version = 1
[model]
kind = "compartmental"
x0 = { I = 1000 }
params = { k = 0.5 }
controls = { u = [0, 1] }
flows.deaths = { from = "I", rate = "(k + u) * I" }
"""


class TestCommand:
    @pytest.fixture
    def run(self, capsys, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        Path("decay.toml").write_text(SCENARIO)
        rows = [f"0{day}/04/2020;{1000 - dead(day):.6f}".replace(".", ",") for day in range(1, 8)]
        Path("ward.csv").write_text("\n".join(["Ward 3", "Date;In bed", *rows]), encoding="utf-16")

        def call(*arguments, status=0):
            assert main(["fit", *arguments]) == status
            return capsys.readouterr()

        return call

    ward = ("decay.toml", "ward.csv", "--observe", "in bed=I", "--start", "2020-03-31")

    def test_json_and_files(self, run):
        files = ("--out", "fit.csv", "--plot", "fit.svg")
        out, _ = run(*self.ward, "--date-order", "dmy", "--free", "k,I", "--json", *files)
        data = json.loads(out)
        assert data["params"] == pytest.approx({"k": 0.2, "I": 1000}, rel=1e-5)
        assert (data["converged"], data["start"]) == (True, "2020-03-31")
        assert Path("fit.csv").read_text().startswith("t,date,in bed,")
        assert "<svg" in Path("fit.svg").read_text()

    def test_a_table_under_a_control(self, run):
        out, _ = run(*self.ward, "--date-order", "dmy", "--free", "k", "--control", "u=0.05")
        [row] = [line.split() for line in out.splitlines() if line.startswith("k ")]
        assert list(map(float, row[1:])) == pytest.approx([0.15] * 3, rel=1e-5)

    def test_a_warning_goes_to_standard_error(self, run):
        out, err = run(*self.ward, "--date-order=dmy", "--free=k", "--bounds=k=0.21:", "--json")
        assert json.loads(out)["params"] == {"k": 0.21}
        assert "k lies on its lower bound" in err

    def test_a_switch_that_no_step_reads(self, run):
        _, err = run(*self.ward, "--date-order=dmy", "--free=k", "--control=u=0,1@2.001,0@2.002")
        assert "skipped" in err

    def test_advice_names_the_option(self, run):
        out, err = run(*self.ward, "--free", "k", "--out", "fit.csv", status=2)
        assert "row 3" in err
        assert '--date-order "dmy"' in err
        assert (out, Path("fit.csv").exists()) == ("", False)
        _, err = run("decay.toml", "ward.csv", "--free", "k", status=2)
        assert '--observe "In bed=I"' in err

    def test_a_scenario_that_moves_the_start_leaves_the_population(self, run):
        Path("map.toml").write_text(
            'version = 1\n[model]\nkind = "morocco-covid"\n[problem]\nx0 = { S = 1e7 }\n'
        )
        infections = 0.05 * 1e7 + 1e7 * (0.7 * 100 + 0.1 * 50) / (37e6 + 150)
        Path("day.csv").write_text(f"t,infections\n0,0\n1,{infections}\n")
        out, _ = run("map.toml", "day.csv", "--free", "beta1", "--json")
        assert json.loads(out)["params"]["beta1"] == pytest.approx(0.7, rel=1e-5)
