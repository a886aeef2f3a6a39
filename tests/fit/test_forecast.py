"""Forecasts, backtests and plans from a fit."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from outbreaks import SEIR, dated, drifting, fit, new_cases, noisy, states
from pytest import approx
from scipy import stats

import epicore as ec

BETA = drifting(70, 5)


@pytest.fixture(scope="module")
def fitted():
    return fit(noisy(new_cases(BETA)[:56], 5))


def test_a_steady_poisson_rate_has_the_predictive_law_of_the_textbook():
    model = ec.Compartmental({"X": 0}, {"rate": 5}, flows={"cases": (None, "X", "rate")})
    counts = np.random.default_rng(1).poisson(400, 8)
    found = ec.fit(model, {"t": np.arange(1, 9), "new cases": counts}, ["rate"], "poisson")
    q = [0.025, 0.5, 0.975]
    expected = stats.nbinom.ppf(q, counts.sum(), 8 / 9)
    assert found.forecast(1, draws=40_000, seed=1).quantiles(q=q)[:, 0] == approx(expected, abs=1)


def test_a_line_has_the_prediction_interval_of_regression():
    line = ec.Equations({"x": 1}, {"a": 1}, equations={"x": "a"})
    t = np.arange(1.0, 21)
    y = 50 + 2 * t + np.random.default_rng(2).normal(0, 3, 20)
    slope, intercept = np.polyfit(t, y, 1)
    spread = np.sqrt(((y - intercept - slope * t) ** 2).sum() / 18)
    spread *= np.sqrt(1 + 1 / 20 + (25 - t.mean()) ** 2 / ((t - t.mean()) ** 2).sum())
    ahead = ec.fit(line, {"t": t, "x": y}, ["a", "x"]).forecast(5, draws=40_000, seed=1)
    expected = stats.t.ppf([0.025, 0.5, 0.975], 18, intercept + 25 * slope, spread)
    assert ahead.quantiles()[:, -1] == approx(expected, abs=0.25)


@pytest.mark.parametrize(("drift", "every"), [(0.12, 7), (0.04, 1)])
def test_bands_cover_outbreaks_whose_transmission_drifts(drift, every):
    covered = []
    for seed in range(80):
        counts = noisy(new_cases(drifting(70, seed, drift, every)), seed)
        low, _, high = fit(counts[:56]).forecast(14, draws=400, seed=seed).quantiles()
        covered.append((low <= counts[56:]) & (counts[56:] <= high))
    for week in np.split(np.array(covered), 2, axis=1):
        assert 0.9 <= week.mean() <= 0.98


class TestInputsOfTheFit:
    """A control of 0.6 from day 20 on."""

    TRUTH = new_cases(np.repeat([0.4, 0.16], [20, 40]))

    @pytest.mark.parametrize(
        "inputs",
        [
            {"controls": {"u": lambda t: 0.6 * (t > 20)}},
            {"controls": {"u": {"2021-03-20": 0.6}}},
            {"controls": {"u": np.repeat([0, 0.6], 20)}, "steps": 40},
        ],
    )
    def test_they_go_on(self, inputs):
        found = fit(self.TRUTH[:40], ["beta"], "normal", changes=None, **inputs)
        assert found.run["cases"][-1] == approx(self.TRUTH[:40].sum(), rel=1e-5)
        assert found.forecast(20, seed=1).quantiles(q=0.5) == approx(self.TRUTH[40:], rel=1e-4)
        later = ec.simulate(found.model, 20, resume=found)
        assert later["cases"][-1] == approx(self.TRUTH.sum(), rel=1e-5)
        assert later.to_pandas()["date"].iloc[-1] == pd.Timestamp("2021-04-29")

    def test_a_stored_function_warns(self):
        controls = {"u": lambda t: 0.6 * (t > 20)}
        found = fit(self.TRUTH[:40], ["beta"], "normal", changes=None, controls=controls)
        with pytest.warns(ec.EpicoreWarning, match="u was a Python function"):
            ahead = pickle.loads(pickle.dumps(found)).forecast(20, seed=1)
        assert ahead.quantiles(q=0.5) == approx(self.TRUTH[40:], rel=1e-4)

    @pytest.mark.parametrize(
        "what_if",
        [
            {"controls": {"u": {"2021-03-20": 0.6}}},
            {"controls": {"u": [0] * 5 + [0.6] * 40}},
            {"schedule": {"beta": lambda t: 0.4 if t < 20 else 0.16}},
        ],
    )
    def test_what_if(self, what_if):
        found = fit(self.TRUTH[:15], ["beta"], "normal", changes=None)
        ahead = found.forecast(45, **what_if, seed=1)
        assert ahead.quantiles(q=0.5) == approx(self.TRUTH[15:], rel=1e-4)


def test_a_free_reporting_fraction_is_carried():
    means = 0.3 * new_cases(np.full(50, 0.4))
    found = fit(noisy(means[:40], 1, 1e9), ["beta", "reporting"], "poisson", changes=None)
    low, median, high = found.forecast(10, seed=1).quantiles()
    assert median == approx(means[40:], rel=0.05)
    assert high[0] - low[0] < 1.4 * 3.92 * np.sqrt(means[40])


def test_a_rate_that_responds_to_reports_is_drawn_back_and_the_notes_say_so():
    beta = (0.2 + 0.2 * np.sin(np.arange(30) / 1.6)).clip(0.05).repeat(7)[:161]
    ahead = fit(noisy(new_cases(beta, 3000), 1, 200)).forecast(28, seed=1)
    assert "reports would be steady" in ahead.notes[0]
    assert np.median(ahead["beta"][:, -1]) < 0.8 * beta[-1]


def test_dates_seeds_and_weekly_totals(fitted):
    ahead, weekly = fitted.forecast(15, seed=1), fitted.forecast(14, seed=1, interval=7)
    assert ahead.dates[[0, -1]].tolist() == [dt.date(2021, 4, 26), dt.date(2021, 5, 10)]
    assert weekly.dates.tolist() == [dt.date(2021, 5, 2), dt.date(2021, 5, 9)]
    daily = fitted.forecast(14, seed=1)["new_cases"]
    assert np.array_equal(weekly["new_cases"], daily.reshape(-1, 2, 7).sum(axis=2))
    assert not np.array_equal(daily, fitted.forecast(14, seed=2)["new_cases"])


def test_the_table_of_a_hub(fitted, tmp_path):
    ahead = fitted.forecast(14, interval=7, seed=1)
    ahead.to_hub(tmp_path / "hub.csv", location="06", target="wk inc", reference_date="2021-05-02")
    table = pd.read_csv(tmp_path / "hub.csv", dtype={"location": str})
    assert table.iloc[-1].tolist()[:-1] == [
        "2021-05-02",
        "wk inc",
        1,
        "2021-05-09",
        "06",
        "quantile",
        0.99,
    ]
    assert table["output_type_id"][:4].tolist() == [0.01, 0.025, 0.05, 0.1] and len(table) == 46
    assert (
        table["value"][table["output_type_id"] == 0.5].tolist() == ahead.quantiles(q=0.5).tolist()
    )


def test_plots_have_dates(fitted):
    policy = ec.simulate(fitted.model, 60, resume=fitted)
    for result in (fitted, fitted.forecast(28, seed=1), ec.effective_r(fitted), policy):
        figure = result.plot()
        figure.draw_without_rendering()
        assert (
            "May" in (labels := [each.get_text() for each in figure.axes[0].get_xticklabels()])
            or "Apr" in labels
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.forecast(0.5), "must reach the next row"),
        (lambda f: f.forecast(1e9), "shorten the horizon"),
        (lambda f: f.forecast(14, interval=2.5), "whole number of the data's rows"),
        (lambda f: f.forecast(7, {"v": 1}), "unknown control"),
        (lambda f: f.forecast(7).quantiles("cass"), "did you mean 'cases'"),
        (
            lambda f: f.forecast(7, interval=7).to_hub(reference_date="2021-04-28"),
            "whole number of rows",
        ),
        (lambda f: f.forecast(7, ec.simulate(SEIR, 10)), "go on from the end of the data"),
        (lambda f: f.backtest(["2021-04-24"]), "7 after it"),
        (lambda f: f.backtest(horizons=[50]), "shorter horizons"),
        (lambda f: ec.simulate_many(f.model, f.draws(4), 10), "resume=fitted"),
    ],
)
def test_refusals(fitted, call, message):
    with pytest.raises(ec.InputError, match=message):
        call(fitted)


class TestBacktest:
    def test_it_sees_no_later_count(self, fitted):
        counts = fitted.observed["new_cases"].copy()
        counts[42:] *= 3
        ours, theirs = (
            each.backtest(["2021-04-11"], seed=1).to_pandas() for each in (fitted, fit(counts))
        )
        assert ours["median"].tolist() == theirs["median"].tolist()
        assert ours["observed"].tolist() == (counts[[48, 55]] / 3).tolist()
        alone = fit(counts[:42]).forecast(14, seed=1).quantiles(q=0.5)[[6, 13]]
        assert ours["median"].to_numpy() == approx(alone, rel=0.05)

    def test_the_score_is_that_of_its_definition_by_intervals(self, fitted):
        y = fitted.observed["new_cases"]
        row = fitted.backtest(["2021-04-11"], [7], seed=1).to_pandas().iloc[0]
        changes = y[7:42] - y[:35]
        spread = y[41] + np.append(changes, -changes)
        total = abs(y[48] - y[41]) / 2
        for alpha in (0.02, 0.05, *np.arange(1, 10) / 10):
            low, high = np.quantile(spread, [alpha / 2, 1 - alpha / 2]).clip(0)
            total += alpha / 2 * (high - low) + max(low - y[48], y[48] - high, 0)
        assert (row["baseline_median"], row["baseline_score"]) == approx((y[41], total / 11.5))

    def test_it_beats_no_change_on_a_growing_epidemic(self):
        found = fit(noisy(new_cases(np.full(70, 0.35)), 1)).backtest(4, seed=1)
        assert found.origins.astype(str).tolist() == [
            "2021-04-07",
            "2021-04-13",
            "2021-04-19",
            "2021-04-25",
        ]
        assert (found.score["new_cases"] < found.baseline_score["new_cases"]).all()
        assert found.plot().axes[0].collections and "ratio of scores" in repr(found)


class TestPlanning:
    def test_each_draw_starts_from_its_own_state(self, fitted):
        draws = fitted.draws(5, seed=1)
        runs = ec.simulate_many(fitted.model, draws, 7, resume=fitted, save="all")
        for at in range(5):
            weekly = [draws[f"beta@{7 * week}"][at] for week in range(7)] + [draws["beta"][at]] * 2
            truth = states(np.repeat(weekly, 7), draws["I"][at])
            assert runs["I"][at, [0, -1]] == approx(truth[[56, 63], 2], rel=1e-5)
        assert np.array_equal(runs.vary["I"], draws["I"])

    def test_the_draws_fit_the_data(self, fitted):
        """Their added deviance is chi-squared on the effective unknowns, widened for the drift."""
        draws, y, k = (
            fitted.draws(60, seed=1),
            fitted.observed["new_cases"],
            fitted.noise["new_cases"],
        )
        weekly = np.column_stack([draws[name] for name in draws if name != "I"])
        means = np.array(
            [new_cases(row.repeat(7), seeds) for row, seeds in zip(weekly, draws["I"], strict=True)]
        )
        added = 2 * (fitted.log_likelihood - stats.nbinom.logpmf(y, k, k / (k + means)).sum(axis=1))
        effective = fitted.aic / 2 + fitted.log_likelihood - 1
        assert (
            0.8 * effective < added.mean() < 1.2 * effective * (stats.t.ppf(0.975, 6) / 1.96) ** 2
        )

    def test_a_policy_holds_in_fresh_draws_by_another_integrator(self, fitted):
        cap = 1.3 * fitted.run["I"][-1]
        terms = {"effort": {"u": 1}, "hold": {"u": 7}, "limits": {"I": cap}}
        best = ec.solve(
            ec.Problem(fitted.model, 42, resume=fitted, **terms),
            over=fitted.draws(200, seed=1),
            risk=0.05,
        )
        fresh, levels = fitted.draws(100, seed=2), best["u"][:: len(best.u) // 6]
        weekly = np.column_stack([fresh[name] for name in fresh if name != "I"])
        weekly = np.hstack([weekly, weekly[:, -1:] * (1 - levels)])
        peaks = [
            states(row.repeat(7), seeds)[56:, 2].max()
            for row, seeds in zip(weekly, fresh["I"], strict=True)
        ]
        assert 0.88 <= np.mean(np.less(peaks, cap)) == approx(best.check(fresh).share, abs=0.011)
        under = fitted.forecast(42, best, drift=0, seed=1)
        assert np.median(under["I"][:, -1]) == approx(best["I"][-1], rel=0.1)

    def test_a_state_that_is_set_stays_set(self, fitted):
        problem = ec.Problem(
            fitted.model, 7, resume=fitted, x0={"I": 5}, running={"I": 1e-3}, effort={"u": 1}
        )
        runs = ec.solve(problem, over=fitted.draws(4, seed=1)).over.runs
        assert runs["I"][:, 0].tolist() == [5] * 4 and np.ptp(runs["E"][:, 0]) > 0

    def test_r0_reads_the_last_values(self, fitted):
        draws = fitted.draws(3, seed=1)
        assert ec.evaluate_many(ec.r0, fitted.model, draws) == approx(draws["beta"] / 0.2, rel=1e-3)


class TestEstimatedControl:
    @pytest.fixture(scope="class")
    @classmethod
    def found(cls):
        return fit(noisy(TestInputsOfTheFit.TRUTH[:40], 1), ["beta"], changes={"u": [20]})

    def test_each_draw_keeps_its_own_value(self, found):
        draws = found.draws(3, seed=1)
        runs = ec.simulate_many(found.model, draws, 20, resume=found, threads=2)
        for end, beta, u in zip(runs["I"][:, -1], draws["beta"], draws["u@20"], strict=True):
            assert end == approx(
                states(np.repeat([beta, beta * (1 - u)], [20, 40]))[-1, 2], rel=1e-5
            )

    @pytest.mark.parametrize(
        "what_if", [{"controls": {"u": {"2021-04-19": 0.9}}}, {"schedule": {"beta": {50: 0.01}}}]
    )
    def test_a_what_if_changes_nothing_before_its_date(self, found, what_if):
        usual, changed = (
            found.forecast(20, **each, drift=0, seed=1)["I"] for each in ({}, what_if)
        )
        assert changed[:, :10] == approx(usual[:, :10], rel=1e-5)
        assert (changed[:, -1] < 0.9 * usual[:, -1]).all()


def test_a_step_long_ago_is_not_taken_for_a_pull():
    means = new_cases(np.repeat([0.4, 0.14], [35, 63]))
    fits = (fit(noisy(means[:70], seed, 50)) for seed in range(12))
    medians = [each.forecast(28, draws=400, seed=1).quantiles(q=0.5)[-1] for each in fits]
    assert stats.gmean(medians) == approx(means[-1], rel=0.25)


@pytest.mark.parametrize("form", ["rows", "gaps"])
def test_reports_on_working_days_alone(form):
    totals = np.append(0, new_cases(np.full(49, 0.3)).cumsum())
    days = np.datetime64("2021-02-28") + np.arange(50)
    due = np.is_busday(days) | (np.arange(50) == 0)
    data = pd.DataFrame({"date": days, "cases": np.where(due, totals, np.nan)})[:41]
    cases = ec.read_cases(
        data.dropna() if form == "rows" else data, difference="cases", since="2021-03-01"
    )
    found = ec.fit(SEIR, cases, ["beta"])
    ahead = found.forecast(7, seed=1)
    median = ahead.quantiles(q=0.5)
    assert ahead.dates[median > 0].tolist() == days[41:48][due[41:48]].tolist()
    assert median[median > 0] == approx(np.diff(totals[40:48][due[40:48]]), rel=1e-4)
    weekly = found.backtest(1, [7], interval=7, seed=1).to_pandas()
    assert [*weekly["observed"], *weekly["median"]] == approx(
        [totals[40] - totals[33]] * 2, rel=1e-4
    )


def test_draws_with_a_start_on_its_bound():
    beta, model = drifting(70, 2, 0.15, first=0.5), SEIR.replace(x0={"E": 80})
    data = dated(noisy(new_cases(beta, 30), 2, 100))
    with pytest.warns(ec.FitWarning, match="I lies on its lower bound"):
        found = ec.fit(model, data, ["beta", "I"], "negative-binomial", changes={"beta": 7})
    draws = found.draws(500, seed=1)
    assert 0.5 < np.quantile(draws["I"], 0.95) / found.intervals["I"][1] < 3
    today = ec.simulate_many(found.model, draws, 1, resume=found, save="all").quantiles("I")[:, 0]
    assert today[0] < states(beta, 30)[-1, 2] < today[2] < 1.5 * today[0]
