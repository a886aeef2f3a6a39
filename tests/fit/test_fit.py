"""Estimates, against closed forms and against SciPy's own solvers."""

import datetime as dt
import math
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import paper_equations
import pytest
from scipy import integrate, optimize, stats

import epicore as ec

LINE = ec.Equations(x0={"x": 0}, params={"a": 1}, equations={"x": "a"})
DECAY = ec.Compartmental(
    x0={"I": 1000},
    params={"k": 0.5},
    controls={"u": (0, 1)},
    flows={"deaths": ("I", None, "(k + u) * I")},
)
T = np.array([0.3, 1, 2.5, 3, 4.7, 8, 10])


def sir(size=2000, ill=4, beta=1.0, gamma=0.5, **options):
    flows = {
        "infections": ("S", "I", f"beta * S * I / {size}"),
        "recoveries": ("I", "R", "gamma * I"),
    }
    x0 = {"S": size - ill, "I": ill, "R": 0}
    return ec.Compartmental(x0, {"beta": beta, "gamma": gamma}, flows=flows, **options)


def course(t, beta, gamma, size=2000, ill=4):
    """S and I by LSODA."""

    def slopes(x, _):
        infections = beta * x[0] * x[1] / size
        return -infections, infections - gamma * x[1]

    return integrate.odeint(slopes, [size - ill, ill], [0, *t], rtol=1e-12, atol=1e-12)[1:].T


def maximise(log_likelihood, guess):
    """Over positive numbers, without derivatives."""
    end = optimize.minimize(
        lambda z: -log_likelihood(*np.exp(z)),
        np.log(guess),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9},
    )
    return np.exp(end.x), -end.fun


def estimates(fitted):
    return list(fitted.params.values())


class TestLikelihoods:
    days = np.array([2, 4, 5, 8, 11, 12, 15, 18, 20, 23, 27, 30, 34, 40])
    ill = course(days, 0.6, 0.25)[1]

    def test_a_line_is_linear_regression(self):
        y = 3 - 2 * T + np.random.default_rng(0).normal(0, 0.5, len(T))
        fitted, line = ec.fit(LINE, {"t": T, "x": y}, ["a", "x"], level=0.9), stats.linregress(T, y)
        assert estimates(fitted) == pytest.approx([line.slope, line.intercept], rel=1e-7)
        reach = stats.t.ppf(0.95, len(T) - 2) * np.array([-1, 1])
        assert fitted.intervals["a"] - line.slope == pytest.approx(reach * line.stderr, rel=1e-3)
        misses = y - line.intercept - line.slope * T
        assert fitted.residuals["x"] == pytest.approx(misses, abs=1e-6)
        sigma = np.sqrt(np.mean(misses**2))
        assert fitted.noise["x"] == pytest.approx(sigma)
        assert fitted.aic == pytest.approx(6 - 2 * stats.norm.logpdf(misses, 0, sigma).sum())

    def test_a_row_that_gave_the_start_does_not_narrow_the_interval(self):
        y = 2 * T + np.random.default_rng(0).normal(0, 0.5, len(T))
        fitted = ec.fit(LINE, {"t": [0, *T], "x": [0, *y]}, ["a"])
        slope = T @ y / (T @ T)
        error = np.sqrt(((y - slope * T) ** 2).sum() / (len(T) - 1) / (T @ T))
        ends = stats.t.ppf([0.025, 0.975], len(T) - 1) * error
        assert fitted.intervals["a"] - slope == pytest.approx(ends, rel=1e-3)

    def test_a_poisson_rate_is_the_mean_count(self):
        model = ec.Compartmental({"C": 0}, {"rate": 1}, flows={"cases": (None, "C", "rate")})
        fitted = ec.fit(model, {"t": [1, 2, 3, 4], "new cases": [3, 0, 5, 2]}, ["rate"], "poisson")
        assert fitted.params["rate"] == pytest.approx(2.5, rel=1e-5)
        added = [2 * (4 * end - 10 - 10 * math.log(end / 2.5)) for end in fitted.intervals["rate"]]
        assert added == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2, rel=2e-3)

    def test_normal_with_a_noise_for_each_column(self):
        random = np.random.default_rng(1)
        y = course(self.days, 0.6, 0.25) + random.normal(0, [[60], [10]], (2, len(self.days)))

        def log_likelihood(beta, gamma):
            misses = y - course(self.days, beta, gamma)
            return stats.norm.logpdf(misses, 0, np.sqrt((misses**2).mean(1, keepdims=True))).sum()

        best, height = maximise(log_likelihood, [0.6, 0.25])
        fitted = ec.fit(sir(), {"t": self.days, "S": y[0], "I": y[1]}, ["beta", "gamma"])
        assert estimates(fitted) == pytest.approx(best, rel=1e-5)
        assert fitted.aic == pytest.approx(2 * (4 - height), abs=1e-3)

    def test_poisson(self):
        y = np.random.default_rng(2).poisson(self.ill)
        best, height = maximise(
            lambda *rates: stats.poisson.logpmf(y, course(self.days, *rates)[1]).sum(), [0.6, 0.25]
        )
        fitted = ec.fit(sir(), {"t": self.days, "I": y}, ["beta", "gamma"], "poisson")
        assert estimates(fitted) == pytest.approx(best, rel=1e-5)
        assert fitted.aic == pytest.approx(2 * (2 - height), abs=1e-3)

    def test_negative_binomial(self):
        y = np.random.default_rng(3).negative_binomial(6, 6 / (6 + self.ill))

        def log_likelihood(beta, gamma, k):
            return stats.nbinom.logpmf(y, k, k / (k + course(self.days, beta, gamma)[1])).sum()

        best, height = maximise(log_likelihood, [0.6, 0.25, 6])
        fitted = ec.fit(sir(), {"t": self.days, "I": y}, ["beta", "gamma"], "negative-binomial")
        assert [*estimates(fitted), fitted.noise["I"]] == pytest.approx(best, rel=1e-4)
        assert fitted.aic == pytest.approx(2 * (3 - height), abs=1e-3)
        too_narrow = ec.fit(sir(), {"t": self.days, "I": y}, ["beta", "gamma"], "poisson")
        assert "negative-binomial" in too_narrow.notes[0]


