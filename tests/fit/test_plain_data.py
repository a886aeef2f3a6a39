"""Plain numbers in memory take a short cut, which must not let anything untidy through."""

import pickle

import numpy as np
import pytest

import epicore as ec

DECAY = ec.Compartmental({"I": 80, "R": 0}, {"gamma": 1}, flows={"ends": ("I", "R", "gamma*I")})
T = np.arange(1.0, 7.0)
Y = 80 * np.exp(-0.3 * T)


def changed(values, at, value):
    return np.where(np.arange(len(values)) == at, value, values)


@pytest.mark.parametrize(
    "data",
    [
        {"t": T, "I": Y},
        {"I": Y.tolist(), "day": range(1, 7)},
        {"time": T[::-1], "i": Y[::-1]},
        {"t": T, "I": changed(Y, 2, np.nan)},
        {"t": T, "day": T + 5, "I": Y},
    ],
)
def test_the_rate_is_found(data):
    fitted = ec.fit(DECAY, data, ["gamma"])
    assert fitted.params["gamma"] == pytest.approx(0.3, rel=1e-5)
    assert fitted.t.tolist() == T.tolist()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"t": changed(T, 2, 2), "I": Y}, "index 2"),
        ({"t": changed(T, 5, np.inf), "I": Y}, "finite"),
        ({"t": changed(T, 3, np.nan), "I": Y}, "no time"),
        ({"t": T, "I": changed(Y, 4, np.inf)}, "index 4.*finite"),
        ({"t": T, "I": Y, "I ": Y}, "two columns"),
        ({"t": np.arange(100_001), "I": np.ones(100_001)}, "limit of 100,000 rows"),
    ],
)
def test_faults_are_still_named(data, message):
    with pytest.raises(ec.InputError, match=message):
        ec.fit(DECAY, data, ["gamma"])


def test_an_unused_column_is_noted():
    assert "'other'" in ec.fit(DECAY, {"t": T, "I": Y, "other": Y}, ["gamma"]).notes[-1]


def test_the_result_does_not_follow_later_changes_of_the_data():
    t, y = T.copy(), Y.copy()
    fitted = ec.fit(DECAY, {"t": t, "I": y}, ["gamma"])
    t[:] = y[:] = 0
    for each in (pickle.loads(pickle.dumps(fitted)), fitted):
        assert each.t.tolist() == T.tolist() and each.observed["I"].tolist() == Y.tolist()
        assert each.model.params["gamma"] == pytest.approx(0.3, rel=1e-5)
