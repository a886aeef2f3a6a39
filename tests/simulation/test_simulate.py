"""Controls, schedules, results and failures of runs and ensembles."""

import csv
import math
import tracemalloc

import numpy as np
import pytest
from paper_equations import equations

import epicore as ec

COVID = ec.models.CovidDiabetes()


@pytest.mark.parametrize(
    ("model", "published"),
    [
        (COVID, {"Dc": 8.814, "Dcp": 70.354, "D": 100.962}),
        (ec.models.MoroccoCovid(), {"Iw": 1.233069e6, "I": 1.370778e6, "C": 2.150283e6}),
    ],
)
def test_default_runs_end_where_independent_solvers_do(model, published):
    run = ec.simulate(model)
    assert {name: run[name][-1] for name in published} == pytest.approx(published, rel=1e-4)


def test_equal_groups_sum_to_one_group():
    one, five = (ec.simulate(ec.models.DiabetesLifestyle(groups=k)) for k in (1, 5))
    np.testing.assert_allclose(five.x.reshape(-1, 4, 5).sum(axis=2), one.x, rtol=1e-12)


def test_a_horizon_alone_keeps_the_step():
    assert len(ec.simulate(COVID, 10).u) == 40
    assert len(ec.simulate(COVID, 10.1).u) == 41
    assert ec.simulate(COVID, 0.3, 3).t.tolist() == [0, 0.1, 0.2, 0.3]
    assert ec.simulate(ec.models.MoroccoCovid(), steps=7).t[-1] == 7


def test_every_way_to_give_controls():
    middles = np.arange(8) / 4 + 1 / 8
    table = np.column_stack([middles / 4, np.zeros(8), np.full(8, 0.2)])
    for controls in ({"u": lambda t: t / 4, "w": 0.2}, {"u": middles / 4, "w": [0.2] * 8}, table):
        assert np.array_equal(ec.simulate(COVID, 2, controls=controls).u, table)
    daily = ec.simulate(ec.models.MoroccoCovid(), 3, controls={"u": lambda t: t / 10})
    assert daily["u"].tolist() == [0, 0.1, 0.2]


def test_a_schedule_equals_runs_with_replaced_parameters():
    model = ec.models.SeverityCovid()
    later = {"death": (0, 0, 0.1), "rho[1]": 0.2, "beta": 0.1}
    schedule = {
        "death": lambda t: model.params["death"] if t < 60 else later["death"],
        "rho[1]": lambda t: 0.377 if t < 60 else 0.2,
        "beta": np.repeat([0.3, 0.1], [120, 80]),
    }
    pieces = ec.simulate(model.replace(**later), 40, resume=ec.simulate(model, 60))
    assert np.array_equal(ec.simulate(model, 100, schedule=schedule).x[120:], pieces.x)


def test_a_scheduled_constant_population_is_divided_by():
    model = ec.models.MoroccoCovid()
    run = ec.simulate(model, 2, schedule={"N": [3e7, 1e7]})
    np.testing.assert_allclose(run.x[2], equations(model, run.x[1], (0, 0, 0), N=1e7)[:5])


@pytest.mark.parametrize(
    "abrupt",
    [
        lambda t: 5.0 if 10.02 <= t < 10.07 else 0.28,
        lambda t: 5.0 if 10.0 <= t < 10.001 else 0.28,
        lambda t: 0.28 if t < 10.1 else 0.1,
        lambda t: 0.28 + 0.002 * t + (0.02 if t > 10.2 else 0),
        lambda t: 0.28 + 3 * math.exp(-(((t - 10.05) / 0.02) ** 2)),
    ],
)
def test_a_change_inside_a_step_is_not_skipped_in_silence(abrupt):
    with pytest.warns(ec.AccuracyWarning, match=r"near t = 10.*steps"):
        ec.simulate(COVID, controls={"v": lambda t: abrupt(t) / 10})


