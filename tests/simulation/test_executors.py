"""Ensembles on threads, processes and a Dask cluster equal local ones, bit for bit."""

import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import epicore as ec
from epicore._kernels import available

COVID = ec.models.CovidDiabetes()
BETAS = {"beta1": np.linspace(0.1, 0.9, 1003)}
SEASONAL = ec.Compartmental(
    {"S": 0.99, "I": 0.01, "R": 0},
    {"beta": 0.5, "gamma": 0.25, "doses": 0},
    {"u": (0, 0.5)},
    {
        "infections": ("S", "I", "beta*exp(0.1*sin(t))*(1 - u)*S*I"),
        "recoveries": ("I", "R", "gamma*I"),
        "vaccinations": ("S", "R", "doses"),
    },
    infected=["I"],
    horizon=30,
    steps=30,
)


def workload(**where):
    """Built-in and own models, a map, schedules, limits, a resumed run and failing members."""
    runs = ec.simulate_many(COVID, BETAS, controls={"u": lambda t: t / 99}, save=50, **where)
    own = ec.simulate_many(
        SEASONAL,
        {"doses": np.linspace(0, 0.04, 37), "I": np.linspace(0.01, 0.1, 37)},
        schedule={"gamma": lambda t: 0.2 + t / 300},
        flows=True,
        **where,
    )
    assert 0 < own.ok.sum() < 37
    limited = ec.Problem(
        SEASONAL,
        running={"infections": 1},
        effort={"u": lambda t: 1 + t / 30},
        limits={"I": 0.12},
        resume=ec.simulate(SEASONAL, 2),
    )
    solved = ec.solve_many(limited, {"beta": np.linspace(0.4, 0.55, 19)}, **where)
    floored = ec.Problem(ec.models.MoroccoCovid(), 20)
    mapped = ec.solve_many(floored, {"S": np.linspace(2e7, 4e7, 19)}, **where)
    weighed = ec.compare(limited).over({"gamma": np.linspace(0.2, 0.3, 21)}, **where)
    results = [runs.x, runs["deaths"], own.x, own.ok, own["infections"], solved.u, solved.cost]
    results += [solved.iterations, mapped.u, mapped.cost, weighed.cost["u"], weighed.averted["u"]]
    return [np.ascontiguousarray(result).tobytes() for result in results]


@pytest.fixture(scope="module")
def local():
    return workload()


