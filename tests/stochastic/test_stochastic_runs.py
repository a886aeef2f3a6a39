"""Seeds, results, policies, files and bad input."""

import json
import math
import multiprocessing
import pickle
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from in_people import run, sir
from numpy.testing import assert_array_equal
from pytest import approx
from scipy import stats

import epicore as ec
from epicore._cli import main

DATA = Path(__file__).parents[1] / "data"
METHODS = ["exact", "leap", "auto"]


def leaving(people=10, rate="(k + u) * A", **options):
    flows = {"out": ("A", "B", rate)}
    return ec.Compartmental(
        {"A": people, "B": 0}, {"k": 1}, {"u": (0, 2)}, flows, infected=["A"], **options
    )


def within_error(found, expected):
    return abs(getattr(found, "value", getattr(found, "mean", 0)) - expected) < 3.5 * found.error


@pytest.mark.parametrize("method", METHODS)
class TestOneSeed:
    @pytest.fixture
    def make(self, method):
        def make(members=203, **options):
            schedule = {"gamma": lambda t: 0.25 + 0.05 * math.sin(t)}
            options = {"schedule": schedule, "controls": {"u": [0, 0.2] * 5}} | options
            return run(sir(3000, 3), members, 40, 10, method=method, rtol=0.01, **options)

        return make

    def test_threads_and_the_first_of_many(self, make):
        assert_array_equal(make(threads=3).x, make().x)
        assert_array_equal(make(17).x, make().x[:17])
        assert (make(seed=8).x != make().x).any()

    @pytest.mark.parametrize("inputs", [{}, {"schedule": None}, {"schedule": None, "controls": {}}])
    def test_what_is_saved_changes_no_member(self, make, inputs):
        whole, some, last = (make(save=save, **inputs) for save in ("all", 3, "final"))
        assert_array_equal(some.x, whole.x[:, [0, 3, 6, 9, 10]])
        assert_array_equal(last.x[:, 0], whole.x[:, -1])
        assert_array_equal(last["infections"], 2997 - last["S"])
        assert_array_equal(whole["recoveries"], whole["R"])
        assert_array_equal(last.peak("2 * I").values, 2 * whole["I"].max(axis=1))
        assert_array_equal(last.peak("R").values, last["R"][:, 0])
        assert (last.peak().values >= whole["I"].max(axis=1)).all()

    def test_without_a_seed_the_result_has_the_one_that_was_drawn(self, make):
        first, second = make(seed=None), make(seed=None)
        assert first.seed != second.seed
        assert_array_equal(make(seed=first.seed).x, first.x)

    def test_compiled(self, make, method):
        pytest.importorskip("llvmlite")
        runs = [run(m, 50, 40, method=method) for m in (sir(3000, 3), sir(3000, 3).compiled())]
        assert_array_equal(runs[0].x, runs[1].x)