def dead(t):
    return 1000 * (1 - np.exp(-0.2 * np.asarray(t)))


class TestObservations:
    @pytest.mark.parametrize(
        ("data", "options"),
        [
            ({"I": 1000 - dead(T)}, {}),
            ({"deaths": dead(T)}, {}),
            ({"New deaths": np.diff(dead([0, *T]))}, {}),
            ({"y": np.diff(dead([0, *T]))}, {"observe": {"y": "new deaths"}}),
            ({"new deaths": dead(T) - dead(T - 0.25)}, {"interval": 0.25}),
            ({"y": 1000 - dead(T) / 2}, {"observe": {"y": "I + 0.5 * deaths"}}),
            ({"deaths": 0.4 * dead(T)}, {"reporting": 0.4}),
            ({"I": 1000 - dead(T), "deaths": 0.4 * dead(T)}, {"reporting": {"deaths": 0.4}}),
            ({"I": 1000 - dead(T + 2)}, {"start": -2}),
        ],
    )
    def test_each_kind_of_measure(self, data, options):
        fitted = ec.fit(DECAY, {"t": T} | data, ["k"], **options)
        assert fitted.params["k"] == pytest.approx(0.2, rel=1e-5)
        assert fitted.converged

    def test_a_gap_does_not_pass_its_cases_to_the_next_row(self):
        y = np.diff(dead([0, *T]))
        y[[0, 3]] = np.nan
        fitted = ec.fit(DECAY, {"t": T, "new deaths": y}, ["k", "I"])
        assert estimates(fitted) == pytest.approx([0.2, 1000], rel=1e-5)
        assert np.isnan(fitted.residuals["new_deaths"]).nonzero()[0].tolist() == [0, 3]

    def test_a_free_reporting_fraction(self):
        data = {"t": T, "I": 1000 - dead(T), "new deaths": 0.3 * np.diff(dead([0, *T]))}
        fitted = ec.fit(DECAY, data, ["k", "reporting[new_deaths]"])
        assert estimates(fitted) == pytest.approx([0.2, 0.3], rel=1e-5)

    @pytest.mark.parametrize("start", ["2020-02-26", "26 Feb 2020", dt.date(2020, 2, 26)])
    def test_dates_count_from_the_start(self, start):
        data = {"date": ["2020-02-28", "2020-03-01", "2020-03-04"], "I": 1000 - dead([2, 4, 7])}
        assert ec.fit(DECAY, data, ["k"], start=start).params["k"] == pytest.approx(0.2, rel=1e-5)

    def test_weekly_counts_start_a_week_before_the_first_date(self):
        dates = np.datetime64("2021-01-10") + np.arange(0, 28, 7)
        fitted = ec.fit(DECAY, {"date": dates, "new deaths": np.diff(dead(range(0, 35, 7)))}, ["k"])
        assert fitted.start == dt.datetime(2021, 1, 3)
        assert fitted.params["k"] == pytest.approx(0.2, rel=1e-5)

    @pytest.mark.parametrize(("unit", "t"), [("week", [0, 31 / 7, 60 / 7]), ("month", [0, 1, 2])])
    def test_dates_are_counted_in_the_unit_of_the_model(self, unit, t):
        model = ec.Equations({"x": 0}, {"a": 1}, equations={"x": "a"}, time_unit=unit)
        data = {"date": ["2020-01-01", "2020-02-01", "2020-03-01"], "x": [0, 1, 2.1]}
        assert ec.fit(model, data, ["a"]).t == pytest.approx(t)

    @pytest.mark.parametrize(
        "options",
        [
            {"controls": {"u": lambda t: 0.1 * (t > 5)}},
            {"controls": {"u": [0] * 5 + [0.1] * 5}, "steps": 10},
        ],
    )
    def test_controls_keep_their_times_when_the_last_row_is_a_gap(self, options):
        y = 1000 * np.exp(-0.2 * T - 0.1 * np.maximum(T - 5, 0))
        fitted = ec.fit(DECAY, {"t": T, "I": [*y[:-1], None]}, ["k"], **options)
        assert fitted.params["k"] == pytest.approx(0.2, rel=1e-5)

    def test_a_schedule(self):
        data = {"t": T, "I": 700 * np.exp(-0.4 * np.minimum(T, 3))}
        fitted = ec.fit(DECAY, data, ["I"], schedule={"k": lambda t: 0.4 * (t < 3)})
        assert fitted.model.x0["I"] == pytest.approx(700, rel=1e-5)


