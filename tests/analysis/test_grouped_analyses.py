"""The analyses of grouped models, by dense matrices and by products."""

import importlib
import pickle

import numpy as np
import pytest
from grouped_models import by_age, by_place, contacts
from grouped_zoo import ZOO, radius, strains, towns
from pytest import approx

import epicore as ec

R0 = importlib.import_module("epicore._analysis.r0")


@pytest.fixture(params=["dense", "products"])
def path(request, monkeypatch):
    if request.param == "products":
        monkeypatch.setattr(R0, "MOST_STATES", 0)
    return request.param


@pytest.mark.parametrize("name", ZOO)
def test_r0_and_its_parts(name, path):
    model, expected = ZOO[name]()
    assert ec.r0(model) == approx(expected(), 1e-8)
    assert sum(ec.r0_parts(model).values()) == approx(expected(), 1e-8)


@pytest.mark.parametrize(
    "name", ["travel", "steady births", "growth", "stages", "doses", "vectors"]
)
def test_the_adjoint_needs_no_differences(name, path, monkeypatch):
    model = ZOO[name]()[0]
    module = importlib.import_module("epicore._analysis.elasticities")
    monkeypatch.setattr(module, "_slopes", lambda _, columns, __: [np.nan] * len(columns))
    found = ec.elasticities(model)
    monkeypatch.undo()
    for key, value in model.params.items():
        weights = np.random.default_rng(0).random(np.shape(value))
        up, down = (
            ec.r0(model.replace(**{key: value * np.exp(h * weights)})) for h in (1e-4, -1e-4)
        )
        assert np.sum(found[key] * weights) == approx(np.log(up / down) / 2e-4, abs=1e-7), key


def test_elasticities_to_contacts_are_products_of_eigenvectors(path):
    C = contacts(16)
    left, right = (
        np.abs(vectors[:, values.real.argmax()]) for values, vectors in map(np.linalg.eig, (C.T, C))
    )
    expected = np.outer(left, right) * C / (left @ C @ right)
    found = pickle.loads(pickle.dumps(ec.elasticities(by_age())))
    assert found["C"] == approx(expected, abs=1e-10)
    for key in ("C[0][2]", "C[0, 2]", "C['0-4', '10-14']", 'C["0-4"][2]'):
        assert found[key] == approx(expected[0, 2])
    assert found["C[age, 2]"] == approx(expected[:, 2])
    assert len(found) == len(found.to_pandas()) == 289
    with pytest.raises(ec.InputError, match="beta"):
        found["betta"]
    shown = [label.get_text() for label in found.plot().axes[0].get_yticklabels()]
    assert len(shown) <= 30
    assert "C, all 256 entries" in shown


def test_tied_strains(path):
    model = strains()[0].replace(beta=[0.4, 0.5, 0.4])
    with pytest.warns(ec.EpicoreWarning, match="no derivative"):
        found = ec.elasticities(model)
    assert found["beta"] == approx([np.nan, 0, np.nan], nan_ok=True)


def test_towns_that_tie_share_evenly(path):
    parts = ec.r0_parts(by_place(12, 4).replace(M=0))
    assert parts["I"].sum(axis=1) == approx(np.full(12, 0.2 * radius(contacts(4)) / 12), 1e-4)


def test_eight_thousand_states_against_a_kronecker_product():
    """The ages' factor is C, and travel keeps its travellers, so the towns' has a radius of 1."""
    model, expected = by_place(100, 16), 0.2 * radius(contacts(16))
    parts = ec.r0_parts(model, {"u": 0.5})
    assert parts["I"].shape == (100, 16)
    assert parts["I"].sum() == approx(expected / 2, 1e-9)
    for refused in (ec.next_generation, ec.equilibria):
        with pytest.raises(ec.InputError, match="dense"):
            refused(model)


def test_many_towns_with_births_deaths_and_ageing():
    model, expected = towns(12, 16, "apart", births="20")
    assert ec.r0(model) == approx(expected(), 1e-8)


def test_arrivals_that_no_flow_balances_are_in_doubt(path):
    model = by_place(flows={"visits": (None, "I", "M @ I")})
    with pytest.warns(ec.EpicoreWarning, match="visits counts as new infections"):
        ec.r0(model)
    ec.r0(model.edit(new_infections=["infections"]))


def test_ageing_without_births_warns_with_the_true_start(path):
    model = by_age(3).edit(flows={"ageing": ("S", "S[age + 1]", "1e-3 * S")})
    with pytest.warns(ec.EpicoreWarning, match=f"but {0.15 * radius(contacts(3)):.6g} at"):
        ec.r0(model)


def test_products_ask_for_a_state_where_they_cannot_tell(monkeypatch):
    monkeypatch.setattr(R0, "MOST_STATES", 0)
    model, expected = ZOO["map of equations"]()
    model = model.replace(x0={"R": 5})
    with pytest.raises(ec.InputError, match="at="):
        ec.r0(model)
    assert ec.r0(model, at={"S": model.params["N"]}) == approx(expected())


def test_the_matrix_has_labels():
    model = by_age(3)
    known = pickle.loads(pickle.dumps(ec.next_generation(model)))
    N, frame = model.params["N"], known.to_pandas()
    assert len(known) == 6
    assert known["S"] == approx(N)
    assert frame.loc["E['0-4']", "I['5-9']"] == approx(0.15 * contacts(3)[0, 1] * N[0] / N[1])


def test_a_map_varies_arrays_and_their_parts(path):
    model, C = by_place(2, 3), contacts(3)
    grid = ec.r0_map(model, {"u": [0, 0.5], "C[age, 1]": [0, 2]})
    expected = [0.2 * radius(np.where([0, 1, 0], value, C)) for value in (0, 2)]
    assert grid.r0 == approx(np.outer([1, 0.5], expected))


def test_effective_r_with_travel_out_and_in():
    model, expected = towns(form="apart")
    run = ec.simulate(model.replace(x0={"I": 1e-9, "R": 0}), horizon=2, steps=4)
    same = ec.simulate(towns()[0].replace(x0={"I": 1e-9, "R": 0}), horizon=2, steps=4)
    assert ec.effective_r(run) == approx(ec.effective_r(same))
    assert ec.effective_r(run)[0] == approx(expected(), 1e-6)


def test_equilibria_and_branches_answer_by_name():
    model = ec.Compartmental(
        groups={"risk": ["low", "high"]},
        x0={"S[risk]": 0.9, "I[risk]": 0.1},
        params={"beta[risk]": [0.4, 0.8]},
        controls={"u[risk]": (0, 1)},
        flows={"in": ("S", "I", "beta * (1 - u) * S * I"), "out": ("I", "S", "0.2 * I")},
        infected=["I"],
    )
    stable = pickle.loads(pickle.dumps(ec.equilibria(model, {"u['high']": 0.25})))[-1]
    assert stable["I"] == approx([1 / 2, 2 / 3])
    assert stable["I[1]"] == stable["I['high']"]
    diagram = pickle.loads(
        pickle.dumps(ec.bifurcation(model, "beta['high']", [0.1, 0.3], {"u": [0.75, 0]}))
    )
    assert diagram.critical == approx(0.2)
    assert diagram.thresholds[0]["S"] == approx([1, 1])
    assert diagram.branches[1]["I"] == approx(np.array([[0, 1 / 3]]))
    assert diagram.plot(state="I").axes[0].get_ylabel().startswith("I at")
