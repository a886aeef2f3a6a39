"""When code is made and freed, where the switch is kept, and what happens without llvmlite."""

import gc
import json
import math
import multiprocessing
import pickle
import re
import subprocess
import sys
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import numpy as np
import pytest
from grouped_models import by_age
from pytest import approx

import epicore as ec
from epicore._cli import main
from epicore._native import library

llvm = pytest.importorskip("llvmlite.binding")

DATA = Path(__file__).parents[1] / "data"
LEFT = math.exp(-1)


def decay(state="A", rate="k"):
    flows = {"out": (state, None, f"({rate} + u) * {state}")}
    return ec.Compartmental({state: 1}, {rate: 0.5}, {"u": (0, 1)}, flows, horizon=2, steps=100)


@pytest.fixture
def modules(monkeypatch):
    """The text of each module that is compiled, and a weak reference to its code."""
    made = []

    class Watched(library.MachineCode):
        def __init__(self, text, names):
            super().__init__(text, names)
            made.append((text, weakref.ref(self)))

    monkeypatch.setattr(library, "MachineCode", Watched)
    monkeypatch.setattr(library, "_libraries", weakref.WeakValueDictionary())
    return made


def use_everything(model, horizon=2):
    ec.simulate(model, horizon, 100)
    ec.simulate_many(model, {"k": [0.1, 0.2]}, horizon, 100)
    terms = {"running": {"A^2": 1}, "effort": {"u": 1}, "limits": {"u * A": 0.1}}
    return ec.solve(ec.Problem(model, horizon, 20, **terms))


def test_it_is_the_same_model():
    for model in (decay(), ec.models.MultiStrain(beta=0.5)):
        fast = model.compiled()
        assert type(fast) is type(model) and fast == model and hash(fast) == hash(model)
        assert fast.is_compiled and not model.is_compiled
        assert "compiled" in repr(fast) and "compiled" not in repr(model)
        for copy in (
            fast.compiled(),
            fast.replace(),
            fast.edit(),
            pickle.loads(pickle.dumps(fast)),
        ):
            assert copy.is_compiled
        assert not model.replace().is_compiled


def test_a_function_is_compiled_when_first_needed_and_only_then(modules):
    fast = decay().compiled()
    assert not modules
    assert ec.simulate(fast)["A"][-1] == approx(LEFT)
    assert len(modules) == 1 and "x_bar" not in modules[0][0] and "<" not in modules[0][0]
    use_everything(fast)
    count = len(modules)
    changed = fast.replace(k=1.0, x0={"A": 3})
    assert ec.simulate(changed)["A"][-1] == approx(3 * LEFT**2)
    for other in (changed, pickle.loads(pickle.dumps(changed)), decay().compiled()):
        use_everything(other, 1.7)
    assert len(modules) == count


def test_numbers_in_formulas_are_not_compiled_in(modules):
    models = [
        ec.Equations({"x": 1}, equations={"x": f"-{rate} * x"}).compiled() for rate in (0.5, 0.25)
    ]
    found = [ec.simulate(model, 2, 100)["x"][-1] for model in models]
    assert found == approx([LEFT, math.sqrt(LEFT)]) and len(modules) == 1


def test_code_is_freed_with_its_last_user(modules):
    fast = decay().compiled()
    best, problem = use_everything(fast), ec.Problem(fast.replace(k=1), terminal={"A^2": 1})
    del fast, best
    gc.collect()
    assert problem.cost({}) == approx(LEFT**4)
    assert all(code() for _, code in modules)
    del problem
    gc.collect()
    assert not any(code() for _, code in modules)


def test_no_name_enters_the_code(modules):
    ec.simulate(decay("Zebra", "quagga").compiled().edit(name="okapi"))
    assert modules and not re.search("Zebra|quagga|okapi|out", modules[0][0])
    assert not re.search(r"\b(fast|nnan|ninf|nsz|arcp|afn|reassoc)\b", modules[0][0])


def test_groups_stay_loops(modules):
    for count in (64, 640):
        ec.simulate(by_age(count).compiled(), 0.1, 1)
    small, large = (text.count("\n") for text, _ in modules)
    assert large < 1.5 * small


def test_too_many_formulas_are_refused(monkeypatch):
    monkeypatch.setattr(library, "MAX_INSTRUCTIONS", 3)
    with pytest.raises(ec.InputError, match="past the limit of 3 for compiled"):
        decay().compiled()


def test_threads_that_start_at_once_compile_once(modules):
    fast, start = decay().compiled(), Barrier(6)

    def work(k):
        start.wait()
        return ec.simulate(fast.replace(k=k))["A"][-1]

    rates = np.linspace(0.1, 0.6, 6)
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, rates.tolist())) == approx(np.exp(-2 * rates))
    assert len(modules) == 1


