"""Uncertain arrays, and entries of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epicore as ec

AGES = ["0-4", "it's 5", "10, up"]
DECAY = ec.Equations(
    {"x[age]": 1}, {"k[age]": 0.1}, equations={"x": "-k * x"}, groups={"age": AGES}, horizon=1
)
LOW, HIGH = np.array([0.0, 1, 2]), np.array([1.0, 3, 2])


def test_each_entry_has_its_own_distribution():
    given = {"k": (LOW, HIGH), "x": stats.norm([5, 7, 9], [1, 2, 3]), "C": (0, np.ones((2, 3)))}
    draws = ec.draws(given, 2000, seed=1)
    assert draws["C"].shape == (2000, 2, 3)
    assert draws["k"].mean(axis=0) == pytest.approx([0.5, 2, 2], abs=1e-3)
    assert draws.pop("C").std(axis=0) == pytest.approx(np.full((2, 3), 12**-0.5), abs=1e-3)
    assert np.corrcoef(draws["x"].T, draws["k"].T[:2]) == pytest.approx(np.eye(5), abs=0.08)
    assert draws["x"].std(axis=0) == pytest.approx([1, 2, 3], rel=0.01)
    ends = ec.simulate_many(DECAY, draws)["x"][:, -1]
    assert ends == pytest.approx(draws["x"] * np.exp(-draws["k"]), rel=1e-4)


def test_labels_win_over_order():
    low = pd.Series([2.0, 1, 0], AGES[::-1])
    given = {"k": (low, (low + 1e-9).sort_index()), "x": {"it's 5": (3, 3 + 1e-9)}}
    ends = ec.simulate_many(DECAY, ec.draws(given, 2))["x"][0, -1]
    assert ends == pytest.approx([1, 3, 1] * np.exp(-LOW), rel=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((LOW, [1, 2]), "unequal shapes"),
        ((HIGH, LOW), "low below high"),
        ([(0, 1), (2, 3)], "a pair of numbers or of arrays"),
        ((pd.Series(LOW, AGES), HIGH), "the same labels"),
        ((0, pd.DataFrame(np.ones((2, 2)))), "several axes"),
        (stats.norm(pd.Series(LOW, AGES)), "which SciPy ignores"),
    ],
)
def test_bad_distributions(given, message):
    with pytest.raises(ec.InputError, match=message):
        ec.draws({"k": given}, 4)


def test_sobol_indices_of_a_weighted_sum():
    def outcome(vary):
        return vary["a"] + vary["k"].sum(axis=1) + 3 * vary["C"][:, 1, 0]

    given = {"a": (0, 1), "k": (LOW, HIGH), "C": (0, np.ones((2, 1)))}
    shares = ec.sobol_indices(given, outcome, seed=1)
    assert list(shares.total) == ["a", "k[0]", "k[1]", "k[2]", "C[0][0]", "C[1][0]"]
    for index in (shares.first, shares.total):
        assert list(index.values()) == pytest.approx(np.array([1, 1, 4, 0, 0, 9]) / 15, abs=0.01)


def test_prcc_names_entries_and_skips_the_certain():
    k = ec.draws({"k": (LOW, HIGH)}, 100, seed=1)["k"]
    outcome = k[:, 0] - k[:, 1] + np.random.default_rng(0).random(100)
    inverse = np.linalg.inv(stats.spearmanr(k[:, :2], outcome).statistic)
    expected = -inverse[-1, :2] / np.sqrt(inverse[-1, -1] * inverse.diagonal()[:2])
    assert dict(ec.prcc({"k": k}, outcome).prcc) == pytest.approx(
        dict(zip(["k[0]", "k[1]"], expected, strict=True))
    )
    labelled = ec.prcc({"k": pd.DataFrame(k[:, 1::-1], columns=AGES[1::-1])}, outcome)
    assert labelled.prcc["k['0-4']"] == pytest.approx(expected[0])
    with pytest.raises(ec.InputError, match="add the groups up"):
        ec.prcc({"k": k}, k)


def test_evaluate_many():
    vary = {"k": np.array([LOW, HIGH]), "x['10, up']": [5, 7]}
    found = ec.evaluate_many(lambda model: model.params["k"] @ model.x0["x"], DECAY, vary)
    assert found.tolist() == [11, 18]
    with pytest.raises(ec.InputError, match="add the groups up"):
        ec.evaluate_many(lambda model: model.params["k"], DECAY, vary)


def test_a_plot_of_many_inputs_shows_the_largest():
    vary = ec.draws({"C": (0, np.ones((8, 8)))}, 200, seed=1)
    (panel,) = ec.prcc(vary, vary["C"][:, 3, 4] + vary["C"][:, 0, 0] / 2).plot().axes
    assert panel.get_title() == "the largest 60 of 64 inputs"
    assert panel.get_yticklabels()[0].get_text() == "C[3][4]"
