"""Cost-effectiveness tables, against published frontiers and a brute-force search."""

import math
import pickle
from fractions import Fraction
from itertools import combinations, pairwise, permutations

import numpy as np
import pandas as pd
import pytest

import epicore as ec

DAMPACK = {
    "costs": [5000, 12000, 10000, 25000, 35000, 55000],
    "effects": [1, 1.5, 2, 3, 4, 5],
    "names": ["UC", "A", "B", "C", "D", "E"],
}
# Table 2 of Kada and others (2020).
MOROCCO = {
    "costs": [1.6541e10, 2.3955e10, 5.2238e10, 8.1219e8, 1.7626e10, 2.5745e10, 5.3690e10],
    "effects": [0.1949e8, 1.4027e8, 1.7729e8, 2.8319e8, 2.8886e8, 3.4718e8, 3.5726e8],
    "names": [2, 1, 4, 3, 6, 5, 7],
}


def test_the_published_frontier():
    table = ec.icer(**DAMPACK)
    assert table.frontier == ("UC", "B", "D", "E")
    assert [table.icer[name] for name in "BDE"] == [5000, 12500, 20000]
    assert all(math.isnan(table.icer[name]) for name in ("UC", "A", "C"))
    assert (table.verdict["A"], table.verdict["C"]) == ("dominated", "extended")
    assert [table.best(wtp) for wtp in (0, 5000, 5001, 15000, 1e9)] == ["UC", "UC", "B", "D", "E"]


def test_extended_dominance_takes_several_passes_in_any_order():
    for rows in permutations([(0, 0, "a"), (10, 1, "b"), (21, 2, "c"), (24, 4, "d")]):
        table = ec.icer(*zip(*rows, strict=True))
        assert table.frontier == ("a", "d")
        assert table.icer["d"] == 6
        assert table.verdict["b"] == table.verdict["c"] == "extended"


def test_ties_in_any_order():
    given = [(0, 0, "a"), (5, 0, "idle"), (4, 2, "b"), (4, 2, "c"), (4, 1, "weak")]
    expected = {"a": "frontier", "b": "frontier", "c": "tied"}
    for rows in permutations(given):
        table = ec.icer(*zip(*rows, strict=True))
        assert table.verdict == expected | dict.fromkeys(["idle", "weak"], "dominated")


def test_points_on_one_line_stay_despite_rounding():
    assert ec.icer([k / 10 for k in range(9)], range(9)).frontier == tuple(range(9))


def test_the_frontier_is_what_is_best_at_some_willingness_to_pay():
    random = np.random.default_rng(3)
    for _ in range(200):
        costs, effects = random.integers(-6, 12, (2, random.integers(1, 9))).tolist()
        points = set(zip(costs, effects, strict=True))
        crossings = {
            Fraction(a[0] - b[0], a[1] - b[1]) for a, b in combinations(points, 2) if a[1] != b[1]
        }
        table, winners = ec.icer(costs, effects), set()
        for wtp in {Fraction(1, 1000), 1000} | {value for value in crossings if value > 0}:
            most = max(wtp * effect - cost for cost, effect in points)
            winners |= {(cost, effect) for cost, effect in points if wtp * effect - cost == most}
            chosen = table.best(float(wtp))
            assert wtp * effects[chosen] - costs[chosen] == most
        assert [(costs[k], effects[k]) for k in table.frontier] == sorted(winners)
        for a, b in pairwise(table.frontier):
            assert table.icer[b] == (costs[b] - costs[a]) / (effects[b] - effects[a])


def test_the_standard_frontier_of_the_morocco_table():
    table = ec.icer([0, *MOROCCO["costs"]], [0, *MOROCCO["effects"]], [0, *MOROCCO["names"]])
    assert table.frontier == (0, 3, 5, 7)
    assert [table.icer[k] for k in (3, 5, 7)] == pytest.approx([2.868, 389.64, 2772.3], rel=2e-5)


def test_the_pairwise_elimination_of_the_morocco_paper():
    result = ec.pairwise_icer(**{key: values[::-1] for key, values in MOROCCO.items()})
    assert result.winner == 3
    assert [one.eliminated for one in result.rounds] == [2, 4, 1, 6, 5, 7]
    # The paper cuts its figures off at three decimals.
    assert [one.holder_icer for one in result.rounds] == pytest.approx(
        [848.691, 170.777, 170.777, 2.868, 2.868, 2.868], abs=1e-3
    )
    assert [one.challenger_icer for one in result.rounds] == pytest.approx(
        [61.384, 763.992, -161.928, 2965.398, 389.636, 713.889], abs=1e-3
    )


def test_pairwise_with_equal_effects_one_row_or_no_effect():
    assert ec.pairwise_icer([9, 4], [2, 2], ["dear", "cheap"]).winner == "cheap"
    assert repr(ec.pairwise_icer([1], [1], ["only"])) == "Winner: only"
    with pytest.raises(ec.InputError, match="effects must be above 0.*'none'"):
        ec.pairwise_icer([0, 1], [0, 1], ["none", "a"])


def test_mappings_and_series_are_matched_by_name():
    table = ec.icer({"a": 0, "b": 6}, pd.Series({"b": 2, "a": 0}))
    assert table.icer["b"] == 3


@pytest.mark.parametrize("rank", [ec.icer, ec.pairwise_icer])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3], [1, 2]), "costs and effects must be of equal length, not 3 and 2"),
        (([1, 2], [1, 2], ["a"]), "costs and names must be of equal length"),
        (([1, math.nan], [1, 2]), r"costs \(at index 1\) must be a finite number"),
        (([1, 2], [1, math.inf]), "effects .* must be a finite number"),
        (([], []), "empty"),
        (([1, 2], [1, 2], ["a", "a"]), "'a' is repeated"),
        (([1, 2], [1, 2], "ab"), "names must be a list"),
        (([1, 2], [1, 2], [None, "a"]), "text or a whole number"),
        (([[1, 2]], [1, 2]), "costs must hold one number for each strategy"),
        (({"a": 1}, {"b": 1}), "effects must have the names"),
    ],
)
def test_bad_tables(rank, arguments, message):
    with pytest.raises(ec.InputError, match=message):
        rank(*arguments)


def test_tables_pickle_export_and_plot(tmp_path):
    table = pickle.loads(pickle.dumps(ec.icer(**DAMPACK)))
    table.to_csv(tmp_path / "table.csv")
    assert pd.read_csv(tmp_path / "table.csv").equals(table.to_pandas())
    assert repr(table).startswith("Frontier: UC, B, D, E")
    (panel,) = table.plot(tmp_path / "plane.png").axes
    assert panel.lines[0].get_xydata().tolist() == [[1, 5e3], [2, 1e4], [4, 35e3], [5, 55e3]]
    rounds = pickle.loads(pickle.dumps(ec.pairwise_icer(**MOROCCO))).to_pandas()
    assert rounds["challenger"].tolist() == [1, 4, 3, 6, 5, 7]


def test_mappings_may_have_numbers_for_names():
    table = ec.icer({3: 0, 1: 10}, {1: 2, 3: 0})
    assert (table.frontier, table.icer[1]) == ((3, 1), 5)


def test_a_tie_to_rounding_goes_to_the_cheaper():
    table = ec.icer([0, 0.3], [0, 1], ["none", "care"])
    assert [table.best(wtp) for wtp in (0.3, 0.1 + 0.2, 0.3000001)] == ["none", "none", "care"]
