"""The generator against NumPy's, and the distributions against SciPy's."""

import numpy as np
import pytest
from scipy import stats

from epicore._kernels.stochastic import sample

KEY = np.random.SeedSequence(5).generate_state(3, np.uint64)
DRAWS = 1_000_000


def scrambled(z):
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ z >> shift) * factor % 2**64
    return z ^ z >> 31


@pytest.mark.parametrize("member", [0, 1, 10**9])
def test_the_generator_is_numpy_s(member):
    theirs = np.random.SFC64()
    words = [scrambled((int(word) + member) % 2**64) for word in KEY[:2]]
    state = {"state": np.array([*words, int(KEY[2]), 1], np.uint64)}
    theirs.state = theirs.state | {"state": state}
    theirs.random_raw(12)
    assert np.array_equal(sample(KEY, member, 1000), np.random.Generator(theirs).random(1000))


def test_neighbouring_members_are_independent():
    firsts = np.array([sample(KEY, member, 3) for member in range(40_000)])
    for pair in ((firsts[:-1, 0], firsts[1:, 0]), (firsts[:, 0], firsts[:, 1])):
        counts = np.histogram2d(*pair, 16, [(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-4


def p_value(values, law):
    """On bins that reach far into both tails."""
    tail = np.geomspace(2e-5, 5e-3, 12)
    edges = np.unique(law.ppf([*tail, *np.linspace(0.01, 0.99, 200), *(1 - tail)]))
    edges = edges[law.sf(edges) > 1e-5]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(values)
    found = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    return stats.chisquare(found, expected).pvalue


BINOMIALS = [
    *((n, p) for n in (1, 7, 20, 21, 60, 1000) for p in (0.003, 0.2, 0.5, 0.51, 0.97)),
    *((10**6, mean / 10**6) for mean in (0.01, 1, 9.99, 10, 11, 40, 300, 5000, 4e5)),
    (10**12, 2e-11),
    (10**12, 1e-7),
    (10**10, 0.3),
]


@pytest.mark.parametrize(("n", "p"), BINOMIALS)
def test_binomial(n, p):
    values = sample(KEY, BINOMIALS.index((n, p)), DRAWS, n, p)
    assert values.min() >= 0 and values.max() <= n and (values == np.round(values)).all()
    assert p_value(values, stats.binom(n, p)) > 1e-4


@pytest.mark.parametrize("mean", [0.02, 3, 9.99, 10.01, 25, 200, 1e4, 1e7])
def test_poisson(mean):
    assert p_value(sample(KEY, 0, DRAWS, np.inf, mean), stats.poisson(mean)) > 1e-4


def test_the_largest_counts():
    values = sample(KEY, 0, DRAWS, 1e15, 0.25)
    assert p_value(values, stats.norm(2.5e14, (1e15 * 0.25 * 0.75) ** 0.5)) > 1e-4


def test_exponential():
    assert p_value(sample(KEY, 0, 5 * DRAWS, 0, 1), stats.expon) > 1e-4


def test_what_is_certain():
    assert not sample(KEY, 0, 100, 50, 0).any() and (sample(KEY, 0, 100, 50, 1) == 50).all()


def test_these_tests_see_a_small_error():
    assert p_value(sample(KEY, 0, DRAWS, 1000, 0.2002), stats.binom(1000, 0.2)) < 1e-4
    assert p_value(1.005 * sample(KEY, 0, 5 * DRAWS, 0, 1), stats.expon) < 1e-4
