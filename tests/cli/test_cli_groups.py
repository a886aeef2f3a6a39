"""The commands on models with groups."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from grouped_models import by_place

import epicore as ec
from epicore._cli import main

ROOT = Path(__file__).parents[2]
ODD = "a, b = c: d"
DECAY = f"""version = 2
[model]
kind = "compartmental"
groups = {{ age = ["young", "{ODD}", "65+"] }}
x0 = {{ "A[age]" = [1, 2, 3], D = 0 }}
params = {{ "k[age]" = "k.csv" }}
controls = {{ "u[age]" = [0, 1] }}
flows.deaths = {{ from = "A", to = "D", rate = "(k + u) * A" }}
[problem]
horizon = 1
steps = 3
rtol = 1e-9
x0 = {{ "A['65+']" = 4 }}
effort = {{ u = 1, "u['young']" = 50 }}
"""
K, START = np.array([0.1, 0.2, 0.3]), np.array([1, 2, 4])


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("d.toml").write_text(DECAY)
    Path("k.csv").write_text("0.1\n0.2\n0.3\n")

    def call(*arguments, status=0):
        found, (out, err) = main(arguments), capsys.readouterr()
        assert found == status, err
        return err if status else json.loads(out) if "--json" in arguments else out

    return call


@pytest.mark.parametrize(
    "options, start, rates",
    [
        ([], START, K),
        (["--set", "A=5"], 5, K),
        (["--set", "A=k.csv", "--set", "k=1,2,3"], K, [1, 2, 3]),
        (["--set", f"A['{ODD}']=7", "--set", f"k['{ODD}'] = 1"], [1, 7, 4], [0.1, 1, 0.3]),
        (["--control", "u=0.1,0.2,0.3"], START, 2 * K),
        (["--control", 'u={ "65+" = 0.5 }'], START, [0.1, 0.2, 0.8]),
        (["--control", f"u['{ODD}']=0,0.9@2/3"], START, [0.1, 0.5, 0.3]),
        (["--schedule", "k=[3,6,9],0@1/3"], START, [1, 2, 3]),
        (["--schedule", "k[0]=2*t"], START, [1, 0.2, 0.3]),
    ],
)
def test_simulate_takes_whole_names_and_entries(run, options, start, rates):
    data, end = run("simulate", "d.toml", "--json", *options), start * np.exp(-np.array(rates))
    assert data["final"]["A"] == pytest.approx(dict(zip(["young", ODD, "65+"], end, strict=True)))
    assert data["totals"]["final"]["A"] == pytest.approx(end.sum())
    assert data["flows"]["deaths"]["65+"] == pytest.approx((start - end)[2])
    assert data["axes"]["A"] == ["age"]


@pytest.mark.parametrize(
    "options, policy",
    [
        ([], [0.01, 0.5, 0.5]),
        (["--effort", "u=2"], [0.25] * 3),
        (["--effort", "u=1,2,5"], [0.5, 0.25, 0.1]),
        (["--only", f"u['{ODD}'],u[0]"], [0.01, 0.5, 0]),
        (["--bounds", "u=0:1,0.2,0.3"], [0.01, 0.2, 0.3]),
        (["--limit", f"u['{ODD}']=0.1"], [0.01, 0.1, 0.5]),
        (["--limit", f'u={{ young = 1, "{ODD}" = 0.1, "65+" = 0.2 }}'], [0.01, 0.1, 0.2]),
        (["--budget", "u=k.csv", "--guess", "u=0.1,0,0"], [0.01, 0.2, 0.3]),
    ],
)
def test_solve_takes_whole_names_and_entries(run, options, policy):
    # The cost is effort * u^2 / 2 - u / 2, which is least at 1 / (2 * effort).
    arguments = "solve", "d.toml", "--running", "u=-0.5", *options
    found = run(*arguments, "--json")["policy"]["u"]
    assert [found[label][1] for label in ("young", ODD, "65+")] == pytest.approx(policy, abs=1e-4)
    assert "final A " in run(*arguments)


def test_compare_holds_entries(run):
    held = f"u['{ODD}']=0.5,u[0]=0.1"
    options = "--strategy", held, "--strategy", "u['65+']", "--unit-cost", "u=1,2,3"
    data = run("compare", "d.toml", "--burden", "A", *options, "--json")
    [row] = [row for row in data["strategies"] if row["name"] == held]
    assert row["cost"] == pytest.approx(0.1 + 2 * 0.5)
    assert row["final"]["A"][ODD] == pytest.approx(2 * np.exp(-0.7))


def test_models_and_analyze_give_labels(run):
    data = run("models", "d.toml", "--json", "--out", "m.csv")
    assert data["states"]["A"]["value"] == {"young": 1, ODD: 2, "65+": 4}
    assert data["controls"]["u"]["bounds"]["young"] == [0, 1]
    assert "param,k['65+'],0.3," in Path("m.csv").read_text()
    assert '"k[age]" = [0.1, 0.2, 0.3]' in run("models", "d.toml", "--scenario")
    example = ROOT / "examples/vaccination_by_age.toml"
    model = ec.load_scenario(example).model
    people = np.array([2, 2, 3, 2, 1]) * 1e5
    generations = 0.03 * 5 * people[:, None] * model.params["C"] / people
    data = run("analyze", str(example), "--at", "S=2e5,2e5,3e5,2e5,1e5", "--json", "--out", "a.csv")
    assert data["r0"] == pytest.approx(max(abs(np.linalg.eigvals(generations))))
    assert data["disease_free"]["S"]["65+"] == pytest.approx(1e5)


def test_summaries_stay_short(run):
    ec.save_scenario(ec.Problem(by_place(100, 16), 2, 4, effort={"u": 1}), "big.toml")
    for command in (["models"], ["simulate", "--control", "u=0.1"], ["solve", "--limit", "H=1e9"]):
        text = run(command[0], "big.toml", *command[1:])
        assert len(text) < 4000
        assert "more" not in text


def test_an_output_never_takes_the_place_of_a_named_file(run):
    shutil.copy("k.csv", "other.csv")
    for command in ("models", "simulate", "solve", "analyze"):
        assert "also an input" in run(command, "d.toml", "--out", "./k.csv", status=2)
    options = "--out", "other.csv", "--set", "k=other.csv"
    assert "also an input" in run("simulate", "d.toml", *options, status=2)
    assert Path("k.csv").read_text() == Path("other.csv").read_text() == "0.1\n0.2\n0.3\n"


def test_by_is_passed_on_only_when_given(run, monkeypatch):
    calls = []
    monkeypatch.setattr(ec.Run, "plot", lambda self, path, **more: calls.append(more))
    run("simulate", "d.toml", "--plot", "p.png")
    run("simulate", "d.toml", "--plot", "p.png", "--by", "age")
    run("solve", "d.toml", "--plot", "p.png", "--by", "age")
    assert calls == [{}, {"by": "age"}, {"by": "age"}]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["simulate", "--by", "age"], "needs --plot"),
        (["solve", "--by", "ages", "--plot", "p.png"], "did you mean 'age'"),
        (["simulate", "--set", "k=1,2"], "2 values, but the axis age has 3"),
        (["simulate", "--set", "A['old']=1"], "unknown label 'old'"),
        (["simulate", "--set", "u[0]=1"], "is a control"),
        (["simulate", "--control", "u={young}"], "must be a table"),
        (["analyze", "--control", "u=2"], "between 0 and 1"),
    ],
)
def test_a_mistake_is_named(run, arguments, message):
    assert message in run(arguments[0], "d.toml", *arguments[1:], status=2)


@pytest.mark.filterwarnings("ignore::epicore.FitWarning")
@pytest.mark.parametrize("high", ["1,1,0.25", f'{{ "65+" = 0.25, young = 1, "{ODD}" = 1 }}'])
def test_a_fit_has_bounds_by_group(run, high):
    t = np.arange(6.0)
    rows = np.column_stack([t, START * np.exp(-np.outer(t, K))])
    np.savetxt("seen.csv", rows, delimiter=",", header="t,A[0],A[1],A[2]", comments="")
    options = "--free", "k", "--set", "k=0.15", "--bounds", f"k=0:{high}", "--json"
    found = run("fit", "d.toml", "seen.csv", *options)["params"]
    assert list(found.values()) == pytest.approx([0.1, 0.2, 0.25], rel=1e-4)
