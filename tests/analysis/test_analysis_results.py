"""What the analyses refuse, and their results as pickles, tables and figures."""

import csv
import pickle

import numpy as np
import pytest
from pytest import approx
from textbook_models import leaky_vaccine, sir, sis

import epicore as ec
from epicore.models import CovidDiabetes, DiabetesLifestyle, MultiStrain, SeverityCovid

MODEL = SeverityCovid()


@pytest.fixture(scope="module")
def backward():
    return ec.bifurcation(leaky_vaccine(), "beta", [0.8, 1, 1.3])


@pytest.fixture(scope="module")
def grid():
    return ec.r0_map(MODEL, {"beta": [0.3, 0.05, 0.1], "xi1": [0, 0.5]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ec.r0(CovidDiabetes), "with brackets"),
        (lambda: ec.equilibria("covid-diabetes"), "must be a Model"),
        (lambda: ec.r0(MODEL, {"xi": 0.1}), "unknown control 'xi'"),
        (lambda: ec.r0(MODEL, {"xi1": 1.5}), "between 0 and 1"),
        (lambda: ec.equilibria(MODEL, {"xi1": np.nan}), "finite"),
        (lambda: ec.equilibria(MODEL, {"xi1": lambda t: 0}), "constant controls"),
        (lambda: ec.r0(sir(), at={"S": 990, "I": 10}), "with 0 in I"),
        (lambda: ec.r0(sir(), at={"S": -1}), "at least 0"),
        (lambda: ec.r0(sir(), at={"s": 1}), "did you mean 'S'"),
        (lambda: ec.elasticities(MODEL.replace(beta=0)), "R0 is 0"),
        (lambda: ec.effective_r(MODEL), "must be a Run"),
        (lambda: ec.effective_r(ec.simulate(DiabetesLifestyle())), "nothing in it is infectious"),
        (lambda: ec.equilibria(sis("beta*exp(-t)*S*I/N")), "change with the time"),
        (lambda: ec.equilibria(MultiStrain(phi=[0.1] * 1996, gamma_strain=0.1)), "2,000 states"),
        (lambda: ec.bifurcation(MODEL, "bta", [1]), "did you mean 'beta'"),
        (lambda: ec.bifurcation(MODEL, "rho[3]", [1]), "no entry"),
        (lambda: ec.bifurcation(MODEL, "beta", []), "list of 1 to"),
        (lambda: ec.bifurcation(MODEL, "beta", 0.3), "list of 1 to"),
        (lambda: ec.bifurcation(MODEL, "beta", [0.1, np.nan]), "finite"),
        (lambda: ec.bifurcation(MODEL, "beta", [-1, 1]), "at least 0"),
        (lambda: ec.bifurcation(DiabetesLifestyle(), "groups", [1, 2]), "size"),
        (lambda: ec.r0_map(MODEL, {"beta": [1]}), "two parameters"),
        (lambda: ec.r0_map(MODEL, {"rho": [1], "rho[0]": [1]}), "same entry"),
        (lambda: ec.r0_map(MODEL, {"a": np.ones(10**5), "mu": np.ones(10**5)}), "fewer values"),
        (lambda: ec.r0_map(DiabetesLifestyle(), {"mu": [1], "u": [1]}), "has no R0"),
        (lambda: ec.equilibria(MODEL)[0]["S"], "unknown state"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ec.InputError, match=message):
        call()


def test_results_pickle(backward, grid):
    def again(result):
        return pickle.loads(pickle.dumps(result))

    for result in (backward, grid, ec.r0_parts(MODEL), ec.elasticities(MODEL)):
        assert repr(again(result)) == repr(result)
    assert again(backward).to_pandas().equals(backward.to_pandas())
    assert (again(ec.next_generation(MODEL)).V == ec.next_generation(MODEL).V).all()
    point = ec.equilibria(MODEL)[1]
    assert (again(point)["e"], again(point).stable) == (point["e"], True)


def test_tables(backward, grid, tmp_path):
    branches = backward.to_pandas()
    assert list(branches) == ["beta", "r0", "branch", "kind", "stable", "S", "V", "I", "R"]
    [row] = branches.query("beta == 1 and kind == 'endemic' and stable").itertuples()
    assert (row.r0, row.I) == approx((0.8736167734, 0.2910529738), abs=1e-10)
    cells = grid.to_pandas()
    assert cells["r0"].values == approx(3.05395 * cells["beta"] / 0.3 * (1 - cells["xi1"]), 2e-6)
    ec.elasticities(sir()).to_csv(tmp_path / "found.csv")
    with open(tmp_path / "found.csv", encoding="utf-8-sig") as file:
        written = {row["parameter"]: float(row["elasticity"]) for row in csv.DictReader(file)}
    assert written == approx({"beta": 1, "gamma": -1})


def test_the_diagram_joins_its_branches_at_the_fold_and_the_threshold(backward):
    [panel] = backward.plot().axes
    lines = {line.get_label(): line for line in panel.lines}
    fold, critical = backward.folds[0].value, backward.critical
    for label, dashes, ends in [
        ("disease-free, stable", "-", [0.8, critical]),
        ("disease-free, unstable", "--", [critical, 1.3]),
        ("endemic, unstable", "--", [fold, critical]),
        ("endemic, stable", "-", [fold, 1.3]),
    ]:
        assert lines[label].get_linestyle() == dashes
        assert lines[label].get_xdata()[[0, -1]] == approx(ends)
    assert panel.get_ylabel() == "I at equilibrium (people)"
    assert backward.plot(state="V").axes[0].get_ylabel() == "V at equilibrium (people)"
    with pytest.raises(ec.InputError, match="unknown state"):
        backward.plot(state="W")


def test_the_map_draws_the_threshold(grid):
    panel = grid.plot().axes[0]
    assert panel.get_xlabel() == "beta, transmission (1/day)"
    beta, xi1 = panel.collections[-1].get_paths()[0].vertices.T
    assert 3.05395 * beta / 0.3 * (1 - xi1) == approx(1, rel=2e-6)
    with pytest.raises(ec.InputError, match="two or more values"):
        ec.r0_map(MODEL, {"beta": [0.3], "xi1": [0, 0.5]}).plot()


def test_the_bars_go_by_size(tmp_path):
    found = ec.elasticities(MODEL)
    [panel] = found.plot(tmp_path / "bars.svg").axes
    names = [label.get_text() for label in panel.get_yticklabels()]
    assert names[:4] == ["mu", "a", "beta", "gamma[0]"]
    assert [bar.get_width() for bar in panel.patches] == approx([found[name] for name in names])
    assert "<svg" in (tmp_path / "bars.svg").read_text(encoding="utf-8")
