"""Parameters and controls that take new values during the data."""

import datetime as dt

import numpy as np
import pytest
from outbreaks import PEOPLE, SEIR, dated, drifting, fit, new_cases, noisy, states
from pytest import approx
from scipy.optimize import least_squares

import epicore as ec

WEEKLY = np.array([0.5, 0.5, 0.45, 0.2, 0.15, 0.15, 0.25, 0.3])
MEANS = new_cases(WEEKLY.repeat(7))


def test_exact_counts_give_back_every_value():
    fitted = fit(MEANS, likelihood="normal")
    assert fitted.params["beta"] == approx(WEEKLY, rel=1e-4)
    assert fitted.model.params["beta"] == approx(0.3, rel=1e-4)
    assert fitted.changes["beta"].dates[:2].tolist() == [dt.date(2021, 2, 28), dt.date(2021, 3, 7)]
    truth, daily = states(WEEKLY.repeat(7)), np.isin(fitted.run.t, np.arange(57))
    assert fitted.run["I"][daily] == approx(truth[:, 2], rel=1e-4)
    r = np.append(WEEKLY.repeat(7), 0.3) / 0.2 * truth[:, 0] / PEOPLE
    assert ec.effective_r(fitted.run)[daily] == approx(r, rel=1e-4)
    assert ec.effective_r(fitted).estimate == approx(r[1:], rel=1e-4)


def test_a_given_drift_is_penalised_least_squares_in_scipy():
    y = noisy(MEANS, 1, 1e9)

    def residuals(logs):
        means = new_cases(np.exp(logs).repeat(7))
        deviance = 2 * (y * np.log(y / means) - (y - means))
        return np.append(np.sign(means - y) * np.sqrt(deviance), np.diff(logs) / 0.05)

    expected = least_squares(residuals, np.log(WEEKLY), diff_step=1e-5, xtol=1e-12)
    fitted = fit(y, ["beta"], "poisson", drift=0.05)
    assert fitted.params["beta"] == approx(np.exp(expected.x), rel=1e-4)
    errors = np.sqrt(np.linalg.inv(expected.jac.T @ expected.jac).diagonal())
    assert np.log(fitted.intervals["beta"][1] / fitted.params["beta"]) == approx(
        1.96 * errors, rel=0.05
    )
    assert "5% (drift 0.05, as given)" in fitted.notes[0]


@pytest.mark.parametrize("likelihood", ["negative-binomial", "poisson", "normal"])
def test_a_year_of_waves_from_a_poor_guess(likelihood):
    beta = (0.22 * np.exp(0.5 * np.sin(np.arange(53) / 3))).repeat(7)[:365]
    counts = noisy(new_cases(beta), 3, 30 if likelihood == "negative-binomial" else 1e9)
    fitted = ec.fit(
        SEIR.replace(beta=2, x0={"I": 1}),
        dated(counts),
        ["beta", "I"],
        likelihood,
        changes={"beta": 7},
    )
    assert fitted.converged
    assert np.median(np.abs(np.log(fitted.params["beta"] / beta[::7]))) < 0.06


def test_the_drift_the_noise_and_the_intervals_are_right_on_average():
    drifts, noises, covered = [], [], []
    for seed in range(60):
        beta = drifting(140, seed, 0.12, first=0.25)
        fitted = fit(noisy(new_cases(beta, 3000), 1000 + seed))
        *_, low, high, drift = fitted.changes["beta"]
        drifts.append(drift)
        noises.append(fitted.noise["new_cases"])
        covered.append((low < beta[::7]) & (beta[::7] < high))
    assert np.mean(drifts) == approx(0.12, rel=0.15)
    assert np.median(noises) == approx(30, rel=0.12)
    assert 0.9 < np.mean(covered) < 0.98


def test_the_band_of_r_is_that_of_the_rate_while_nearly_all_are_susceptible():
    fitted = fit(noisy(new_cases(drifting(42, 1)), 1))
    band, (low, high) = ec.effective_r(fitted), fitted.intervals["beta"]
    assert band.low[3::7] == approx(low / 0.2, rel=0.03)
    assert band.high[3::7] == approx(high / 0.2, rel=0.03)


@pytest.mark.parametrize("likelihood", ["normal", "negative-binomial"])
def test_weeks_of_zeros_before_the_first_case(likelihood):
    beta = np.repeat([0.45, 0.2], [84, 56])
    counts = noisy(new_cases(beta, 0.01), 1, 1e9)
    assert not counts[:21].any()
    # But for the first week after the fall, which the penalty rounds off.
    assert fit(counts, likelihood=likelihood).params["beta"][-7:] == approx(0.2, rel=0.25)


def test_the_penalty_keeps_a_last_value_of_one_day_sane():
    counts = noisy(new_cases(np.full(43, 0.3)), 4)
    counts[-1] *= 2
    assert fit(counts).params["beta"][-1] == approx(0.3, rel=0.2)


@pytest.mark.parametrize("when", [["2021-03-20"], [20], "2021-03-20"])
def test_what_a_lockdown_did(when):
    means = new_cases(np.repeat([0.4, 0.16], [20, 25]))
    fitted = fit(means, ["beta"], "normal", changes={"u": when})
    assert (fitted.params["beta"], *fitted.params["u"]) == approx((0.4, 0.6), rel=1e-4)
    assert fitted.run["u"][[0, -1]] == approx([0, 0.6], rel=1e-4)
    assert set(fitted.draws(2)) == {"beta", "u@20"}


def test_a_control_with_one_level():
    fitted = fit(new_cases(np.full(30, 0.21)), ["u"], "normal", changes=None)
    assert fitted.params["u"] == approx(0.3, rel=1e-4)
    assert ec.simulate(fitted.model, 1, resume=fitted)["u"] == approx(0.3, rel=1e-4)


def test_each_group_changes_by_itself():
    model = ec.Compartmental(
        {"I[age]": 1e4}, {"k[age]": 0.1}, flows={"out": ("I", None, "k * I")}, groups={"age": 2}
    )
    k = np.array([[0.1, 0.3], [0.2, 0.05]])
    ill = 1e4 * np.exp(-k.repeat(5, axis=1).cumsum(axis=1))
    fitted = ec.fit(model, {"t": np.arange(1, 11), "I": ill.T}, ["k"], changes={"k": 5})
    assert fitted.params["k"] == approx(k, rel=1e-4)
    ahead = fitted.forecast(2, drift=0, seed=1).quantiles("I", 0.5)
    assert ahead == approx(ill[:, -1] * np.exp(-np.outer([1, 2], k[:, 1])), rel=1e-3)


def test_a_constant_that_only_the_penalty_fixes():
    with pytest.warns(ec.FitWarning, match="gamma is not identified.*rests on the penalty"):
        fit(noisy(MEANS, 1), ["beta", "gamma", "I"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"changes": {"gamma": 7}}, "gamma must also be in free"),
        ({"changes": {"bta": 7}}, "did you mean 'beta'"),
        ({"changes": {"I": 7}}, "I is a state"),
        ({"changes": {"beta": 0}}, "above 0"),
        ({"changes": {"beta": 0.01}}, "limit of 400"),
        ({"changes": {"beta": ["2022-01-01"]}}, "not within the data"),
        ({"changes": {"beta": []}}, "needs an interval"),
        ({"changes": 7}, "must map names"),
        ({"drift": {"gamma": 1}}, "unknown name in changes"),
        ({"changes": None, "drift": 1}, "none is given"),
        ({"schedule": {"beta": 1}}, "both free and in schedule"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ec.InputError, match=message):
        fit(np.round(MEANS), **options)