class TestModels:
    def test_an_own_map(self):
        model = ec.Compartmental(
            {"I": 500}, {"k": 0.5}, flows={"deaths": ("I", None, "k * I")}, discrete=True
        )
        t = np.array([2, 4, 6, 8, 12])
        data = {"t": t, "new deaths": -np.diff(900 * 0.8 ** np.append(0, t))}
        assert estimates(ec.fit(model, data, ["k", "I"])) == pytest.approx([0.2, 900], rel=1e-6)
        with pytest.raises(ec.InputError, match="index 1.*whole times only"):
            ec.fit(model, {"t": [1, 2.5], "I": [400, 300]}, ["k"])

    def test_a_built_in_map_whose_population_follows_its_start(self):
        truth = ec.models.MoroccoCovid(beta1=0.6, x0={"S": 2e7})
        x, rows = np.array(list(truth.x0.values())), []
        for _ in range(30):
            rows.append(paper_equations.morocco_covid(parameters(truth), x, (0, 0, 0)))
            x = np.array(rows[-1][:5])
        data = {"t": range(1, 31), "new infections": [row[5] for row in rows]}
        fitted = ec.fit(ec.models.MoroccoCovid(), data, ["beta1", "S"])
        assert estimates(fitted) == pytest.approx([0.6, 2e7], rel=1e-6)
        assert fitted.model.params["N"] == pytest.approx(truth.params["N"], rel=1e-6)

    def test_a_built_in_model_with_an_entry_of_a_vector(self):
        truth, t = ec.models.SeverityCovid(beta=0.4).replace(**{"rho[1]": 0.2}), np.arange(0, 61, 5)
        p, size = parameters(truth), len(truth.states)
        x = integrate.odeint(
            lambda x, _: paper_equations.severity_covid(p, x, (0, 0))[:size],
            list(truth.x0.values()),
            t,
            rtol=1e-11,
            atol=1e-13,
        )
        data = {"t": t, truth.states[2]: x[:, 2], truth.states[3]: x[:, 3]}
        fitted = ec.fit(ec.models.SeverityCovid(), data, ["beta", "rho[1]"])
        assert estimates(fitted) == pytest.approx([0.4, 0.2], rel=1e-5)
        assert fitted.model.params["rho"][1] == fitted.params["rho[1]"]

    def test_the_steps_follow_a_fast_rate(self):
        model = ec.Equations({"x": 0}, {"k": 1}, equations={"x": "k * (sin(t) - x)"})
        x = 40 * (40 * np.sin(T) - np.cos(T) + np.exp(-40 * T)) / (40**2 + 1)
        fitted = ec.fit(model, {"t": T, "x": x}, ["k"], bounds={"k": (0, None)})
        assert fitted.expected["x"] == pytest.approx(x, abs=1e-6)
        assert fitted.params["k"] == pytest.approx(40, rel=1e-4)

    def test_the_derivatives_are_exact(self):
        growth = ec.Equations({"x": 3}, {"r": 1.1}, equations={"x": "r * x"}, discrete=True)
        t = np.arange(1, 20)
        best = ec.fit(growth, {"t": t, "x": 2 * 1.3**t}, ["r", "x"])._best
        r, x = best.values
        np.testing.assert_allclose(best.slopes, [x * t * r ** (t - 1), r**t], rtol=1e-13)


