"""What XLA makes of a solve for an H100. These are counts in the compiled code, and not timings."""

import ast
import os

import pytest

from tests.support import ROOT, finished, python

COMPILER = os.environ.get("CUDA_COMPILER")
pytestmark = [
    pytest.mark.thorough,
    pytest.mark.skipif(not COMPILER, reason="`make test-gpu` installs JAX's CUDA compiler"),
]


# Each method that a default run may need is one kernel, and reverse mode adds one for each.
@pytest.mark.parametrize(("name", "most"), [("robertson", 2), ("lorenz-gradient", 4)])
def test_a_whole_solve_is_a_kernel_with_no_loop_on_the_host(name, most):
    program = f"from benchmarks.races import gpu; print(tuple(gpu.counted({name!r})))"
    path = os.pathsep.join([str(ROOT), COMPILER])
    code, out, err = finished(python("-c", program, JAX_PLATFORMS="cpu", PYTHONPATH=path))
    assert code == 0, err
    kernels, _, host_loops, *_ = ast.literal_eval(out)
    assert (kernels, host_loops) == (most, 0)
