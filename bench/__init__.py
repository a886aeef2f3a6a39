"""Benchmarks: epicore against its peers, its growth, and a guard against slowdowns."""

import os

# Every contender gets one thread. The libraries read these once, as they load.
for _pool in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{_pool}_NUM_THREADS"] = "1"
os.environ.update(VECLIB_MAXIMUM_THREADS="1", PJRT_NPROC="1", JAX_PLATFORMS="cpu")
