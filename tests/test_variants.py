import os
import subprocess
import sys
from pathlib import Path

import pytest

import epicore as ec
from epicore._kernels import available

SUITE = [str(Path(__file__).with_name(f"test_{name}.py")) for name in ("every_model", "reference")]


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
