"""Draws, bands and sensitivity indices, against closed forms, SciPy and SALib."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import epicore as ec

DECAY = ec.Compartmental(
    {"x": 1},
    {"k": 0.1, "leak": 0, "scale": 1},
    {"u": (0, 1)},
    {"loss": ("x", None, "k*x + leak")},
    derived={"scaled": "scale*x + u"},
    horizon=4,
)
CUBE = dict.fromkeys("abc", (-math.pi, math.pi))


def ishigami(v):
    return np.sin(v["a"]) * (1 + 0.1 * v["c"] ** 4) + 7 * np.sin(v["b"]) ** 2


def ishigami_indices():
    a, b, ac = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    return np.array([[a, b, 0], [a + ac, b, ac]]) / (a + b + ac)


@pytest.mark.parametrize(("method", "n"), [("lhs", 50), ("sobol", 64)])
def test_draws_put_one_value_in_each_stratum(method, n):
    gamma = stats.gamma(4, scale=0.1)
    drawn = ec.draws({"k": gamma, "x": (2, 6)}, n, seed=1, method=method)
    for shares in (gamma.cdf(drawn["k"]), (drawn["x"] - 2) / 4):
        assert sorted(np.floor(n * shares)) == list(range(n))
    assert abs(stats.spearmanr(drawn["k"], drawn["x"]).statistic) < 0.4


@pytest.mark.parametrize("method", ["lhs", "sobol"])
def test_a_seed_fixes_the_draws(method):
    first, same, other, fresh = (
        ec.draws({"k": (0, 1)}, 11, seed=seed, method=method)["k"] for seed in (5, 5, 6, None)
    )
    assert first.shape == (11,)
    assert (first == same).all()
    assert (first != other).all()
    assert (first != fresh).any()


def test_discrete_and_new_style_distributions():
    assert ec.draws({"k": stats.bernoulli(0.25)}, 100, seed=0)["k"].sum() == 25
    if hasattr(stats, "Normal"):
        new, old = (
            ec.draws({"k": normal}, 9, seed=0)["k"]
            for normal in (stats.Normal(mu=3, sigma=2), stats.norm(3, 2))
        )
        assert new == pytest.approx(old)


@pytest.mark.parametrize(
    ("distribution", "options", "message"),
    [
        (0.3, {}, "must be a SciPy distribution"),
        ((2, 1), {}, "low below high"),
        ((0, math.inf), {}, "finite"),
        (stats.norm, {}, "needs its parameters"),
        (stats.gamma, {}, "needs its parameters"),
        (stats.norm(0, -1), {}, "does not allow"),
        (stats.norm(0, [1, -1]), {}, "does not allow"),
        (stats.multivariate_normal([0, 0]), {}, "of one variable"),
        ((0, 1), {"n": 0}, "n must be between"),
        ((0, 1), {"seed": -1}, "seed must be between"),
        ((0, 1), {"method": "grid"}, "unknown method"),
    ],
)
def test_bad_draws(distribution, options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.draws({"k": distribution}, **{"n": 4} | options)


def test_bands_of_a_monotone_outcome_are_those_of_its_input():
    rate = stats.lognorm(0.5, scale=0.2)
    runs = ec.simulate_many(DECAY, ec.draws({"k": rate}, 2000, seed=2), save=50)
    expected = np.exp(-np.outer(rate.ppf([0.975, 0.5, 0.025]), runs.t))
    assert runs.quantiles("x") == pytest.approx(expected, abs=2e-3)
    assert runs.quantiles("loss", 0.5) == pytest.approx(1 - expected[1], abs=2e-3)
    assert runs.quantiles("x + loss", [0, 1]) == pytest.approx(np.ones((2, 5)))


def test_formulas_read_each_member_s_parameters_and_the_step_s_inputs():
    vary = {"x": [1, 2], "k": [0.1, 0.3]}
    ramp = np.arange(200) / 200
    runs = ec.simulate_many(
        DECAY, vary, controls={"u": ramp}, schedule={"scale": 3 * ramp}, save=100
    )
    x = np.array([[1], [2]]) * np.exp(-np.outer(vary["k"], [0, 2, 4]))
    held = ramp[[0, 100, 199]]
    assert runs["scaled"] == pytest.approx(3 * held * x + held)
    assert runs.quantiles("k*t", [0, 1]) == pytest.approx(np.outer(vary["k"], [0, 2, 4]))


def test_bands_and_fans_count_failed_members(tmp_path):
    runs = ec.simulate_many(DECAY, {"leak": [0, 0, 9]}, save="all")
    with pytest.warns(ec.EpicoreWarning, match="1 of 3 members failed"):
        assert runs.quantiles("x", 0.5) == pytest.approx(np.exp(-0.1 * runs.t))
    with pytest.warns(ec.EpicoreWarning, match="1 of 3 members failed"):
        figure = runs.plot(tmp_path / "fan.png", names=["x", "loss"])
    assert figure.get_suptitle().endswith("2 members; 1 more failed")
    assert [len(panel.collections) for panel in figure.axes] == [3, 3]
    with pytest.raises(ec.SimulationError, match="3 of 3 members failed or have no finite"):
        runs.quantiles("log(-x)")
    for arguments, message in [(("x", 95), "q must be between"), (("y",), "undefined name")]:
        with pytest.raises(ec.InputError, match=message):
            runs.quantiles(*arguments)


def test_ends_alone_are_drawn_as_a_histogram():
    (panel,) = ec.simulate_many(DECAY, {"scale": [1, 2, 3]}).plot().axes
    assert sum(bar.get_height() for bar in panel.patches) == 3


def test_evaluate_many_sets_entries_vectors_and_starts():
    vary = {"rho[1]": [0.1, 0.2], "gamma": [[1, 2, 3], [4, 5, 6]], "e": [10, 20]}
    values = ec.evaluate_many(
        lambda m: m.params["rho"][1] + m.params["gamma"][2] + m.x0["e"],
        ec.models.SeverityCovid(),
        vary,
    )
    assert values == pytest.approx([13.1, 26.2])
    with pytest.warns(ec.EpicoreWarning, match="1 of 2 members failed"):
        ends = ec.evaluate_many(lambda m: ec.simulate(m)["x"][-1], DECAY, {"leak": [0, 9]})
    assert ends == pytest.approx([math.exp(-0.4), math.nan], nan_ok=True)
    with pytest.raises(ec.InputError, match="function must give one number"):
        ec.evaluate_many(ec.simulate, DECAY, {"k": [1]})


def test_prcc_equals_the_inverse_of_spearman_s_matrix():
    vary = ec.draws(dict.fromkeys("abcd", (0, 1)), 60, seed=3)
    outcome = np.round(np.exp(vary["a"]) - vary["b"] ** 3 + np.sin(40 * vary["c"]), 1)  # with ties
    inverse = np.linalg.inv(stats.spearmanr(np.column_stack([*vary.values(), outcome])).statistic)
    expected = -inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * np.diag(inverse)[:-1])
    assert list(ec.prcc(vary, outcome).prcc.values()) == pytest.approx(expected)


def test_prcc_of_one_input_is_spearman_s():
    x, y = np.random.default_rng(0).random((2, 30))
    result, expected = ec.prcc({"x": x}, y), stats.spearmanr(x, y)
    assert (result.prcc["x"], result.p_values["x"]) == pytest.approx(tuple(expected))


def test_prcc_intervals_cover_the_closed_form():
    # For normal data, Spearman's coefficient is 6 / pi * arcsin(r / 2).
    weights = np.array([1, -0.5, 0])
    matrix = np.eye(4)
    matrix[-1, :-1] = matrix[:-1, -1] = 6 / np.pi * np.arcsin(weights / 1.5 / 2)
    inverse = np.linalg.inv(matrix)
    truth = -inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * np.diag(inverse)[:-1])
    random, covered = np.random.default_rng(4), []
    for _ in range(300):
        x = random.normal(size=(4, 100))
        result = ec.prcc(dict(zip("abc", x, strict=False)), weights @ x[:3] + x[3])
        low, high = np.transpose(list(result.intervals.values()))
        covered.append((low <= truth) & (truth <= high))
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.04)  # 3 standard errors


def test_prcc_when_one_input_explains_all_and_some_outcomes_fail():
    vary = {"v": np.random.default_rng(0).random((20, 2))}
    outcome = np.exp(-vary["v"][:, 1])
    outcome[:2] = np.nan
    with pytest.warns(ec.EpicoreWarning, match="2 of 20 outcomes are not finite"):
        result = ec.prcc(vary, outcome)
    assert dict(result.prcc) == pytest.approx({"v[0]": 0, "v[1]": -1})
    assert result.failed == 2


@pytest.mark.parametrize(
    ("vary", "outcome", "message"),
    [
        ({"a": range(9)}, range(8), "one number for each of the 9 draws"),
        ({"a": range(9)}, "peak", "outcome must give"),
        ({"a": range(9)}, [1] * 9, "the same in every draw"),
        ({"a": range(9), "b": [1] * 9}, range(9), r"vary\['b'\] is constant"),
        ({"a": range(9), "b": range(1, 10)}, range(9), "follows the other inputs"),
        ({"a": range(9), "b": range(8)}, range(9), "unequal"),
        ({"a": range(3)}, range(3), "at least 4 draws"),
        ({}, [], "at least one input"),
    ],
)
def test_bad_prcc(vary, outcome, message):
    with pytest.raises(ec.InputError, match=message):
        ec.prcc(vary, outcome)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_sobol_indices_of_ishigami_s_function(offset):
    result = ec.sobol_indices(CUBE, lambda v: ishigami(v) + offset, 2**14, seed=0)
    for index, truth in zip((result.first, result.total), ishigami_indices(), strict=True):
        assert list(index.values()) == pytest.approx(truth, abs=5e-3)
        low, high = np.transpose(list(index.intervals.values()))
        assert ((low < truth) & (truth < high)).all()


def test_sobol_indices_and_intervals_match_salib_on_the_same_outcomes():
    salib = pytest.importorskip("SALib.analyze.sobol")
    kept = []
    result = ec.sobol_indices(CUBE, lambda v: kept.append(ishigami(v)) or kept[0], 1024, seed=1)
    interleaved = kept[0].reshape(5, -1)[[0, 2, 3, 4, 1]].T.ravel()
    theirs = salib.analyze(
        {"num_vars": 3, "names": list(CUBE)}, interleaved, False, num_resamples=1000, seed=1
    )
    for index, key in ((result.first, "S1"), (result.total, "ST")):
        # SALib centres on the mean of all outcomes, and we on that of the independent ones.
        assert list(index.values()) == pytest.approx(theirs[key], abs=1e-4)
        widths = [(high - low) / 2 for low, high in index.intervals.values()]
        assert widths == pytest.approx(theirs[f"{key}_conf"], rel=0.1)


def test_sobol_indices_of_a_simulated_outcome(tmp_path):
    # x(4) = x0 * exp(-4 k) is a product, whose indices follow from each factor's moments.
    spread_k = (1 - math.exp(-4)) / 4 / ((1 - math.exp(-2)) / 2) ** 2 - 1
    spread_x = 1 / 12
    whole = (1 + spread_k) * (1 + spread_x) - 1
    result = ec.sobol_indices(
        {"k": (0, 0.5), "x": (1, 3), "scale": (0, 1)},
        lambda vary: ec.simulate_many(DECAY, vary)["x"],
        seed=0,
    )
    expected = {"k": spread_k / whole, "x": spread_x / whole, "scale": 0}
    assert dict(result.first) == pytest.approx(expected, abs=5e-3)
    assert result.total["k"] == pytest.approx(1 - spread_x / whole, abs=5e-3)

    again = pickle.loads(pickle.dumps(result))
    assert again.first.intervals == result.first.intervals
    assert again.to_pandas()["total"].tolist() == list(result.total.values())
    assert "5,120 outcomes, 0 failed" in repr(again)
    labels = again.plot(tmp_path / "bars.png").axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["k", "x", "scale"]


def test_sobol_failures_and_bad_input():
    with pytest.warns(ec.EpicoreWarning, match="1 of 64 base points"):
        result = ec.sobol_indices(CUBE, lambda v: np.r_[np.nan, v["a"][1:]], 64, seed=0)
    assert (result.failed, result.total["b"]) == (1, 0)
    for outcome, options, message in [
        ([1, 2], {}, "must be a function"),
        (lambda v: 0 * v["a"], {}, "no variance"),
        (lambda v: v["a"][:5], {}, "one number for each of the 5,120 draws"),
        (ishigami, {"level": 95}, "level must lie between 0 and 1"),
    ]:
        with pytest.raises(ec.InputError, match=message):
            ec.sobol_indices(CUBE, outcome, **options)
