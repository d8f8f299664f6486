"""The GPU's kernel with no GPU: its own code run thread by thread on the CPU, and its PTX."""

import ctypes
import re
import shutil
import subprocess

import jax
import numpy as np
import pytest

import probint_jax as pj
from probint_jax.backend.cache.programs import Packed
from probint_jax.backend.kernel import GpuKernel, Member, cuda, native
from probint_jax.engine.member.job import Batch
from probint_jax.engine.member.loop_inputs import LoopInputs
from probint_jax.engine.tiles import solved
from probint_jax.simulate.prepare import prepare
from probint_jax.simulate.steps import Steps

MEMBERS, BLOCKS = 2 * cuda.THREADS + 5, 2


def solve_of(method, dt):
    """One member's whole solve, as a function of its number and its rate."""
    problem = pj.problems.lorenz96(y0=8 + np.sin(np.arange(40 if dt else 5)), span=(0, 0.5))
    problem = pj.Problem(problem.field, problem.y0, problem.span, pj.PerMember(np.ones(1)))
    job, _ = prepare(problem, method, pj.LocalError(), Steps(dt), key=0, save_at=np.arange(11) / 21)
    route = Packed.of(LoopInputs.of(job, False, False, False)).tree

    def solve(number, rate):
        return solved(route, Batch(number, np.True_, (rate,)))[0]

    inputs = np.arange(MEMBERS, dtype=np.uint32), np.linspace(4, 9, MEMBERS)
    jaxpr = jax.make_jaxpr(solve)(inputs[0][0], inputs[1][0])
    return solve, inputs, Member(jaxpr, (True, True), len(problem.y0))


@pytest.mark.parametrize(("method", "dt"), [(pj.Rosenbrock(), None), (pj.RK4(), 0.05)])
def test_the_threads_give_what_plain_jax_gives(method, dt):
    solve, inputs, member = solve_of(method, dt)
    text, constants, of_warp = cuda.assembly(member, MEMBERS)
    # The thread's place in the launch comes from arguments, in place of special registers.
    text = re.sub(r"declare .*nvvm.*", "", text)
    text = re.sub(r"call i32 @llvm.nvvm.read.ptx.sreg.(\w+).x\(\)", r"add i32 %\1, 0", text)
    text = text.replace(
        "ptx_kernel void @kernel(", "void @kernel(i32 %tid, i32 %ctaid, i32 %nctaid, "
    )
    library = native.Library(native.compiled(text), "kernel")
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_int32] * 3, *[ctypes.c_void_p] * 5)(
        library.address("kernel")
    )
    right = jax.jit(jax.vmap(solve))(*inputs)
    found, used = np.full(right.shape, np.nan), BLOCKS * cuda.THREADS // cuda.WARP * of_warp
    scratch = np.full(used + 4096, 7, np.uint8)
    for block, thread in np.ndindex(BLOCKS, cuda.THREADS):
        kernel(
            thread, block, BLOCKS, *(x.ctypes.data for x in (constants, *inputs, found, scratch))
        )
    # The last bit of a float32 normal may differ, and so that of each step's noise.
    np.testing.assert_allclose(found, right, rtol=0, atol=2e-7)
    assert (scratch[used:] == 7).all() and (of_warp > 0 or not dt)


@pytest.mark.skipif(not shutil.which("ptxas"), reason="it needs NVIDIA's assembler")
def test_nvidia_s_assembler_takes_it(tmp_path):
    (tmp_path / "k.ptx").write_text(GpuKernel.of(solve_of(pj.Tsit5(), None)[2], MEMBERS).code)
    subprocess.run(["ptxas", "-arch=sm_90", "k.ptx"], cwd=tmp_path, check=True)


def test_a_device_that_cannot_run_a_kernel_is_not_trusted():
    assert not cuda.passes_check(jax.devices("cpu")[0])
