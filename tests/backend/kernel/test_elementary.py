"""The kernel's own functions, against the C library's in extended precision."""

import jax
import numpy as np
import pytest
from jax import lax

from probint_jax.backend.kernel import native
from tests.support import in_kernel

pytestmark = [
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
    pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="no extended precision"),
]
DTYPES = np.float32, np.float64


@pytest.fixture(autouse=True)
def with_subnormals(monkeypatch):
    """A GPU keeps them, and so does a CPU kernel that is entered past its change of mode."""
    address = native.Library.address
    monkeypatch.setattr(native.Library, "address", lambda self, _: address(self, "kernel"))


def edges(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.smallest_subnormal, info.tiny, info.eps, 0.5, 1, 2, 3, 1.5, info.max, np.inf]
    sizes += [np.log(info.max), -np.log(info.tiny), -np.log(info.smallest_subnormal), np.nan]
    sizes = np.array(sizes, dtype)
    sizes = np.concatenate([sizes, np.nextafter(sizes, dtype(0)), np.nextafter(sizes, info.max)])
    return np.concatenate([sizes, -sizes])


def arguments(dtype, count=100_000):
    rng = np.random.default_rng(0)
    anywhere = np.frombuffer(rng.bytes(count * np.dtype(dtype).itemsize), dtype)
    usual = rng.normal(size=(5, count)) * np.array([[1e-3], [0.5], [3], [40], [300]])
    # Near a multiple of π/2 the reduction cancels. The last is the worst of all for float64.
    near = [*(np.pi / 2 * np.round(1.01 ** np.arange(3000))), 6381956970095103 * 2.0**797]
    return np.concatenate([edges(dtype), anywhere, *usual, 1 + usual[0], near]).astype(dtype)


def assert_within(ulps, found, exact):
    right = exact.astype(found.dtype)
    is_plain = np.isfinite(right) & np.isfinite(found)
    np.testing.assert_array_equal(found[~is_plain], right[~is_plain])
    np.testing.assert_array_equal(np.signbit(found)[is_plain], np.signbit(right)[is_plain])
    spacing = np.spacing(np.minimum(abs(right), np.nextafter(np.finfo(found.dtype).max, 0)))
    assert (abs(found - exact) / spacing)[is_plain].max() <= ulps


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "name", ["exp", "exp2", "expm1", "log", "log2", "log1p", "tanh", "sin", "cos"]
)
def test_a_function_is_within_two_ulps(name, dtype):
    if not hasattr(lax, name):
        pytest.skip("this JAX has no such operation")
    x = arguments(dtype)
    assert_within(2, in_kernel(getattr(lax, name), x), getattr(np, name)(x.astype(np.longdouble)))


def pairs(dtype):
    grid = np.meshgrid(edges(dtype), edges(dtype))
    x, rng = arguments(dtype), np.random.default_rng(1)
    # Exponents that take the result all over its range, and some at random.
    reach = rng.uniform(-1.1, 1.1, len(x)) * np.log(np.finfo(dtype).max) / np.log(abs(x))
    ys = [reach, np.round(reach), rng.permutation(x)]
    return np.concatenate([grid[0].ravel(), x, x, x]), np.concatenate(
        [grid[1].ravel(), *ys], dtype=dtype
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("ours", "exact", "ulps"), [(lax.pow, np.power, 2), (lax.rem, np.fmod, 0)])
def test_powers_and_remainders(ours, exact, ulps, dtype):
    x, y = pairs(dtype)
    assert_within(ulps, in_kernel(ours, x, y), exact(*np.array([x, y], np.longdouble)))


@pytest.mark.parametrize("power", [-1.5, -0.5, 0.5, 1.5, 3.0, -2.0])
def test_a_known_power(power):
    x = arguments(np.float64)
    x = x[~((abs(x) > 1e150) & (abs(x) < np.inf)) & ~((abs(x) < 1e-150) & (x != 0))]
    exact = np.power(x.astype(np.longdouble), np.full(len(x), power))
    assert_within(2.5, in_kernel(lambda x: lax.pow(x, power), x), exact)


@pytest.mark.parametrize("lanes", [1, 4])
def test_exact_operations_agree_with_xla_in_every_sign_and_at_every_edge(lanes):
    def results(x, y, i, j):
        floats = [f(x, y) for f in (lax.max, lax.min, lax.div, lax.lt, lax.ne)]
        floats += [f(x) for f in (lax.sign, lax.round, lax.floor, lax.neg, lax.is_finite)]
        floats += [
            lax.max(x, 0.0),
            lax.min(x, 1.0),
            lax.clamp(-1.0, x, y),
            x.astype("i4"),
            x.astype("u1"),
        ]
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        return [
            *floats,
            *(f(i, j) for f in (lax.div, lax.rem, lax.max, *shifts)),
            abs(i),
            i.astype("u8"),
        ]

    reals = np.array([0.0, -0.0, 0.5, -2.5, 1, 3e9, -3e9, np.inf, -np.inf, np.nan])
    wholes = np.array([0, 1, -1, 7, -7, 31, 32, 33, 2**31 - 1, -(2**31)], np.int32)
    inputs = [x.ravel() for values in (reals, wholes) for x in np.meshgrid(values, values)]
    found = in_kernel(results, *inputs, lanes=lanes)
    for ours, right in zip(found, jax.jit(jax.vmap(results))(*inputs), strict=True):
        np.testing.assert_array_equal(ours, right)
        np.testing.assert_array_equal(
            np.signbit(ours) & (ours == 0), np.signbit(right) & (ours == 0)
        )
