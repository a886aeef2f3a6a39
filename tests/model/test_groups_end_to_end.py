"""Groups, from a model's declaration to its tables, files and fits."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epicore as ec

RATES, TIMES = np.array([0.1, 0.2, 0.3]), np.arange(1.0, 7)
LEFT = 100 * np.exp(-np.outer(TIMES, RATES))


def decay(labels, rates=RATES):
    return ec.Compartmental(
        groups={"age": labels},
        x0={"A[age]": 100, "D": 0},
        params={"k[age]": rates},
        flows={"deaths": ("A", "D", "k * A")},
    )


def test_a_flow_lines_up_with_the_end_that_has_all_its_axes():
    model = ec.Compartmental(
        groups={"age": 2, "strain": 2},
        x0={"S[age]": [100, 200], "I[strain, age]": 0},
        params={"b[strain]": [0.1, 0.3]},
        flows={"infections": ("S", "I", "b * S")},
    )
    expected = np.outer([0.25, 0.75], [100, 200]) * (1 - np.exp(-0.4))
    run = ec.simulate(model, 1)
    assert_allclose([run["infections"][-1], run["I"][-1]], [expected] * 2, 1e-7)


@pytest.mark.parametrize("given", [3, [2020, -1, 5], np.array([0.5, 1, 1e-7]), ["0", "1", "2"]])
def test_labels_come_back_as_they_were_given(given, tmp_path):
    pytest.importorskip("xarray")
    model, labels = decay(given), list(range(given) if isinstance(given, int) else given)
    ec.save_scenario(model, tmp_path / "s.toml")
    loaded = ec.load_scenario(tmp_path / "s.toml", horizon=1).model
    for each in model, loaded, pickle.loads(pickle.dumps(model)), model.edit(params={"z": 1}):
        run = ec.simulate(each, 1)
        table = run.to_pandas()
        assert_allclose(table[table.age == labels[2]].A.iloc[-1], LEFT[0, 2], 1e-7)
        assert_allclose(run.to_xarray()["A"].sel(age=labels[1])[-1], LEFT[0, 1], 1e-7)


def test_a_fit_takes_an_array_by_group():
    pd = pytest.importorskip("pandas")
    model, new = decay(["a", "b", "c"], 0.5), -np.diff(LEFT, axis=0, prepend=100)
    backwards = pd.DataFrame(LEFT[:, ::-1], columns=["c", "b", "a"])
    for data, observe in (
        ({"A": LEFT}, None),
        ({"A": backwards}, None),
        ({"new deaths": new.tolist()}, None),
        ({"seen": new}, {"seen": "new deaths"}),
    ):
        fitted = ec.fit(model, {"t": TIMES} | data, ["k"], observe=observe)
        assert_allclose(fitted.params["k"], RATES, 1e-4)
    with pytest.raises(ec.InputError, match=r"axes of A, age \(3\), not shape \(6, 2\)"):
        ec.fit(model, {"t": TIMES, "A": LEFT[:, :2]}, ["k"])
