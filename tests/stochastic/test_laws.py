"""Stochastic runs against exact laws. Each law gives a p-value, and must also catch a rate that is
2% off."""

import math

import numpy as np
import pytest
from grouped_models import by_age, by_place
from in_people import run, sir
from pytest import approx
from scipy import linalg, special, stats

import epicore as ec


def of_mean(values, mean):
    return 2 * stats.norm.sf(abs(np.mean(values) - mean) / stats.sem(values))


def of_moments(values, mean, variance):
    return min(of_mean(values, mean), of_mean((values - mean) ** 2, variance))


def of_counts(values, chances):
    """With the rare values as one."""
    found = np.bincount(values.astype(int), minlength=len(chances))
    common = chances * len(values) > 10
    found, chances = (np.append(each[common], each[~common].sum()) for each in (found, chances))
    used = (chances > 1e-12) | (found > 0)
    return stats.chisquare(found[used], chances[used] / chances.sum() * len(values)).pvalue


def final_size(factor, method):
    """From the jump chain: Bailey (1953), doi 10.1093/biomet/40.1-2.177."""
    people, visits = 20, np.zeros((20, 22))
    visits[19, 1] = 1
    for s in range(19, -1, -1):
        for i in range(people - s, 0, -1):
            infection = 2 * s / (2 * s + people)
            visits[s, i - 1] += visits[s, i] * (1 - infection)
            visits[s - 1, i + 1] += visits[s, i] * infection
    runs = run(sir(people, beta=0.5 * factor), 300_000, 400, 1, method=method)
    return of_counts(runs.final_size().values, visits[::-1, 0])


def extinction(factor, method):
    # Growth stops at a count from which the chance of dying out is 2^-40.
    flows = {"in": (None, "I", f"{2 * factor} * min(I, 41)"), "out": ("I", None, "I")}
    model = ec.Compartmental({"I": 2}, flows=flows, infected=["I"])
    return of_mean(run(model, 100_000, 5, 1, method=method).extinction().happened, by_time(5) ** 2)


def by_time(t, birth=2, death=1):
    """Of one line's extinction; it tends to 1 / R0. Kendall (1948), doi 10.1214/aoms/1177730285."""
    growth = math.exp((birth - death) * t)
    return death * (growth - 1) / (birth * growth - death)


def birth_and_death(factor, method):
    flows = {"in": (None, "X", f"{factor} * X"), "out": ("X", None, "0.7 * X")}
    found = run(ec.Compartmental({"X": 30}, flows=flows), 20_000, 2, 20, method=method)["X"][:, 0]
    growth = math.exp(0.3 * 2)
    return of_moments(found, 30 * growth, 30 * 1.7 / 0.3 * growth * (growth - 1))


def immigration_and_death(factor, method):
    flows = {"in": (None, "X", 400 * factor), "out": ("X", None, "X")}
    found = run(ec.Compartmental({"X": 0}, flows=flows), 4000, 3, 30, method=method)["X"][:, 0]
    return of_counts(found, stats.poisson(400 * (1 - math.exp(-3))).pmf(np.arange(1000)))


def waiting(rate, integral, horizon, steps, **inputs):
    """One person leaves at a rate that varies in time."""

    def law(factor, method):
        flows = {"out": ("A", None, f"{factor} * ({rate}) * A")}
        model = ec.Compartmental({"A": 1}, {"k": 0}, {"u": (0, 9)}, flows, infected=["A"])
        times = (
            run(model, 300_000, horizon, steps, method=method, **inputs).extinction_time().values
        )
        edges = np.sort([*np.linspace(0, horizon, 7), 1.3695, 1.37, 1.3705])
        chances = np.diff([*(1 - np.exp(-integral(edges))), 1])
        return of_counts(np.searchsorted(edges[1:], np.nan_to_num(times, nan=np.inf)), chances)

    return law


def travel_and_ageing(factor, method):
    """People move independently, so where they end up is a multinomial of a matrix exponential."""
    M, ageing = np.array([[0, 0.5, 0.1], [0.2, 0, 0.3], [0.6, 0.1, 0]]), 0.4
    model = ec.Compartmental(
        {"X[place, age]": 0, "X[0, 0]": 50},
        {"M[place, place]": factor * M},
        flows={"trips": ("X", "X", "M @ X"), "ageing": ("X", "X[age + 1]", f"{ageing} * X")},
        groups={"place": 3, "age": 4},
    )
    older = ageing * (np.eye(4, k=-1) - np.diag([1, 1, 1, 0]))
    generator = np.kron(M - np.diag(M.sum(axis=0)), np.eye(4)) + np.kron(np.eye(3), older)
    found = run(model, 30_000, 1.5, 1, method=method).x[:, 0].sum(axis=0)
    return stats.chisquare(found, found.sum() * linalg.expm(1.5 * generator)[:, 0]).pvalue