@pytest.mark.parametrize(
    "gentle",
    [
        lambda t: 0.28 if t < 10 else 0.1,
        lambda t: 0.28 if t <= 10 else 0.1,
        lambda t: 0.28 + 0.1 * math.sin(t),
        lambda t: min(max(0.0, t - 10.24), 2),
        lambda t: math.sqrt(t),
        lambda t: 0.3 + 0.1 * (t // 7 % 2),
    ],
)
@pytest.mark.parametrize("steps", [260, 6500])
def test_a_change_at_a_steps_end_or_a_smooth_one_is_no_alarm(gentle, steps):
    run = ec.simulate(COVID, steps=steps, controls={"v": lambda t: gentle(t) / 10})
    assert run["v"][0] == gentle(run.t[1] / 2) / 10


def test_no_transmission_counts_no_infections():
    run = ec.simulate(ec.models.MultiStrain(beta=0), controls={"u2": 0.5})
    assert run["S"][-1] < run["S"][0]
    assert not run.flows["infections"].any()


def test_a_negative_map_names_state_and_day():
    with pytest.raises(ec.SimulationError, match=r"Iw turns negative .* t = 2 .*lower the rates"):
        ec.simulate(ec.models.MoroccoCovid(), controls={"w": 1})


def test_too_few_steps_are_named_and_the_advice_works():
    with pytest.raises(ec.SimulationError, match=r"turns negative .* t = 32.5 .*steps") as caught:
        ec.simulate(COVID, 650, 20)
    advised = int(str(caught.value).split()[-1])
    with pytest.warns(ec.AccuracyWarning) as warned:
        assert ec.simulate(COVID, 650, advised).error_estimate() < 0.05
    advised = int(str(warned[0].message).split("=")[-1])
    assert ec.simulate(COVID, 650, advised).error_estimate() < 1e-3


def test_an_empty_population_is_an_error():
    with pytest.raises(ec.SimulationError, match="not finite"):
        ec.simulate(COVID.replace(x0=dict.fromkeys(COVID.states, 0)))


def test_a_run_as_a_table(tmp_path):
    run = ec.simulate(COVID, 1, controls={"u": [0.1, 0.2, 0.3, 0.4]})
    frame = run.to_pandas()
    assert list(frame) == ["t", *COVID.states, *COVID.controls, *COVID.flows]
    assert frame["u"].tolist() == [0.1, 0.2, 0.3, 0.4, 0.4]
    run.to_csv(tmp_path / "run.csv")
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert header == list(frame)
    assert np.array_equal(np.array(rows, dtype=float), frame.to_numpy())
    assert "covid-diabetes, t = 0 to 1 in 4 steps" in repr(run)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "run.csv"
    path.write_text("kept")

    def full_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(csv, "writer", full_disk)
    with pytest.raises(ec.InputError, match="No space"):
        ec.simulate(COVID).to_csv(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["kept"]


@pytest.mark.parametrize(("save", "steps"), [("final", [10]), (4, [0, 4, 8, 10]), (99, [0, 10])])
def test_saved_times(save, steps):
    vary = {"beta1": [0.2, 0.3]}
    some, every = (ec.simulate_many(COVID, vary, 5, 10, save=how) for how in (save, "all"))
    assert np.array_equal(some.t, every.t[steps])
    assert np.array_equal(some.x, every.x[:, steps])


def test_a_failed_member_is_flagged_and_spoils_no_other():
    runs = ec.simulate_many(COVID, {"alpha2": [0.66, 12, 1e300, 0.66]}, flows=True)
    assert runs.ok.tolist() == [True, False, False, True]
    assert np.isnan(runs.x[1:3]).all()
    assert np.isnan(runs["deaths"][1:3]).all()
    np.testing.assert_allclose(runs.x[::3, 0], [ec.simulate(COVID).x[-1]] * 2, rtol=1e-12)


def test_vectors_and_their_entries_vary():
    model, rho = ec.models.SeverityCovid(), [[0.5, 0.3, 0.2], [0.1, 0.1, 0.8]]
    runs = ec.simulate_many(model, {"rho": rho, "gamma[2]": [0.1, 0.2], "death": [0.01, 0.02]})
    single = ec.simulate(model.replace(rho=rho[1], death=0.02, **{"gamma[2]": 0.2}))
    np.testing.assert_allclose(runs.x[1, 0], single.x[-1], rtol=1e-10)
    assert runs.to_pandas()["rho[2]"].tolist() == [0.2, 0.8]


def test_a_given_population_does_not_follow_the_start():
    assert ec.models.MoroccoCovid(x0={"S": 850}).params["N"] == 1000
    model = ec.models.MoroccoCovid(N=5e7)
    moved = model.replace(x0={"S": 1e6})
    assert moved.params["N"] == 5e7
    np.testing.assert_allclose(
        ec.simulate_many(model, {"S": [1e6]}, 10).x[0, 0], ec.simulate(moved, 10).x[-1]
    )


def test_final_states_need_no_memory_for_steps():
    def peak(steps):
        tracemalloc.start()
        ec.simulate_many(COVID, {"beta1": np.full(16, 0.3)}, steps=steps, controls={"u": 0.1})
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(100)
    assert peak(200_000) < peak(100) + 20_000