def parameters(model):
    values = {name: np.array(value) for name, value in model.params.items()}
    return SimpleNamespace(**values)


class TestStarts:
    @pytest.mark.parametrize(("beta", "gamma"), [(0, 0), (1e-3, 5), (100, 0.01), (1e4, 100)])
    def test_a_guess_that_is_far_out(self, beta, gamma):
        data = {"t": TestLikelihoods.days, "I": TestLikelihoods.ill}
        fitted = ec.fit(sir(beta=beta, gamma=gamma), data, ["beta", "gamma"])
        assert estimates(fitted) == pytest.approx([0.6, 0.25], rel=1e-5)

    def test_several_starts_pass_a_local_optimum_at_which_one_stops(self):
        wave = ec.Equations({"x": 1, "v": 0}, {"w": 1}, equations={"x": "v", "v": "-w * w * x"})
        t = np.linspace(0.1, 20, 80)
        arguments = wave, {"t": t, "x": np.cos(2.7 * t)}, ["w"]
        assert estimates(ec.fit(*arguments, bounds={"w": (0, 5)})) == pytest.approx([2.7], rel=1e-5)
        with pytest.warns(ec.FitWarning, match="hardly better than a constant"):
            ec.fit(*arguments, starts=1)

    def test_two_optima_that_fit_alike(self):
        model = ec.Equations({"x": 0}, {"a": 1}, equations={"x": "a * a"})
        with pytest.warns(ec.FitWarning, match="another optimum"):
            fitted = ec.fit(model, {"t": T, "x": 4 * T + 0.3 * np.cos(9 * T)}, ["a"], starts=20)
        assert abs(fitted.params["a"]) == pytest.approx(2, rel=0.01)
        low, high = fitted.intervals["a"]
        assert -low == pytest.approx(high, rel=1e-3)

    def test_a_latent_period_shorter_than_the_rows_are_apart(self):
        def slopes(x, _):
            infections = 0.9 * x[0] * x[2] / 5000
            return -infections, infections - 2.9 * x[1], 2.9 * x[1] - 0.3 * x[2]

        flows = {
            "infections": ("S", "E", "beta * S * I / 5000"),
            "onsets": ("E", "I", "sigma * E"),
            "recoveries": ("I", None, "gamma * I"),
        }
        guess = {"beta": 2, "sigma": 0.35, "gamma": 0.3}  # at a second, poorer optimum
        seir, t = ec.Compartmental({"S": 4999, "E": 0, "I": 1}, guess, flows=flows), range(61)
        ill = integrate.odeint(slopes, [4999, 0, 1], t, rtol=1e-11, atol=1e-11)[:, 2]
        fitted = ec.fit(seir, {"t": t, "I": ill}, list(guess))
        assert estimates(fitted) == pytest.approx([0.9, 2.9, 0.3], rel=1e-4)


