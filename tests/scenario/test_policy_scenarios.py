"""final, peak, hold, max_change and draws in scenario files."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import epicore as ec

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests/data/scenario_v2_policies.toml"
HEAD = SAMPLE.read_text(encoding="utf-8").partition("[over]")[0]
PARTS = ("final", "peak", "hold", "max_change")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "case.toml"


def grouped(labels):
    return ec.Equations(
        {"x[age]": 0}, {"a[age]": 1}, {"u[age]": (0, 2)}, {"x": "a - u"}, groups={"age": labels}
    )


def draws_of(path, over, head=HEAD):
    path.write_text(f"{head}[over]\n{over}", encoding="utf-8")
    return ec.load_scenario(path, with_draws=True)[1]["over"]


def test_the_stored_sample_gives_its_closed_form():
    problem, options = ec.load_scenario(SAMPLE, with_draws=True)
    assert [dict(getattr(problem, part)) for part in PARTS] == [
        *({"x": (-np.inf, 2)}, {"x": 0.1}, {"u": 2}, {"u": 0.25})
    ]
    best = ec.solve(problem, **options)
    assert best.u == approx(0.7, abs=1e-5)
    assert best.over.met.tolist() == [True, False, True, True, True]


def test_draws_are_not_dropped_in_silence(path):
    with pytest.warns(ec.EpicoreWarning, match="with_draws=True"):
        problem = ec.load_scenario(SAMPLE)
    ec.save_scenario(problem, path)
    assert ec.load_scenario(path, with_draws=True)[1] == {}
    with pytest.raises(ec.InputError, match="needs over"):
        ec.save_scenario(problem, path, risk=0.1)
    with pytest.raises(ec.InputError, match="over: unknown parameter or state 'b'"):
        ec.save_scenario(problem, path, over={"b": [1]})


@pytest.mark.parametrize(
    ("terms", "options", "version"),
    [
        *(({part: {"u" if part in PARTS[2:] else "H": 5}}, {}, 2) for part in PARTS),
        ({}, {"over": {"beta1": [0.2, 0.3]}}, 2),
        ({part: {} for part in PARTS}, {}, 1),
    ],
)
def test_a_file_claims_the_lowest_version_that_holds_it(terms, options, version, path):
    problem = ec.Problem(ec.models.CovidDiabetes(), **terms)
    ec.save_scenario(problem, path, **options)
    assert tomllib.loads(path.read_text(encoding="utf-8"))["version"] == version
    loaded = ec.load_scenario(path, with_draws=True)[0]
    assert all(getattr(loaded, part) == getattr(problem, part) for part in PARTS)


@pytest.mark.parametrize("steps", [None, 2, 3])
@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(
    "terms",
    [
        lambda n: {"final": {"x": 2, "sum(x)": (1, None)}, "peak": {"x": 1, "x['a']": 0}},
        lambda n: {"final": {"x": (1, 2)}, "hold": {"u": 6}, "max_change": {"u": 0}},
        lambda n: {"final": {"x": (None, 1.0 + np.arange(n))}, "hold": {"u": np.arange(n) + 6.0}},
        lambda n: {"final": {"x": (np.arange(n), 7)}, "max_change": {"u": np.arange(n) / 10}},
        lambda n: {"hold": {"u": {"b": np.inf}}, "max_change": {"u": 0.1, "u['a']": np.inf}},
    ],
)
def test_values_by_group_come_back(terms, count, steps, path):
    problem = ec.Problem(grouped(list("abc"[:count])), 6, steps, **terms(count))
    over = {"a": np.arange(4.0 * count).reshape(4, count), "x['a']": np.arange(4.0)}
    ec.save_scenario(problem, path, over=over, risk=0.25)
    loaded, options = ec.load_scenario(path, with_draws=True)
    np.testing.assert_equal(options, {"over": over, "risk": 0.25})
    assert loaded.steps == problem.steps
    for part in PARTS:
        np.testing.assert_equal(dict(getattr(loaded, part)), dict(getattr(problem, part)))


def test_a_grid_that_a_hold_chose_comes_back(path):
    problem = ec.Problem(grouped(["a"]), 10, hold={"u": 10 / 7})
    ec.save_scenario(problem, path)
    assert ec.load_scenario(path).steps == problem.steps
    assert problem.steps % 7 == 0


def test_values_by_label_may_leave_groups_out(path):
    ec.save_scenario(grouped(["a", "b", "c"]), path)
    head = path.read_text(encoding="utf-8") + (
        "horizon = 6\nhold.u = { c = 3 }\nmax_change.u = [0.1, 0.2, 0.3]\n"
        "final.x = { c = 3, a = 1, b = 2 }\n"
    )
    over = draws_of(path, "values.a = { b = [1, 2] }", head)
    np.testing.assert_equal(over, {"a['b']": [1, 2]})
    problem = ec.load_scenario(path, with_draws=True)[0]
    assert problem.hold == {"u['c']": 3}
    assert list(problem.max_change.values()) == [0.1, 0.2, 0.3]
    assert problem.final["x"][1].tolist() == [1, 2, 3]


def test_distributions_fill_each_stratum_once_and_repeat(path):
    table = 'n = 50\nseed = 3\n[over.distributions]\nx = [1, 3]\na = { family = "gamma", a = 4 }'
    over = draws_of(path, table)
    for shares in ((over["x"] - 1) / 2, stats.gamma(4).cdf(over["a"])):
        assert sorted((50 * shares).astype(int)) == list(range(50))
    np.testing.assert_equal(draws_of(path, table), over)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("risk = 0.1", "exactly one of values, file and distributions"),
        ('values.a = [1]\nfile = "a.csv"', "exactly one of"),
        ("a = [1, 2]", "a belongs in [over.values]"),
        ("values.a = 1", "a list with a value for each draw"),
        ("values = { a = [1], x = [1, 2] }", "unequal"),
        ("values.b = [1]", "unknown parameter or state 'b'"),
        ("values.a = [1]\nrisk = 5", "below 1"),
        ("values.a = [1]\nseed = 5", "over.seed goes only with distributions"),
        ("distributions.a = [1, 2]\nn = 5", "'seed' is missing"),
        ("distributions.a = [2, 1]\nn = 5\nseed = 0", "low below high"),
        ('distributions.a.family = "normal"\nn = 5\nseed = 0', "did you mean 'norm'"),
        ('distributions.a.family = "gamma"\nn = 5\nseed = 0', "'a' is missing"),
        ('distributions.a = { family = "norm", scale = -1 }\nn = 5\nseed = 0', "does not allow"),
        ('file = "absent.csv"', "cannot read"),
    ],
)
def test_a_mistake_in_the_draws_is_named(table, message, path):
    with pytest.raises(ec.InputError, match=re.escape(message)):
        draws_of(path, table)


@pytest.mark.parametrize(
    "text",
    [
        "a\n0.5\n1.25\n",
        "a;Remarks\r\n0,5;first\r\n1,25;\r\n",
        "\ufeffDraws of 1 May\n\nA;\n0,5;\n1,25;\n\nSource: our own fit\n",
        ",a\n0,0.5\n1,1.25\n",
        '"","a"\n"1",0.5\n"2",1.25\n',
        "member\ta\n0\t0.5\n1\t1.25\nmean\t0.875\n",
    ],
)
def test_files_of_draws_as_programs_write_them(text, path):
    path.with_name("d.csv").write_bytes(text.encode())
    np.testing.assert_equal(draws_of(path, 'file = "d.csv"'), {"a": [0.5, 1.25]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2\n3.5,4\n", "needs a heading"),
        ("", "is empty"),
        ("a\n0,5\n1,25\n", "ambiguous"),
        ("a,x\n", "no draws below its heading"),
        ("a,xx\n1,2\n", "the column 'xx' is no parameter or starting state"),
        ("a,u\n1,2\n", "the column 'u' is no parameter or starting state"),
        ("a,x,x(0)\n1,2,3\n", "two columns are headed 'x'"),
        ("a,x\n1,2\n3,\n", "row 3, column 'x': every draw needs a number"),
        ("a,x\n1,2\n3,many\n", "row 3, column 'x': 'many' is not a number"),
        ("a,x\n1,2\n3,1,200\n", "row 3: column 3 has no heading"),
    ],
)
def test_a_bad_file_of_draws_is_refused(text, message, path):
    path.with_name("d.csv").write_text(text)
    with pytest.raises(ec.InputError, match=re.escape(message)):
        draws_of(path, 'file = "d.csv"')


def test_the_example_keeps_its_promises():
    problem, options = ec.load_scenario(ROOT / "examples/announced_levels.toml", with_draws=True)
    draws = {name: values[:20] for name, values in options["over"].items()}
    best = ec.solve(problem, over=draws)
    runs = ec.simulate_many(problem.model, draws, 238, 238, controls=best.u, save=1)
    levels = best["u"].reshape(17, 14)
    assert (levels == levels[:, :1]).all()
    assert np.abs(np.diff(levels[:, 0])).max() <= 0.15 + 1e-6
    assert runs["H"].max() == approx(200, rel=1e-5)
