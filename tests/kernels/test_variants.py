import json
import os
import platform
import runpy
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import epicore as ec
from epicore._kernels import available, core
from epicore._kernels.cpu import supported

NATIVE = ("test_the_papers_models", "test_a_run_with_its_flows") if find_spec("llvmlite") else ()
SUITE = [
    str(Path(__file__).parents[1] / "models" / f"test_{name}.py")
    for name in ("every_model", "reference")
] + [f"{Path(__file__).parents[1] / 'native' / 'test_same_results.py'}::{name}" for name in NATIVE]


def python(variant, *arguments):
    environment = os.environ | {"EPICORE_VARIANT": variant}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=False
    )


@pytest.mark.parametrize("variant", ["baseline", "avx2", "avx512"])
def test_the_model_suite_passes(variant):
    if variant not in available():
        pytest.skip(f"{variant} is not built, or does not run here")
    assert python(variant, "-c", "import epicore; print(epicore.variant)").stdout.strip() == variant
    if variant != ec.variant:  # this process runs the suite on its own variant
        result = python(variant, "-m", "pytest", "-q", "-p", "no:cacheprovider", *SUITE)
        assert result.returncode == 0, result.stdout


@pytest.mark.skipif(os.getenv("EPICORE_BUILD_VARIANTS") != "all", reason="not a full build")
def test_a_full_build_lacks_no_variant():
    assert available() == list(supported())


def test_a_variant_is_only_a_ceiling():
    chosen = python("avx512", "-c", "import epicore; print(epicore.variant)").stdout.strip()
    assert chosen == available()[-1]


def test_an_unknown_variant_is_refused():
    assert "must be one of baseline, avx2, avx512" in python("sse9", "-c", "import epicore").stderr


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="needs qemu-user"
)
@pytest.mark.skipif("asan" in os.getenv("LD_PRELOAD", ""), reason="qemu cannot map shadow memory")
@pytest.mark.parametrize(
    ("processor", "variant"),
    [
        ("Nehalem", "baseline"),  # no AVX
        ("Haswell", "avx2"),
        ("Haswell,-xsave", "baseline"),  # as if the operating system did not enable the registers
    ],
)
def test_an_older_processor_gets_only_its_own_instructions(processor, variant):
    if not {"baseline", variant} <= set(available()):
        pytest.skip(f"{variant} is not built")
    program = """
import json, epicore as ec
problem = ec.Problem(ec.models.CovidDiabetes(), 5)
many = ec.solve_many(problem, {"mu": [problem.model.params["mu"]] * 3})
print(json.dumps([ec.variant, ec.solve(problem).cost, many.cost[2]]))
"""
    # These settings describe the real processor, not the emulated one.
    ours = ("EPICORE_VARIANT", "OPENBLAS_CORETYPE")
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    command = ["qemu-x86_64", "-cpu", processor, sys.executable, "-c", program]
    chosen, *costs = json.loads(subprocess.check_output(command, env=environment))
    assert chosen == variant
    expected = ec.solve(ec.Problem(ec.models.CovidDiabetes(), 5)).cost
    assert costs == pytest.approx([expected] * 2, rel=1e-9)


@pytest.mark.parametrize("name", core.STEPPERS)
@pytest.mark.filterwarnings("ignore::epicore.AccuracyWarning")
def test_a_step_follows_its_published_tableau(name):
    stepper, start = core.STEPPERS[name], 0.7
    h = 1.0 if name == "map" else 0.5
    model = ec.Equations({"x": start}, equations={"x": "cos(t) + x^2"}, discrete=name == "map")
    slopes = [0.0]
    for node in stepper["nodes"]:
        slopes.append(np.cos(node * h) + (start + node * h * slopes[-1]) ** 2)
    expected = h * np.dot(stepper["weights"], slopes[1:]) + (start if stepper["order"] else 0.0)
    assert ec.simulate(model, h, 1)["x"][-1] == pytest.approx(expected, rel=1e-14)


def test_the_error_falls_at_the_published_order():
    model = ec.Equations({"x": 1}, equations={"x": "x * cos(t)"})
    coarse, fine = (ec.simulate(model, 1, n)["x"][-1] - np.exp(np.sin(1)) for n in (32, 64))
    assert np.log2(coarse / fine) == pytest.approx(core.STEPPERS["rk4"]["order"], abs=0.1)


def test_an_edit_rebuilds_the_modules_that_it_reaches(pytestconfig, tmp_path):
    source = pytestconfig.rootpath / "src_pyx"
    if not source.exists():
        pytest.skip("needs the kernels' sources")
    pytest.importorskip("Cython")
    specialise = runpy.run_path(str(source / "specialise.py"))
    modules = specialise["write_sources"](tmp_path)
    inputs = {name: specialise["inputs_of"](path, tmp_path) for name, path in modules.items()}
    for path in [*source.rglob("*.px[di]"), *tmp_path.rglob("*.px[di]")]:
        rebuilt = [name for name in modules if path in inputs[name]]
        assert rebuilt, path
        if path.parent.name == "models":
            assert rebuilt == [path.stem]


def test_no_choice_of_pointers_starts_with_null(pytestconfig):
    # Cython then gives it the type void*, which C takes and C++, as MSVC compiles, does not.
    sources = (pytestconfig.rootpath / "src_pyx").rglob("*.p[xy]*")
    assert [path.name for path in sources if "NULL if " in path.read_text(encoding="utf-8")] == []
