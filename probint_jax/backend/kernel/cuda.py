"""A kernel for an NVIDIA GPU, with a thread for each member.

XLA's call for PTX is not a documented interface. So a process checks a small kernel against plain
JAX before it trusts any.
"""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import native
from .ir import INT, LONG, POINTER, Module, UnsupportedError, Value, failing_closed
from .members import Body, Member
from .memory import Scratch, advanced
from .scalars import Arithmetic, definitions_of

THREADS, WARP = 64, 32
# A wider state has enough work in each operation for XLA's own kernels.
MAX_WIDTH = 64
# The bytes of scratch memory for all threads. Past that, each thread takes several members.
MAX_SCRATCH = 2**31
# The driver compiles this for any later GPU too.
OLDEST_GPU = "sm_70"


class GpuKernel(NamedTuple):
    """PTX for a number of members, with the bytes of scratch memory that each warp needs."""

    code: str
    constants: np.ndarray
    scratch: int

    @classmethod
    def of(cls, member: Member, members: int) -> "GpuKernel":
        with failing_closed():
            text, constants, scratch = assembly(member, members)
            return cls(native.compiled(text, OLDEST_GPU).decode(), constants, scratch)


def assembly(member: Member, members: int) -> tuple[str, np.ndarray, int]:
    """The function `kernel` in LLVM's language, and the other fields of its `GpuKernel`."""
    count = 2 + len(member.inputs) + len(member.outputs)
    if member.width > MAX_WIDTH or count > 500:
        raise UnsupportedError("a wide state, or very many arrays, on a GPU")
    code = Arithmetic(Module(1, is_for_cpu=False))
    *buffers, memory = (code.argument(f"buffer{i}", POINTER) for i in range(count))
    thread, block, blocks = (
        code.convert(code.call(f"llvm.nvvm.read.ptx.sreg.{x}.x", INT), LONG)
        for x in ("tid", "ctaid", "nctaid")
    )
    first = block * THREADS + thread
    # A warp's threads interleave their numbers, so that its loads and stores coalesce.
    own = code.impure(f"mul i64 {(first >> 5).name}, WARP_BYTES", LONG) + (first & (WARP - 1)) * 8
    scratch = Scratch(code, advanced(code, memory, own), 8 * WARP)
    body = Body(code, member, buffers, scratch)

    def one(carry: list[Value]) -> list[Value]:
        body.group(carry[0], np.int64(members))
        return [carry[0] + blocks * THREADS]

    code.loop([first], [False], lambda carry: carry[0] < members, one)
    code.write("ret void")
    listed = ", ".join(f"ptr {x.name}" for x in (*buffers, memory))
    text = code.finished(f"ptx_kernel void @kernel({listed}) nounwind")
    text = f"{definitions_of(code.module)}\n{text.replace('WARP_BYTES', str(scratch.size))}"
    return text, body.constants.joined(), scratch.size


def called(
    kernel: GpuKernel,
    arrays: Sequence[Array],
    results: Sequence[jax.ShapeDtypeStruct],
    members: int,
) -> Sequence[Array]:
    of_block = max(kernel.scratch * THREADS // WARP, 4)
    blocks = max(min(-(-members // THREADS), MAX_SCRATCH // of_block), 1)
    scratch = jax.ShapeDtypeStruct((blocks, of_block // 4), np.uint32)
    launch = {"grid_x": blocks, "block_x": THREADS, "shared_mem_bytes": 0}
    launch |= dict.fromkeys(["grid_y", "grid_z", "block_y", "block_z"], 1)
    return jax.ffi.ffi_call("__gpu$xla.gpu.ptx", [*results, scratch])(
        kernel.constants,
        *arrays,
        name="kernel",
        kernel_type="ptx",
        kernel_data=kernel.code,
        **{name: np.int32(x) for name, x in launch.items()},
    )[:-1]


@functools.cache
def is_trusted() -> bool:
    """Whether a kernel gives plain JAX's results here. With no GPU, a program is only compiled."""
    gpus = [x for x in jax.local_devices() if x.platform == "gpu"]
    with ThreadPoolExecutor(1) as pool:  # Another thread is outside the caller's trace.
        return not gpus or pool.submit(passes_check, gpus[0]).result()


def passes_check(device: jax.Device) -> bool:
    """Runs a kernel with a loop, scratch memory, constants and a last block that is not full."""

    def member(rate: Array, count: Array, shared: Array) -> tuple[Array, Array]:
        def fill(i: Array, table: Array) -> Array:
            return table.at[i].set(
                jnp.exp(-rate * shared[i]) + jnp.asarray(np.arange(40, dtype="f4"))[i]
            )

        table = lax.fori_loop(0, count, fill, jnp.zeros(40, np.float32))
        return table[::-1], table.sum()

    members = 3 * THREADS + 5
    rates, counts = np.linspace(0, 1, members, dtype="f4"), np.arange(members, dtype="i4") % 41
    arrays = jax.device_put((rates, counts, np.linspace(-1, 2, 40, dtype="f4")), device)
    try:
        right = jax.jit(jax.vmap(member, (0, 0, None)))(*arrays)
        jaxpr = jax.make_jaxpr(member)(rates[0], counts[0], arrays[2])
        kernel = GpuKernel.of(Member(jaxpr, (True, True, False), 1), members)
        results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in right]
        found = jax.jit(lambda *x: called(kernel, x, results, members))(*arrays)
        return all(np.allclose(a, b, rtol=1e-5) for a, b in zip(found, right, strict=True))
    except Exception:
        return False