def reed_frost(factor, method):
    flows = {"in": ("S", "I", f"S * (1 - {1 - 0.2 * factor}^I)"), "out": ("I", None, "I")}
    model = ec.Compartmental({"S": 5, "I": 1}, flows=flows, discrete=True, infected=["I"])
    sizes, chains = np.zeros(6), [(5, 1, 1.0)]
    for s, i, chance in chains:
        sizes[5 - s] += chance * (i == 0)
        new = stats.binom(s, 1 - 0.8**i).pmf(np.arange(s + 1)) if i else ()
        chains += [(s - k, k, chance * each) for k, each in enumerate(new)]
    return of_counts(run(model, 300_000, 7, method=method).final_size().values, sizes)


def mean_near_the_equations(factor, method):
    runs = run(sir(10**7, 10**4, 0.5 * factor), 40, 60, 60, method=method, rtol=1e-4, save=10)
    exact = ec.simulate(sir(10**7, 10**4), 60, 60, rtol=1e-9)["I"]
    return min(of_mean(runs["I"][:, row], exact[10 * row]) for row in (1, 3, 6))


def pulse(t):
    return 0.5 * (1 + special.erf((t - 1.37) / 1e-3))


LAWS = {
    "final size": final_size,
    "extinction": extinction,
    "birth and death": birth_and_death,
    "immigration and death": immigration_and_death,
    "a season": waiting("1 + sin(5 * t)", lambda t: t + (1 - np.cos(5 * t)) / 5, 3, 2),
    "a narrow pulse": waiting(
        "0.1 + exp(-((t - 1.37) / 1e-3)^2) / (1e-3 * sqrt(pi))", lambda t: t / 10 + pulse(t), 3, 2
    ),
    "a scheduled function": waiting("k", lambda t: t**3 / 3, 3, 2, schedule={"k": lambda t: t * t}),
    "controls": waiting(
        "u", lambda t: np.interp(t, range(4), [0, 1, 1, 3]), 3, 3, controls={"u": [1, 0, 2]}
    ),
    "travel and ageing": travel_and_ageing,
    "Reed and Frost": reed_frost,
}


@pytest.mark.parametrize("method", ["exact", "auto"])
@pytest.mark.parametrize("law", LAWS)
def test_a_law_holds(law, method):
    assert LAWS[law](1, method) > 1e-3


@pytest.mark.parametrize("law", LAWS)
def test_a_law_catches_a_rate_that_is_2_percent_off(law):
    assert LAWS[law](1.02, "exact") < 1e-4


@pytest.mark.parametrize("method", ["leap", "auto"])
def test_the_mean_approaches_the_equations(method):
    assert mean_near_the_equations(1, method) > 1e-3 > mean_near_the_equations(1.02, method)


def test_both_extinction_and_a_country_s_peak_are_right(prepared):
    people, first = 6 * 10**7, 2
    runs = run(prepared(sir(people, first)), 3000, 300, 100)
    minor = runs.final_size().probability(below=10_000)
    assert abs(minor.value - 0.5**first) < 3 * minor.error
    major = ~minor.happened
    peak, size = 1 - (1 + math.log(2)) / 2, 1 + special.lambertw(-2 * math.exp(-2)).real / 2
    assert runs.peak().values[major].mean() == approx(peak * people, rel=2e-3)
    assert runs.final_size().values[major].mean() == approx(size * people, rel=1e-3)
    assert (runs.x.sum(axis=2) == people).all() and runs.extinction().value > 0.99


def test_a_small_count_among_large_ones_stays_exact():
    """Millions come and go, which no run could take one by one, beside a few who may die out."""
    flows = {
        "births": (None, "S", 1e6),
        "deaths": ("S", None, "0.01 * S"),
        "cases": ("S", "I", "2e-8 * S * min(I, 41)"),
        "out": ("I", None, "I"),
    }
    runs = run(ec.Compartmental({"S": 1e8, "I": 1}, flows=flows, infected=["I"]), 20_000, 2, 4)
    assert of_mean(runs.extinction().happened, by_time(2)) > 1e-3
    assert of_mean(runs.extinction(by=0.3).happened, by_time(0.3)) > 1e-3