def test_workers_give_the_same_members():
    options = {"vary": {"beta": np.linspace(0.3, 0.6, 300)}, "flows": True}
    here = run(sir(500), None, 50, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = run(sir(500), 300, 50, executor=pool, **options)
    assert_array_equal(there["infections"], here["infections"])
    assert_array_equal(there.peak().values, here.peak().values)


def test_dask_gives_the_same_members():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert_array_equal(run(sir(500), 300, 50, executor=client).x, run(sir(500), 300, 50).x)


def test_parameters_and_starts_vary_by_member():
    k, people = np.repeat([0.5, 2], 4000), np.tile([10, 1000], 4000)
    runs = run(leaving(), 8000, 1, vary={"k": k, "A": people})
    assert_array_equal(runs.x[:, 0].sum(axis=1), people)
    for rate, size in ((0.5, 10), (2, 10), (0.5, 1000), (2, 1000)):
        found = runs["A"][(k == rate) & (people == size), 0]
        assert abs(found.mean() - size * math.exp(-rate)) < 3.5 * stats.sem(found)


def test_it_is_runs(tmp_path):
    runs = run(sir(200, 5), 30, 20, 4, save="all")
    assert isinstance(runs, ec.Runs) and runs.ok.all() and runs.accurate.all()
    assert runs.quantiles("I").shape == (3, 5) and (runs["N"] == 200).all()
    assert "seed 7" in repr(runs) and runs.method == "auto"
    pytest.importorskip("pandas"), pytest.importorskip("xarray"), pytest.importorskip("matplotlib")
    assert len(runs.to_pandas()) == 150 and runs.to_xarray()["infections"].shape == (30, 5)
    assert len(runs.peak().to_pandas()) == len(runs.extinction().to_pandas()) == 30
    for each in (runs, runs.final_size()):
        each.plot(tmp_path / "figure.png")


def test_extinction_and_its_time():
    """The last of ten to leave."""
    runs = run(leaving(), 20_000, 3)
    for by in (1.5, 3):
        assert within_error(runs.extinction(by=by), (1 - math.exp(-by)) ** 10)
    times = run(leaving(), 20_000, 40).extinction_time()
    assert within_error(times, sum(1 / i for i in range(1, 11)))
    levels = np.array([0.1, 0.5, 0.9])
    exact, errors = -np.log(1 - levels**0.1), times.quantile_errors(levels)
    density = 10 * levels**0.9 * np.exp(-exact)
    assert errors == approx(np.sqrt(levels * (1 - levels) / 20_000) / density, rel=0.3)
    assert (np.abs(times.quantiles(levels) - exact) < 3.5 * errors).all()
    assert np.isnan(runs.extinction_time().values).mean() == approx(1 - float(runs.extinction()))
    assert runs.extinction("B").value < 1e-3 and runs.extinction(["A", "B"]).value == 0
    assert runs.extinction(["A", "B"]).interval == approx((0, 3.84 / 20_004), rel=1e-3)


def test_a_peak_between_steps():
    """A line that dies out at the rate at which it grows reaches k with the chance 1 / k."""
    flows = {"in": (None, "I", "min(I, 30)"), "out": ("I", None, "I")}
    peak = run(ec.Compartmental({"I": 1}, flows=flows, infected=["I"]), 20_000, 200, 1).peak()
    assert all(within_error(peak.probability(above=k - 1), 1 / k) for k in (2, 5, 20))


def test_totals_and_travel_count_the_events_of_their_flows():
    flows = {
        "all": (None, None, "moves + sum(deaths) + sum(deaths)"),
        "deaths": ("A", None, "A"),
        "trips": ("A", "A", "M @ A"),
        "moves": (None, None, "sum(trips)"),
    }
    M = [[0.5, 1], [2, 0]]  # of which the first is a trip that ends where it began
    model = ec.Compartmental({"A[a]": 30}, {"M[a, a]": M}, flows=flows, groups={"a": 2})
    runs = run(model, 4000, 1)
    assert_array_equal(runs["all"], runs["trips"].sum(axis=2) + 2 * (60 - runs["A"].sum(axis=2)))
    assert within_error(runs.final_size("trips[0]"), ec.simulate(model, 1)["trips"][-1, 0])


@pytest.mark.parametrize("kind", ["CovidDiabetes", "MoroccoCovid", "DiabetesLifestyle"])
def test_built_in_models_in_large_numbers(kind):
    model = getattr(ec.models, kind)()
    if kind == "CovidDiabetes":
        model = model.replace(recruitment=1e7, x0={k: 1e6 * x for k, x in model.x0.items()})
    runs, exact = ec.simulate_stochastic(model, 30, seed=1), ec.simulate(model)
    assert runs.x[:, 0].mean(axis=0) == approx(exact.x[-1], rel=3e-3)
    for name in model.flows:
        assert runs[name].mean() == approx(exact[name][-1], rel=3e-3)


class TestAPolicy:
    @pytest.fixture
    def best(self):
        terms = {"effort": {"u": 1}, "final": {"A": 20}, "limits": {"B": 85}}
        return ec.solve(ec.Problem(leaving(100), 1, 10, **terms, schedule={"k": 0.5}))

    def test_its_chance_of_breaking_a_limit(self, best):
        runs, left = run(best.model, 20_000, None, controls=best), stats.binom(100, 0.2)
        assert within_error(runs.breaks(), left.sf(20) + left.cdf(14))
        assert within_error(runs.breaks(final={"A": (20, None)}), left.cdf(19))
        assert within_error(runs.breaks({"B": [math.inf] * 9 + [80]}), left.cdf(19))
        assert runs.breaks({"u": best.u.max()}).value == 0

    def test_on_other_steps_and_past_its_end(self, best):
        for horizon, steps in ((None, 30), (2, None)):
            runs = run(best.model, 5000, horizon, steps, best)
            assert within_error(runs.final_size("out"), 100 * (1 - 0.2 ** (horizon or 1)))
        with pytest.raises(ec.InputError, match="do not fit within them"):
            run(best.model, 10, 1, 15, best)


def test_limits_by_group():
    model = ec.Compartmental(
        {"A[age]": [10, 20]}, flows={"out": ("A", None, "A")}, groups={"age": ["young", "old"]}
    )
    runs = run(model, 20_000, 1, 2)
    held = stats.binom([10, 20], math.exp(-0.5)).cdf([7, 12]).prod()
    assert within_error(runs.breaks({"A": {"young": 7, "old": 12}}), 1 - held)
    assert within_error(runs.extinction("A['young']"), (1 - 1 / math.e) ** 10)


def test_a_resumed_run_is_rounded_at_random():
    first = ec.simulate(leaving(3), 1, rtol=1e-9)
    runs = run(leaving(3), 20_000, 1, resume=first, save="all")
    assert runs.t[0] == 1 and set(runs["A"][:, 0]) == {1, 2} and (runs.x.sum(axis=2) == 3).all()
    assert within_error(runs.final_size("out"), 3 / math.e - 3 / math.e**2)


def test_one_leap_a_step_never_goes_negative_and_warns_if_it_is_coarse():
    with pytest.warns(ec.AccuracyWarning, match="5 steps is too coarse"):
        runs = run(sir(1000, 5, beta=9), 500, 100, 5, method="leap", save="all")
    assert runs.x.min() >= 0 and (runs.x.sum(axis=2) == 1000).all() and not runs.accurate.any()
    errors = [run(sir(10**6, 100), 1, 100, n, method="leap").error_estimate() for n in (400, 800)]
    assert errors[0] / errors[1] == approx(4, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_flow_stops_while_its_source_is_empty(method):
    flows = {"doses": ("S", "V", 30), "out": ("V", None, "V * V / (S + V)")}
    runs = run(ec.Compartmental({"S": 20, "V": 0}, flows=flows), 50, 40, method=method)
    assert not runs.x.any() and (runs["doses"] == 20).all()


def test_memory_follows_what_is_saved():
    run(sir(10**5, 100), 1, 100, method="exact")
    tracemalloc.start()
    run(sir(10**6, 100), 2, 100, method="exact")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize("method", ["exact", "auto"])
def test_ctrl_c_stops_one_long_member(method, ctrl_c):
    flows = {"there": ("A", "B", "1e7 * A"), "back": ("B", "A", "1e7 * B")}
    told, timer = [], threading.Timer(0.3, ctrl_c)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        model = ec.Compartmental({"A": 50, "B": 50}, flows=flows)
        run(model, 1, 10, method=method, progress=lambda *done: told.append(done))
    assert set(told) <= {(0, 1)}


def test_a_pickle_holds_the_flows():
    stored = pickle.loads((DATA / "stochastic_runs_0.2.0.pickle").read_bytes())
    runs = stored["runs"]
    assert runs.seed == 7 and runs.model == sir(200, 5) and runs.x.shape == (40, 1, 3)
    assert_array_equal(runs["infections"], 195 - runs["S"])
    assert_array_equal(stored["size"].values, runs.final_size("infections").values)
    assert_array_equal(stored["extinction"].happened, runs["I"][:, 0] == 0)


def test_members_that_cannot_be_drawn_again_are_not_replaced_in_silence():
    runs = pickle.loads(pickle.dumps(run(sir(200, 5), 40, 30)))
    runs.x = runs.x[::-1]
    with pytest.raises(ec.EpicoreError, match='save="all"'):
        runs.peak("S + I")


def two(flows, start=10, **options):
    return ec.Compartmental({"A": start, "B": 0}, flows=flows, **options)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ec.models.SeverityCovid(), {}, "shares, and chance needs people"),
        (sir(100, 2.5), {}, "S starts at 97.5, .* round it in x0"),
        (sir(100), {"vary": {"I": [1, 1.5, 2]}}, "I starts at 1.5, .* round it in vary"),
        (sir(1e17), {}, "past the limit of 1e\\+15"),
        (ec.Equations({"x": 5}, equations={"x": "-x"}), {}, "write it as a Compartmental"),
        (two({}), {}, "no flows"),
        (sir(1e12, 1e9), {"method": "exact"}, 'for one member, .* method="auto"'),
        (sir(1e9, 1e6), {"method": "exact", "members": 1000}, "in all"),
        (two({"to": ("A", "B", "1e9 * A"), "fro": ("B", "A", "1e9 * B")}, 1e6), {}, "fast flow"),
        (sir(100), {"members": 0}, "members must"),
        (sir(100), {"members": None}, "members is needed"),
        (sir(100), {"members": {"beta": [1]}}, "as vary="),
        (sir(100), {"vary": {"beta": [1, 2]}}, "each of the 3 members, not 2"),
        (sir(100), {"method": "tau"}, "method"),
        (sir(100), {"seed": -1}, "seed must"),
        (sir(100), {"rtol": 0}, "rtol must"),
        (sir(100), {"members": 10**8, "save": "all"}, "save fewer times"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.simulate_stochastic(model, **{"members": 3, "horizon": 100} | options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (two({"go": ("A", "B", "-A")}), "flow 'go' has a negative rate \\(-10\\) at t = 0"),
        (two({"go": (None, "B", "cos(t)")}), "flow 'go' has a negative rate"),
        (two({"go": ("A", "B", "A"), "in": (None, "B", "2.5 - B")}), "'in' has a negative rate"),
        (two({"go": ("A", None, "A"), "in": (None, "B", "1 / A")}), "flow 'in' is not finite"),
        (two({"go": ("A", "B", "1.5 * A")}, discrete=True), "takes 5 more from A than it holds"),
    ],
)
def test_a_rate_that_no_events_can_have(model, message, method):
    with pytest.raises(ec.SimulationError, match=message):
        run(model, 3, 30, method=method)


def test_growth_without_bound():
    with pytest.raises(ec.SimulationError, match="A grows without bound"):
        run(two({"in": (None, "A", "A")}), 3, 100)


def test_outcomes_say_what_they_need():
    runs = run(two({"go": ("A", "B", "A")}), 3, 1)
    for ask, message in (
        (runs.extinction, "infected="),
        (runs.final_size, "name the flow"),
        (runs.breaks, "needs a limit"),
        (lambda: runs.extinction("C"), "unknown state 'C'"),
        (lambda: runs.extinction("A", by=2), "by must"),
        (runs.peak("A").probability, "above or below"),
    ):
        with pytest.raises(ec.InputError, match=message):
            ask()


@pytest.fixture
def command(capsys):
    def command(*words):
        status, (out, err) = main([*map(str, words), "--json"]), capsys.readouterr()
        return err if status else json.loads(out)

    return command


def test_a_scenario_and_the_command_line(command, tmp_path):
    path, left = DATA / "scenario_v2_stochastic.toml", stats.binom(10, math.exp(-2))
    found = command("simulate", path)["stochastic"]
    assert (found["members"], found["seed"], found["method"]) == (4000, 3, "exact")
    for name, expected in (("extinction", left.pmf(0)), ("breaking a limit", left.sf(2))):
        chance = found["probabilities"][name]
        assert abs(chance["value"] - expected) < 3.5 * chance["error"]
    flags = "--stochastic", 5, "--seed", 9, "--events", "auto", "--out", tmp_path / "runs.csv"
    found = command("simulate", path, *flags)["stochastic"]
    assert (found["members"], found["seed"], found["method"]) == (5, 9, "auto")
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 1 + 5 * 21
    assert command("simulate", path, "--stochastic", 0)["final"]["A"] == approx(left.mean(), 1e-4)
    chance = command("solve", path, "--final", "A=1")["stochastic"]["probabilities"]
    assert chance["breaking a limit"]["value"] == approx(stats.binom(10, 0.1).sf(1), abs=0.025)
    assert "needs --stochastic" in command("simulate", "covid-diabetes", "--seed", 1)
    assert "needs --stochastic" in command("simulate", "covid-diabetes", "--events", "leap")


def test_a_forecast_can_include_chance(command, tmp_path):
    """With a fit that is all but exact, what is left is the binomial law of those who stay."""
    t = np.arange(1.0, 11.0)
    data = {"t": t, "A": 100 * np.exp(-0.1 * t) + 1e-5 * np.sin(9 * t)}
    fitted = ec.fit(leaving(100).replace(k=0.2), data, ["k"], observe={"A": "A"})
    plain, ahead = (fitted.forecast(5, draws=4000, seed=1, stochastic=s) for s in (False, True))
    now, stay = 100 / math.e, math.exp(-0.5)
    assert plain["A"][:, -1].std() < 0.01 and ahead["B"] == approx(np.round(ahead["B"]))
    assert ahead["A"][:, -1].mean() == approx(now * stay, rel=0.01)
    assert ahead["A"][:, -1].var() == approx(now * stay * (1 - stay), rel=0.08)
    fitted.save(path := tmp_path / "fit.toml")
    band = command("forecast", path, "--horizon", 5, "--stochastic")["quantiles"]["A"]
    assert band["97.5%"][-1] - band["2.5%"][-1] == approx(11.6, abs=1.5)


class TestAPolicyOnOtherSteps:
    @pytest.fixture
    def best(self):
        model = ec.Compartmental(
            {"X": 0}, {"a": 0}, {"u": (0, 1)}, {"in": (None, "X", "a * (1 - u)")}
        )
        terms = {"limits": {"X": [1] * 5 + [5000] * 5}, "final": {"X": 700}, "effort": {"u": 1}}
        return ec.solve(ec.Problem(model, 10, 10, schedule={"a": [0] * 5 + [100] * 5}, **terms))

    @pytest.mark.parametrize(
        ("horizon", "steps", "mean"), [(5, 10, 0), (7, None, 200), (None, 30, 500), (20, 40, 1500)]
    )
    def test_its_schedule_keeps_its_times(self, best, horizon, steps, mean):
        ends = run(best.model, 500, horizon, steps, controls=best)["X"][:, -1]
        assert ends.mean() == approx(mean, abs=3.5 * math.sqrt(mean / 500))

    def test_also_from_a_later_start(self, best):
        runs = run(best.model, 500, 2, controls=best, resume=ec.simulate(best.model, 5, 5))
        assert runs["X"][:, -1].mean() == approx(200, abs=2.2)

    def test_its_limits_keep_their_times(self, best):
        longer = run(best.model, 100, 20, 40, controls=best)
        assert not longer.breaks()
        assert longer.breaks(final={"X": 700}).value == 1
        with pytest.raises(ec.InputError, match="final limits are due"):
            run(best.model, 10, 5, controls=best).breaks()


def test_a_share_of_nobody_is_passed_over():
    runs = run(leaving(rate="min(A, 1)"), 200, 1, 10)
    moved = runs["B"][:, -1] > 0
    assert runs.breaks({"B / B": 1}).value == 0
    assert_array_equal(runs.peak("B / B").values, np.where(moved, 1, np.nan))
    assert_array_equal(runs.peak_time("B / B").values > 0, moved)


def test_a_map_may_pass_on_a_share_of_its_arrivals():
    flows = {"a": ("S", "E", "0.001 * S"), "b": ("E", "R", "0.5 * (E + a)")}
    model = ec.Compartmental({"S": 1000, "E": 0, "R": 0}, flows=flows, discrete=True)
    assert within_error(run(model, 20_000, 1).final_size("b"), 0.5)


def test_outcomes_stand_as_numbers():
    runs = run(leaving(), 200, 1)
    chance = runs.final_size("out").probability(above=-1)
    assert 0.5 < chance <= 1
    assert f"{chance:.0%}" == "100%"
    assert_array_equal(np.asarray(runs.final_size("out")), runs["B"][:, -1])
    with pytest.raises(ec.InputError, match="names must be a state"):
        runs.peak(3)
    with pytest.raises(ec.InputError, match="they are shares"):
        run(ec.Compartmental({"S": 1, "I": 1e-4}, flows={"in": ("S", "I", "S * I")}), 1, 1)
