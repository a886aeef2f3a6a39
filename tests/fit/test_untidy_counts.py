"""Counts as they come: totals from the middle of an epidemic, weeks, corrections and weekdays."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from outbreaks import FIRST_DAY, SEIR, dated, fit, new_cases, noisy
from pytest import approx

import epicore as ec

MEANS = new_cases(np.full(70, 0.4))
WEEKLY = MEANS.reshape(-1, 7).sum(axis=1)
GUESS = SEIR.replace(beta=0.3)


def beta_from(data, likelihood="normal", **options):
    fitted = ec.fit(GUESS, data, ["beta"], likelihood, **options)
    assert fitted.params["beta"] == approx(0.4, rel=1e-4)
    return fitted


def test_daily_counts_under_a_flows_name_raise_a_question():
    data = {"date": FIRST_DAY + np.arange(30), "cases": noisy(MEANS[:30], 1, 200)}
    with pytest.raises(ec.InputError, match='falls.*observe={"cases": "new cases"}'):
        ec.fit(GUESS, data, ["beta"])


def test_a_noisy_total_is_still_a_total():
    totals = np.round(MEANS[:30].cumsum() + np.random.default_rng(1).normal(0, 150, 30))
    assert (np.diff(totals) < 0).sum() > 2
    fitted = ec.fit(GUESS, {"t": np.arange(1, 31), "cases": totals}, ["beta"])
    assert fitted.params["beta"] == approx(0.4, rel=0.02)


@pytest.mark.parametrize("likelihood", ["normal", "poisson"])
def test_a_total_that_starts_above_zero(likelihood):
    totals = 1024 + np.round(np.append(0, MEANS.cumsum()))
    fitted = beta_from({"date": FIRST_DAY + np.arange(71), "cases": totals}, likelihood)
    assert fitted.expected["cases"][0] == 1024
    assert "1024 at the start" in fitted.notes[0]


def test_differences_are_new_counts_that_span_their_gaps():
    totals = np.append(0, MEANS.cumsum())
    totals[[5, 6, 20]] = np.nan
    data = {"date": FIRST_DAY + np.arange(-1, 70), "cases": totals}
    cases = ec.read_cases(data, since=FIRST_DAY, difference="cases")
    assert beta_from(cases).start == dt.datetime(2021, 2, 28)
    with pytest.raises(ec.InputError, match="holds new counts, and cannot measure I"):
        ec.fit(GUESS, cases, ["beta"], observe={"cases": "I"})
    with pytest.raises(ec.InputError, match="since must go to read_cases"):
        ec.fit(GUESS, cases, ["beta"], since="2021-03-05")


@pytest.mark.parametrize("differenced", [False, True])
def test_weeks_that_are_dated_by_their_start(differenced):
    data = {"week_start": FIRST_DAY + 7 * np.arange(10), "new cases": WEEKLY}
    options = {}
    if differenced:
        data["new cases"], options = WEEKLY.cumsum(), {"difference": "new cases"}
    fitted = beta_from(data, **options)
    assert (fitted.start, fitted.t[0]) == (dt.datetime(2021, 3, 1), 7)
    ahead = fitted.forecast(14, seed=1)
    assert ahead.dates.tolist() == [dt.date(2021, 5, 10), dt.date(2021, 5, 17)]
    assert ahead.to_hub()["target_end_date"].unique().tolist() == ["2021-05-16", "2021-05-23"]


def test_months_cover_their_own_days():
    means = new_cases(np.full(153, 0.4))
    counts = np.add.reduceat(means, [0, 31, 61, 92, 122])
    fitted = beta_from(
        {"month": ["2021-03", "2021-04", "2021-05", "2021-06"], "new cases": counts[:4]}
    )
    ahead = fitted.forecast(31, seed=1)
    assert ahead.dates.tolist() == [dt.date(2021, 7, 1)]
    assert ahead.quantiles(q=0.5) == approx(counts[4:], rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"time": "week"}])
def test_year_and_week_across_a_new_year(options):
    weeks = {"year": [2019] * 5 + [2020] * 5, "week": [48, 49, 50, 51, 52, 1, 2, 3, 4, 5]}
    assert beta_from(weeks | {"new cases": WEEKLY}, **options).t[-1] == 70


def test_durations():
    beta_from(pd.DataFrame({"t": pd.to_timedelta(np.arange(1, 11), "W"), "new cases": WEEKLY}))


def test_clock_times_with_a_map():
    model = ec.Equations({"x": 8}, {"r": 1.0}, equations={"x": "r * x"}, discrete=True)
    moments = ["2020-03-10T18:00", "2020-03-11T17:00", "2020-03-12T09:00"]
    assert ec.fit(model, {"date": moments, "x": [8, 12, 18]}, ["r"]).params["r"] == approx(1.5)


def test_a_correction_is_a_gap_for_counts():
    counts = np.round(MEANS)
    counts[30] = -372
    with pytest.warns(ec.FitWarning, match="-372 on 2021-03-31"):
        assert np.isnan(beta_from(dated(counts), "poisson").observed["new_cases"][30])


def test_ages_from_a_column_of_labels():
    model = ec.Compartmental(
        {"I[age]": 1000},
        {"k[age]": 0.1},
        flows={"out": ("I", None, "k * I")},
        groups={"age": ["old", "child"]},
    )
    rows = [
        (t, age, 1000 * np.exp(-k * t) * np.expm1(k))
        for t in range(1, 9)
        for age, k in (("child", 0.3), ("old", 0.2))
    ]
    cases = ec.read_cases(pd.DataFrame(rows, columns=["t", "age", "n"]), by="age")
    assert ec.fit(model, cases, ["k"], observe={"n": "new out"}).params["k"] == approx([0.2, 0.3])


class TestWeekdays:
    PATTERN = np.array([2.6, 1.2, 1.2, 1.0, 1.0, 0, 0])
    COUNTS = noisy(MEANS * np.resize(PATTERN, 70), 2, 100)

    def test_they_are_pointed_out(self):
        fitted = fit(self.COUNTS, ["beta"], changes=None)
        assert any("day of the week" in note and "weekday=True" in note for note in fitted.notes)
        even = fit(noisy(MEANS, 2, 100), ["beta"], changes=None)
        assert not any("day of the week" in note for note in even.notes)

    def test_they_are_allowed_for(self):
        fitted = fit(self.COUNTS, ["beta"], changes=None, weekday=True)
        assert fitted.weekday["new_cases"] == approx(self.PATTERN, rel=0.1)
        low, high = fitted.intervals["beta"]
        without = fit(self.COUNTS, ["beta"], changes=None).intervals["beta"]
        assert low < 0.4 < high < low + np.ptp(without) / 5
        expected = new_cases(np.full(77, 0.4))[70:] * self.PATTERN
        assert fitted.forecast(7, seed=1).quantiles(q=0.5) == approx(expected, rel=0.12)

    def test_weekly_counts_have_none(self):
        with pytest.raises(ec.InputError, match="weekday needs new counts by day"):
            ec.fit(GUESS, {"t": np.arange(7, 71, 7), "new cases": WEEKLY}, ["beta"], weekday=True)


def test_a_model_that_stays_above_the_data_says_why():
    model = SEIR.edit(params={"imports": 5000}, flows={"arrivals": (None, "E", "imports")})
    with pytest.warns(ec.FitWarning, match="even with beta at 0.*mostly from imports"):
        ec.fit(model, dated(np.round(MEANS[:30])), ["beta"])
