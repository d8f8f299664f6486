"""What a step would cost on an H100. These are counts in the compiled code, and not timings."""

import os

import pytest

from tests.support import ROOT, finished, python

COMPILER = os.environ.get("CUDA_COMPILER")
pytestmark = [
    pytest.mark.thorough,
    pytest.mark.skipif(not COMPILER, reason="`make test-gpu` installs JAX's CUDA compiler"),
]
# Launches, host round trips, and bytes a member.
LIMITS = {"lorenz63": (2, 0.1, 32), "default-noise": (2, 0.1, 48), "robertson": (8, 1, 250)}
# One copy of this table of saves would be 12,800 bytes.
LIMITS["hires-paths-atol"] = (25, 1, 5500)


@pytest.mark.parametrize("name", LIMITS)
def test_a_step_stays_within_its_counts(name):
    program = f"from benchmarks.races import gpu; print(*gpu.step_cost(gpu.CASES[{name!r}])[0][:3])"
    path = os.pathsep.join([str(ROOT), COMPILER])
    code, out, err = finished(python("-c", program, JAX_PLATFORMS="cpu", PYTHONPATH=path))
    assert code == 0, err
    counts = list(map(float, out.split()))
    assert counts[2] > 0 and all(x <= most for x, most in zip(counts, LIMITS[name], strict=True))
