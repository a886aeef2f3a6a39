"""The figures of results with groups."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epicore as ec

pytest.importorskip("matplotlib")


def decay(places=2):
    start = 1.0 + np.arange(3 * places).reshape(places, 3)
    return start, ec.Compartmental(
        groups={"place": places, "age": ["$a", "_b", "c, d"]},
        x0={"I[place, age]": start, "D": 0},
        params={"g": 0.1},
        controls={"v[age, place]": (0, 1)},
        flows={"deaths": ("I", "D", "g * I"), "cures": ("I", None, "v * I")},
        infected=["I"],
    )


START, MODEL = decay()
RUN = ec.simulate(MODEL, 2, 20)
LEFT = np.exp(-0.1 * RUN.t)


def by_label(figure):
    return {panel.get_ylabel().replace("\n", " "): panel for panel in figure.axes}


def cells(panel):
    return np.asarray(panel.collections[0].get_array())


def solved(**limits):
    return ec.solve(ec.Problem(MODEL, 2, 20, running={"I": 1}, effort={"v": 20}, limits=limits))


def test_totals_multiples_and_heat_maps(tmp_path):
    assert_allclose(by_label(RUN.plot())["I (people)"].lines[0].get_ydata(), START.sum() * LEFT)
    *small, dead = RUN.plot(tmp_path / "a.png", by="age").axes
    expected = np.outer(START.sum(axis=0), LEFT)
    assert_allclose([panel.lines[0].get_ydata() for panel in small], expected)
    assert len({panel.get_ylim() for panel in small}) == 1
    assert dead.get_ylabel() == "D (people)"
    [heat] = RUN.plot(names="I", by=["age", "place"], kind="heatmap").axes
    assert_allclose(cells(heat), np.outer(START.T, LEFT))
    assert heat.get_yticklabels()[-1].get_text() == "c, d, 1"


def test_many_groups_give_heat_maps_and_a_policy_one_for_each_axis():
    start, model = decay(50)
    v = np.linspace(0, 1, 150).reshape(3, 50)
    run = ec.simulate(model, 1, 20, {"v": v})
    assert_allclose(cells(run.plot(by="place").axes[0])[:, 0], start.sum(axis=1))
    ages, places = run.plot(names="v").axes
    assert_allclose(cells(ages), np.tile(v.mean(axis=1), (20, 1)).T)
    assert_allclose(cells(places)[:, 0], v.mean(axis=0))
    assert places.get_title("left") == "mean over age"
    assert places.child_axes[0].get_ylabel() == "control v"


def test_a_limit_is_drawn_only_against_what_it_limits():
    panels = by_label(solved(**{"I": 2 * START, "sum(I)": 30}).plot())
    assert set(panels["I (people)"].lines[-1].get_ydata()) == {30}
    assert len(panels["I (people)"].lines) == 3
    idle, *_, limit = panels["I as a share of its limit"].lines
    assert_allclose(idle.get_ydata(), LEFT[1:] / 2)
    assert set(limit.get_ydata()) == {1}
    best = solved(I=(0.1 * START, None))
    idle = by_label(best.plot(by="age"))["room left by I (people)"].lines[0]
    assert_allclose(idle.get_ydata(), LEFT[1:] - 0.1)
    small = best.plot(names="I", by=["place", "age"]).axes
    assert_allclose([panel.lines[-1].get_ydata()[0] for panel in small], 0.1 * START.ravel())


def test_fans_are_of_totals_and_not_totals_of_quantiles():
    starts = [START, START[::-1], 0 * START]
    runs = ec.simulate_many(MODEL, {"I": starts}, 2, 20, save="all")
    assert_allclose(runs.plot().axes[0].lines[0].get_ydata(), START.sum() * LEFT)
    medians = np.median(np.sum(starts, axis=2), axis=0)
    small = runs.plot(names="I", by="place").axes
    assert_allclose([panel.lines[0].get_ydata() for panel in small], np.outer(medians, LEFT))
    heat = runs.plot(by="place", kind="heatmap").axes[0]
    assert_allclose(cells(heat), np.outer(medians, LEFT))
    bars = ec.simulate_many(MODEL, {"I": starts}, 2, 20).plot(by="place").axes[0]
    assert_allclose(bars.lines[0].get_xdata()[::3], medians * LEFT[-1])


def test_a_map_for_each_axis_shows_medians_of_totals_too():
    starts = np.random.default_rng(0).random((3, 101, 3))
    runs = ec.simulate_many(decay(101)[1], {"I": starts}, 1, 10, save="all")
    places, _ = runs.plot(names="I", kind="heatmap").axes
    assert_allclose(cells(places)[:, 0], np.median(starts.sum(axis=2), axis=0))


def test_strategies_by_group():
    problem = ec.Problem(MODEL, 2, 20, running={"I": 1}, effort={"v": 20})
    strategies = {"all": {"v": 0.4}, "one": {"v['_b', place]": 0.2}}
    comparison = ec.compare(problem, burden="sum(deaths)", strategies=strategies)
    first, _, total, every, one = comparison.plot(by="place").axes
    assert_allclose(first.lines[1].get_ydata(), 0.1 * START[0].sum() * LEFT**5, 1e-6)
    assert_allclose(total.lines[0].get_ydata(), 0.1 * START.sum() * LEFT)
    assert_allclose(cells(one)[:, 0], [0.2 / 3] * 2)
    assert every.collections[0].get_clim() == one.collections[0].get_clim()
    assert_allclose(cells(comparison.plot().axes[2])[:, 0], [0, 0, 0.2, 0.2, 0, 0])
    with pytest.raises(ec.InputError, match="'D' cannot be split by age"):
        ec.compare(problem, burden=["I", "D"], strategies=strategies).plot(by="age")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "ages"}, "unknown axis"),
        ({"by": ["age", "age"]}, "one or more axes"),
        ({"by": "age", "names": "D"}, "nothing that is drawn"),
        ({"kind": "pie"}, "unknown kind"),
        ({"names": []}, "names is empty"),
        ({"names": "J"}, "undefined name"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ec.InputError, match=message):
        RUN.plot(**options)


def test_a_model_without_groups_takes_names_but_no_axis():
    run = ec.simulate(ec.models.CovidDiabetes())
    assert list(by_label(run.plot(names=["H", "Dc + Dcp"]))) == ["H (people)", "Dc + Dcp"]
    with pytest.raises(ec.InputError, match="given groups"):
        run.plot(by="age")
