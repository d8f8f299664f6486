"""Kernels inside XLA's programs: shared among threads, dropped and loaded again."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from probint_jax.backend import compiled, heartbeat
from probint_jax.backend.kernel import cpu, handler, signals


def program(factor, members=3):
    def member(x):
        return lax.fori_loop(0, 500, lambda _, y: jnp.cos(y) * 0 + y + factor, x)

    lowered = jax.jit(jax.vmap(lambda x: compiled(member, x, width=1))).lower(np.ones(members))
    assert handler.TARGET in lowered.as_text()
    return lowered.compile()


def test_a_program_outlives_its_kernel_s_place_in_memory(monkeypatch):
    monkeypatch.setattr(handler, "_turns", itertools.cycle([0, 1]))
    programs = [program(float(k)) for k in range(1, 6)]

    def run(k):
        return np.asarray(programs[k % 5](np.ones(3)))[0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(60))) == [1 + 500 * (k % 5 + 1) for k in range(60)]


def test_threads_share_many_members_and_miss_none():
    x = np.arange(10_007.0)
    np.testing.assert_array_equal(program(1.0, len(x))(x), x + 500)


@pytest.mark.parametrize("is_kernel", [True, False])
def test_the_host_can_stop_an_endless_loop(is_kernel):
    def endless(cell):
        return lax.while_loop(lambda x: heartbeat(x >= 0, cell, 0.25 + 0 * x), lambda x: x + 1, 0.0)

    run = jax.jit(lambda cell: compiled(endless, cell, width=1) if is_kernel else endless(cell))
    with signals.reserved_cell() as cell, ThreadPoolExecutor(1) as pool:
        future = pool.submit(lambda: run(np.int32(cell)).block_until_ready())
        try:
            while signals.CELLS[cell, signals.SHARE] != 0.25:
                assert not future.done()
        finally:
            signals.CELLS[cell, signals.STOP] = 1
        with pytest.raises(jax.errors.JaxRuntimeError, match="stopped"):
            future.result()


def test_a_fault_of_the_compiler_is_told_and_leaves_the_result_right(monkeypatch):
    monkeypatch.setattr(cpu, "assembly", lambda *_: ("no valid code",))
    with pytest.warns(RuntimeWarning, match="report"):
        assert jax.jit(lambda x: compiled(jnp.square, x, width=1))(3.0) == 9