def test_leaps_follow_a_small_count_that_drives_them():
    """Each of 3 sources lasts for an exponential time, and sheds a million a day until then."""
    flows = {"shed": (None, "W", "1e6 * I"), "out": ("I", None, "I")}
    found = run(ec.Compartmental({"I": 3, "W": 0}, flows=flows), 20_000, 30, 5)["W"][:, 0]
    assert stats.kstest(found / 1e6, stats.gamma(3).cdf).pvalue > 1e-3


@pytest.mark.parametrize("method", ["leap", "auto"])
def test_leaps_do_not_miss_a_narrow_pulse(method):
    flows = {"doses": ("S", "V", "S * exp(-((t - 1.37) / 1e-3)^2) / (1e-3 * sqrt(pi))")}
    runs = run(
        ec.Compartmental({"S": 1e7, "V": 0}, flows=flows), 20, 3, 2, method=method, rtol=1e-3
    )
    assert runs["S"].mean() == approx(1e7 / math.e, rel=1e-3)


@pytest.mark.parametrize("rtol", [None, 1e-3])
@pytest.mark.parametrize("model", [by_age(9), by_place(3, 4)], ids=["ages", "places"])
def test_the_stated_error_holds_with_groups(model, rtol, prepared):
    scale = 1e11 / sum(model.x0.values())
    sizes = {"N": scale * model.params["N"]} if "N" in model.params else {}
    model = model.replace(x0={k: round(scale * x) for k, x in model.x0.items()}, **sizes)
    runs = run(prepared(model), 4, 100, 50, rtol=rtol, save="all")
    exact = ec.simulate(model, 100, 50, rtol=1e-8)
    error = (np.abs(runs.x.mean(axis=0) - exact.x) / exact.x.max(axis=0).clip(1)).max()
    assert error < (rtol or 1e-2) and error == approx(runs.error_estimate(), abs=1e-3)
    for name, counts in runs.flows.items():
        assert counts[:, -1].mean(axis=0) == approx(exact[name][-1], rel=1e-2, abs=1e3)


@pytest.mark.parametrize("native", [False, True])
def test_updating_only_what_changes_is_updating_everything(native, monkeypatch):
    """With a population that all rates share, long sums, and a tree of several levels."""
    from epicore._stochastic import network

    def members():
        model = ec.Compartmental(
            {"S[a]": 20, "I[a]": 1},
            {"C[a, a]": np.random.default_rng(0).integers(0, 4, (40, 40)) / 2},
            flows={
                "in": ("S", "I", "S * (C @ I) / N"),
                "out": ("I", "S", "I"),
                "moves": ("I", "I[a + 1]", "I / 4"),
                "births": (None, "S[0]", 1),
            },
            derived={"N": "sum(S + I)"},
            groups={"a": 40},
        )
        if native:
            pytest.importorskip("llvmlite")
        return run(model.compiled() if native else model, 20, 5, method="exact").x

    sparse = members()
    monkeypatch.setattr(network, "_MOST_VISITS", 0)
    assert np.array_equal(members(), sparse) and sparse.std(axis=0).min() > 0


RATES = [
    "exp(-t) + t^2",
    "abs(t - 1)^0.5 + max(t - 2, 0)",
    "min(1, 2 * t) * (2 + cos(7 * t)^3)",
    "1 / (0.5 + (t - 1)^2) + log(1 + t) + sqrt(t)",
    "1 + tanh(20 * (t - 1.5)) + 2^-t + (t / 3)^20",
    "2 / (1 + exp(-2000 * (t - 1))) + 1 - exp(-t)",
    "(1 + t)^(t / 2) * (1.5 + ((t - 1.5) / 1.5)^17)",
]


@pytest.mark.parametrize("rate", RATES)
def test_every_function_of_time_is_bounded_soundly(rate):
    model = ec.Compartmental({"X": 0}, flows={"in": (None, "X", f"20 * ({rate})")})
    means = np.diff(ec.simulate(model, 3, 3, rtol=1e-9)["X"])
    found = np.diff(run(model, 4000, 3, 3, method="exact", save="all")["X"])
    assert min(of_moments(found[:, k], mean, mean) for k, mean in enumerate(means)) > 1e-4