def test_threads(local):
    assert workload(threads=3) == local
    with ThreadPoolExecutor(2) as pool:
        assert workload(executor=pool) == local


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_processes(local, method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        assert workload(executor=pool) == local


def test_flows_read_late_equal_those_counted_at_once():
    vary = {"doses": np.linspace(0, 0.04, 37)}
    with ThreadPoolExecutor(2) as pool:
        late = ec.simulate_many(SEASONAL, vary, save=7, executor=pool)
    at_once = ec.simulate_many(SEASONAL, vary, save=7, flows=True)
    vary["doses"][:] = 0
    for runs in (pickle.loads(pickle.dumps(late)), late):
        np.testing.assert_array_equal(runs.x, at_once.x)
        np.testing.assert_array_equal(runs["infections"], at_once["infections"])
    assert np.isnan(late["infections"][~late.ok]).all()


class Backwards(Executor):
    """Finishes only the newest chunk, and only when its caller would wait or has heard back."""

    _max_workers = 2

    def __init__(self, alter=lambda result: result):
        self.held, self.sent, self.most, self.alter = [], 0, 0, alter

    def submit(self, function, *arguments):
        future = Future()
        self.held.append((future, function, arguments))
        self.sent += 1
        self.most = max(self.most, len(self.held))
        if self.sent == 1:
            self.finish()
        return future

    def finish(self, *_):
        if self.held:
            future, function, arguments = self.held.pop()
            future.set_result(self.alter(function(*arguments)))


def test_chunks_are_bounded_and_return_to_their_places():
    pool, seen = Backwards(), []

    def progress(done, total):
        seen.append((done, total))
        pool.finish()

    runs = ec.simulate_many(COVID, BETAS, executor=pool, progress=progress)
    assert np.array_equal(runs.x, ec.simulate_many(COVID, BETAS).x)
    assert 2 <= pool.most <= 16 < pool.sent
    assert seen == sorted(set(seen))
    assert seen[-1] == (1003, 1003)


def test_an_interrupt_cancels_the_chunks_in_flight():
    def interrupt(done, total):
        raise KeyboardInterrupt

    pool = Backwards()
    with pytest.raises(KeyboardInterrupt):
        ec.simulate_many(COVID, BETAS, executor=pool, progress=interrupt)
    assert [future.cancelled() for future, *_ in pool.held] == [True] * 15


def test_so_does_an_interrupt_while_no_chunk_returns(ctrl_c):
    futures = []

    class Stuck(Future):
        def add_done_callback(self, callback):
            futures.append(self)
            if len(futures) == 16:
                threading.Timer(0.05, ctrl_c).start()

    class Busy(Executor):
        _max_workers = 2

        def submit(self, *task):
            return Stuck()

    with pytest.raises(KeyboardInterrupt):
        ec.simulate_many(COVID, BETAS, executor=Busy())
    assert [future.cancelled() for future in futures] == [True] * 16


def test_an_interrupt_stops_the_threads(ctrl_c, monkeypatch):
    started, unstopped, first = [], [], threading.Lock()

    def endless(work, values, outputs, callback):
        started.append(len(values))
        if first.acquire(blocking=False):
            threading.Timer(0.05, ctrl_c).start()
        for _ in range(3000):
            callback(0)
            threading.Event().wait(0.01)
        unstopped.append(len(values))

    monkeypatch.setattr("epicore._simulation.ensemble.Simulations.fill", endless)
    with pytest.raises(KeyboardInterrupt):
        ec.simulate_many(COVID, BETAS, threads=2)
    assert len(started) <= 2
    assert not unstopped


def test_a_worker_with_another_maths_library_is_reported_once():
    pool = Backwards(lambda result: ((ec.variant, "another digest"), result[1]))
    with pytest.warns(ec.EpicoreWarning, match="another maths library") as caught:
        ec.simulate_many(COVID, BETAS, executor=pool, progress=pool.finish)
    assert len(caught) == 1


@pytest.mark.skipif(available()[0] == ec.variant, reason="no lower variant is built")
def test_a_worker_on_another_variant_is_reported(monkeypatch):
    monkeypatch.setenv("EPICORE_VARIANT", available()[0])
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(ec.EpicoreWarning, match=f"the {available()[0]} kernels.*EPICORE_VARIANT"),
    ):
        runs = ec.simulate_many(COVID, BETAS, executor=pool)
    assert runs.x == pytest.approx(ec.simulate_many(COVID, BETAS).x, rel=1e-10)


def test_a_worker_of_another_release_refuses():
    class Older(ThreadPoolExecutor):
        def submit(self, function, version, *arguments):
            return super().submit(function, "0.0.1", *arguments)

    with Older(1) as pool, pytest.raises(ec.EpicoreError, match="the caller has 0.0.1"):
        ec.simulate_many(COVID, BETAS, executor=pool)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"executor": 4}, "executor must be"),
        ({"executor": ThreadPoolExecutor}, "executor must be"),
        ({"executor": Backwards(), "threads": 2}, "not both"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.simulate_many(COVID, BETAS, **options)


def test_a_dask_cluster_that_loses_a_worker(local, tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    # Without a dashboard, the scheduler still serves its health page: keep that on loopback too.
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert workload(executor=client) == local
        wrapped = ec.simulate_many(COVID, {"beta1": [0.3] * 40}, executor=client.get_executor())
        assert np.array_equal(wrapped.x, ec.simulate_many(COVID, wrapped.vary).x)

        victim, lost = {}, client.run(os.getpid)

        def kill_a_worker(done, total):
            # One that holds finished chunks, which nobody has fetched yet.
            holders = [address for address, keys in client.has_what().items() if len(keys) > 1]
            if holders and not victim and done < total / 2:
                victim["pid"] = lost[holders[0]]
                os.kill(victim["pid"], getattr(signal, "SIGKILL", signal.SIGTERM))

        vary = {"beta1": np.linspace(0.1, 0.9, 20_000)}
        runs = ec.simulate_many(COVID, vary, flows=True, executor=client, progress=kill_a_worker)
        assert victim["pid"] not in client.run(os.getpid, on_error="ignore").values()
    with pytest.raises(ec.InputError, match="Client must be open"):
        ec.simulate_many(COVID, vary, executor=client)
    expected = ec.simulate_many(COVID, vary)
    assert np.array_equal(runs.x, expected.x)
    assert np.array_equal(runs["deaths"], expected["deaths"])
