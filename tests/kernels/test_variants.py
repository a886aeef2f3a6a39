import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import epicore as ec
from epicore._kernels import available

SUITE = [
    str(Path(__file__).parents[1] / "models" / f"test_{name}.py")
    for name in ("every_model", "reference")
]


def python(variant, *arguments):
    environment = os.environ | {"EPICORE_VARIANT": variant}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=False
    )


@pytest.mark.parametrize("variant", ["baseline", "avx2", "avx512"])
def test_the_model_suite_passes(variant):
    if variant not in available():
        pytest.skip(f"{variant} does not run here")
    assert python(variant, "-c", "import epicore; print(epicore.variant)").stdout.strip() == variant
    if variant != ec.variant:  # this process runs the suite on its own variant
        result = python(variant, "-m", "pytest", "-q", "-p", "no:cacheprovider", *SUITE)
        assert result.returncode == 0, result.stdout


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