def test_a_worker_compiles_for_itself():
    fast, vary = decay().compiled(), {"k": np.linspace(0, 1, 200)}
    here = ec.simulate_many(fast, vary)
    assert len(pickle.dumps(fast)) < len(pickle.dumps(decay())) + 20
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(getattr, fast, "is_compiled").result()
        np.testing.assert_array_equal(ec.simulate_many(fast, vary, executor=pool).x, here.x)


def test_stored_samples():
    stored = pickle.loads((DATA / "compiled_models_0.2.0.pickle").read_bytes())
    assert stored["own"] == decay() and stored["built in"] == ec.models.CovidDiabetes(beta1=0.3)
    assert all(model.is_compiled for model in (stored["own"], stored["built in"]))
    assert ec.simulate(stored["run"].model, resume=stored["run"])["A"][-1] == approx(LEFT**2)
    problem = ec.load_scenario(DATA / "scenario_v2_compiled.toml")
    assert problem.model.is_compiled and problem.cost({}) == approx(LEFT)


@pytest.mark.parametrize("model", [decay(), ec.models.MoroccoCovid()], ids=["own", "built in"])
def test_a_scenario_keeps_the_switch(model, tmp_path):
    for each, version in ((model, 1), (model.compiled(), 2)):
        ec.save_scenario(each, path := tmp_path / "model.toml")
        assert path.read_text(encoding="utf-8").startswith(f"version = {version}")
        assert ec.load_scenario(path).model.is_compiled == each.is_compiled


def test_a_switch_is_true_or_false(tmp_path):
    text = (DATA / "scenario_v2_compiled.toml").read_text(encoding="utf-8")
    (path := tmp_path / "model.toml").write_text(text.replace("= true", '= "yes"'))
    with pytest.raises(ec.InputError, match="model.compiled must be true or false"):
        ec.load_scenario(path)


@pytest.mark.parametrize(
    ("saved", "flags", "native"),
    [
        (False, [], False),
        (False, ["--compiled"], True),
        (True, [], True),
        (True, ["--no-compiled"], False),
    ],
)
def test_the_command_line(saved, flags, native, modules, tmp_path, capsys):
    ec.save_scenario(decay().compiled() if saved else decay(), path := tmp_path / "model.toml")
    assert main(["simulate", str(path), "--set", "k=1", "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["final"]["A"] == approx(LEFT**2)
    assert bool(modules) == native


def test_a_fit_file_opens_anywhere_and_takes_the_flag(modules, tmp_path, capsys):
    t = np.arange(1.0, 9.0)
    fitted = ec.fit(decay().compiled(), {"t": t, "A": np.exp(-t / 4) + np.sin(7 * t) / 1e4}, ["k"])
    assert fitted.model.is_compiled and fitted.params["k"] == approx(0.25, rel=1e-3)
    fitted.save(path := tmp_path / "fit.toml")
    assert not ec.load_fit(path).model.is_compiled
    library._libraries.clear()
    modules.clear()
    assert main(["forecast", str(path), "--horizon", "2", "--draws", "50", "--compiled"]) == 0
    assert modules


@pytest.fixture
def no_llvmlite(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)


def test_without_the_extra(no_llvmlite, capsys):
    with pytest.raises(ImportError, match="llvmlite, from the 'jit' extra") as error:
        decay().compiled()
    assert isinstance(error.value, ec.EpicoreError)
    path = str(DATA / "scenario_v2_compiled.toml")
    assert main(["simulate", path]) != 0 and "'jit' extra" in capsys.readouterr().err
    assert main(["simulate", path, "--no-compiled"]) == 0


def test_a_pickle_opens_without_the_extra(no_llvmlite):
    with pytest.warns(ec.EpicoreWarning, match="opened as a plain one: .* 'jit' extra"):
        run = pickle.loads((DATA / "compiled_models_0.2.0.pickle").read_bytes())["run"]
    assert not run.model.is_compiled and ec.simulate(run.model)["A"][-1] == approx(LEFT)


def test_where_executable_memory_is_refused(monkeypatch):
    def refuse():
        raise PermissionError(13, "no")

    fast = ec.Equations({"x": 1}, equations={"x": "-x * x * abs(x)"}).compiled()
    monkeypatch.setattr(llvm, "check_jit_execution", refuse)
    for call in (decay().compiled, lambda: ec.simulate(fast, 1)):
        with pytest.raises(ec.EpicoreError, match="refuses executable memory"):
            call()
    monkeypatch.undo()
    assert ec.simulate(fast, 1)["x"][-1] == approx(3**-0.5)


def test_llvmlite_loads_only_when_it_is_needed():
    code = (
        "import sys, epicore as ec; ec.solve(ec.Problem(ec.models.MoroccoCovid().edit()));"
        "assert not [m for m in sys.modules if 'llvmlite' in m or m.endswith('.native')]"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