class TestWarnings:
    def test_early_growth_fixes_only_the_difference_of_the_rates(self):
        y = [45, 62, 121, 198, 291, 440, 571, 830, 1287, 1975, 2744, 4515]
        with pytest.warns(ec.FitWarning, match="beta and gamma are not identified apart"):
            fitted = ec.fit(sir(1.4e9, 45), {"t": range(12), "I": y}, ["beta", "gamma"])
        assert fitted.params["beta"] - fitted.params["gamma"] == pytest.approx(0.41733, abs=5e-6)
        assert fitted.intervals["gamma"][0] == 0
        assert "not identified apart" in repr(fitted)

    def test_a_product_of_two_names(self):
        with pytest.warns(ec.FitWarning, match="I and reporting are not identified apart"):
            fitted = ec.fit(DECAY, {"t": T, "deaths": 0.3 * dead(T)}, ["k", "I", "reporting"])
        k, ill, share = estimates(fitted)
        assert [k, ill * share] == pytest.approx([0.2, 300], rel=1e-5)

    def test_a_parameter_without_effect(self):
        model = ec.Equations({"x": 0, "z": 0}, {"a": 1, "b": 1}, equations={"x": "a", "z": "b"})
        with pytest.warns(ec.FitWarning, match="b is not identified"):
            fitted = ec.fit(model, {"t": T, "x": 2 * T + np.cos(9 * T)}, ["a", "b"])
        assert fitted.intervals["b"] == (-math.inf, math.inf)

    @pytest.mark.parametrize(("ends", "side"), [((0.21, 1), 0), ((None, 0.19), 1)])
    def test_an_estimate_on_a_bound(self, ends, side):
        with pytest.warns(ec.FitWarning, match=f"k lies on its {('lower', 'upper')[side]} bound"):
            fitted = ec.fit(DECAY, {"t": T, "deaths": dead(T)}, ["k"], bounds={"k": ends})
        assert fitted.params["k"] == fitted.intervals["k"][side] == ends[side]

    def test_a_rate_stays_at_zero_unless_its_bounds_allow_less(self):
        data = {"t": T, "I": 1000 * np.exp(0.01 * T)}
        with pytest.warns(ec.FitWarning, match="lower bound, 0"):
            assert ec.fit(DECAY, data, ["k"]).params["k"] == 0
        assert estimates(ec.fit(DECAY, data, ["k"], bounds={"k": (-1, 1)})) == pytest.approx(
            [-0.01]
        )

    def test_a_column_too_short_to_show_its_noise(self):
        data = {"t": T, "I": 1000 - dead(T) + 9 * np.cos(9 * T), "deaths": [None] * 6 + [860]}
        with pytest.warns(ec.FitWarning, match="deaths has too few observations"):
            ec.fit(DECAY, data, ["k"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free": ["kk"]}, "unknown parameter or state 'kk'"),
        ({"free": []}, "free must name"),
        ({"free": ["k", "k"]}, "repeats"),
        ({"free": {"k": 1}}, "list of names"),
        ({"bounds": {"I": (0, 1)}}, "unknown free name 'I'"),
        ({"bounds": {"k": (1, 0)}}, "low below high"),
        ({"likelihood": "poison"}, "did you mean 'poisson'"),
        ({"level": 95}, "between 0 and 1"),
        ({"reporting": 30}, "at most 1"),
        ({"observe": {"I": "new I"}}, "new takes a flow"),
        ({"observe": {"cases": "I"}}, "unknown column 'cases'"),
        ({"start": 1.5}, "index 0.*before the model starts.*start=1,"),
        ({"start": "2020-01-01"}, "start must be a number"),
        ({"steps": 10}, "picks its own"),
        ({"schedule": {"k": 1}}, "both free and in schedule"),
        ({"data": {"t": [1], "I": [9]}}, "at least 2 are needed"),
        ({"data": {"t": [0, 1, 2], "new deaths": [5, 9, 8]}}, "before the model starts"),
        ({"data": {"t": [1, 2, 3], "deaths": [90, 50, 20]}}, '"new deaths"'),
        ({"data": {"t": range(1, 6), "deaths": [50, 100, 90, 80, 70]}}, '"new deaths"'),
        ({"data": {"t": [0, 1], "deaths": [5, 9]}, "likelihood": "poisson"}, "the model has none"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ec.InputError, match=message):
        ec.fit(DECAY, **{"data": {"t": [1, 2, 3], "I": [800, 700, 500]}, "free": ["k"]} | changes)


def test_a_model_that_never_runs():
    flows = {"doses": ("S", None, "10 + k")}
    with pytest.raises(ec.SimulationError, match="none of the starts.*S"):
        ec.fit(ec.Compartmental({"S": 5}, {"k": 1}, flows=flows), {"t": T, "S": T}, ["k"])


@pytest.fixture
def folder():
    if not os.environ.get("EPICORE_CASE_DATA"):
        pytest.skip("EPICORE_CASE_DATA names no folder of case data")
    return Path(os.environ["EPICORE_CASE_DATA"])


def test_influenza_at_a_boarding_school(folder):
    fitted = ec.fit(
        sir(763, 1),
        folder / "influenza_1978_school.csv",
        ["beta", "gamma"],
        observe={"in_bed": "I"},
        start="1978-01-21",
    )
    assert estimates(fitted) == pytest.approx([1.66923, 0.44345], abs=5e-6)
    assert (fitted.residuals["in_bed"] ** 2).sum() == pytest.approx(4121.94, abs=5e-3)


def test_plague_at_eyam(folder):
    path = folder / "eyam_1666.csv"
    t, _, y, _ = np.loadtxt(path, delimiter=",", skiprows=2).T
    best, _ = maximise(
        lambda *rates: stats.poisson.logpmf(y, course(t, *rates, 261, 7)[1]).sum(), [4.5, 2.8]
    )
    model = sir(261, 7, time_unit="month")
    fitted = ec.fit(model, path, ["beta", "gamma"], "poisson", observe={"I": "I"})
    assert estimates(fitted) == pytest.approx(best, rel=1e-5)
