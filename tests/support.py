"""Fields and shortcuts that several test files share."""

import contextlib
import math
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from probint_jax.backend.kernel import CpuKernel, Member, cpu

ROOT = Path(__file__).parent.parent


def approx(expected, **tolerances):
    """`pytest.approx` for JAX arrays too, and without its floor of 1e-12 unless a zero is expected.

    With that floor, any number below it would pass for any other.
    """
    if "abs" not in tolerances and np.all(np.asarray(expected) != 0):
        tolerances = {"rel": 1e-6, "abs": 0} | tolerances
    return pytest.approx(np.asarray(expected)[()], **tolerances)


def cases(values, quick):
    """`values` as test cases. Those that are not `quick` are left to `make test-thorough`."""
    return [pytest.param(x, marks=() if x in quick else pytest.mark.thorough) for x in values]


def shared_file(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the reference data {name} are not beside the checkout")
    return path


@contextlib.contextmanager
def compilations(event="backend_compile_duration"):
    """The names of the programs that are compiled meanwhile, or that go through another `event`."""
    names = []

    def note(kind, seconds, fun_name=None, **_):
        if kind.endswith(event):
            names.append(fun_name)

    def assembly(*arguments, original=cpu.assembly):
        names.append("kernel")
        return original(*arguments)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        with mock.patch.object(cpu, "assembly", assembly):
            yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def in_kernel(function, *arrays, lanes=4, width=1):
    """`function` of each row of the `arrays`, in a kernel with no way out to plain JAX."""
    arrays = [np.ascontiguousarray(x) for x in arrays]
    jaxpr, kinds = jax.make_jaxpr(function, return_shape=True)(*(x[0] for x in arrays))
    results = jax.tree.map(lambda x: np.empty((len(arrays[0]), *x.shape), x.dtype), kinds)
    kernel = CpuKernel.of(Member(jaxpr, (True,) * len(arrays), width), lanes)
    kernel([*arrays, *jax.tree.leaves(results)], len(arrays[0]))
    return results


class Coin(pj.Noise):
    centred, bounded, R = True, True, math.inf

    def sample(self, normal):
        return jnp.sign(normal)


def decay(t, y, rate):
    return -y if rate is None else -rate * y


def still(t, y, args):
    return jnp.zeros_like(y)


def square(t, y, rate):
    return rate * y**2


def path(field, y0, span, args=None, *, method=pj.RK4(), events=None, **options):
    """The deterministic solution's one member."""
    problem = pj.Problem(field, y0, span, args, **(events or {}))
    return pj.solve(problem, method=method, noise=None, **options).ys[0]


def central_difference(function, x, step=1e-6):
    x = np.asarray(x, float)
    slopes = [
        (function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))
    ]
    return np.stack(slopes, axis=-1)


def python(*arguments, **environment):
    """Start a fresh interpreter, with JAX's default settings and the checkout on its path."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finished(process, timeout=300):
    """The exit code and both outputs. A process that overruns is ended."""
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    return process.returncode, out, err
