"""Every rule for intervals encloses its operation, and so do the bounds along a path.

`PROBINT_TRIALS` sets the number of random boxes for each operation.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from probint_jax.backend.jaxprs.staging import equations_in
from probint_jax.methods.dense_output import DenseOutput
from probint_jax.noise.local_error import _DoubledPath
from probint_jax.switching.enclosure import Enclosure
from probint_jax.switching.inlining import FOR_SLOPES, inlined
from probint_jax.switching.intervals import RULES, Interval, enclosed, point

TRIALS, SAMPLES = int(os.environ.get("PROBINT_TRIALS", "300")), 24
FIXED = np.array([-2.0, 0.5, 3.0, -0.25])
UNARY = (
    "abs acos acosh asin asinh atan atanh cbrt cos cosh erf erf_inv erfc exp exp2 expm1 is_finite "
    "digamma lgamma log log1p logistic neg rsqrt sin sinh sqrt square tan tanh"
)
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow sub"
OPERATIONS = {
    **{name: lambda a, b, name=name: getattr(lax, name)(a) for name in UNARY.split()},
    **{name: getattr(lax, name) for name in BINARY.split()},
    **{f"{x} left": lambda a, b, x=x: getattr(lax, x)(FIXED, a) for x in BINARY.split()},
    **{f"{x} right": lambda a, b, x=x: getattr(lax, x)(a, FIXED) for x in BINARY.split()},
    **{f"{x} itself": lambda a, b, x=x: getattr(lax, x)(a, a) for x in BINARY.split()},
    **{f"power {n}": lambda a, b, n=n: lax.integer_pow(a, n) for n in (-3, -2, 0, 2, 3)},
    "logic": lambda a, b: ((a > 0) & (b < 1)) | ~(a < b),
    "all and any": lambda a, b: jnp.stack([(a > b).all(), (a > b).any()]),
    "select": lambda a, b: jnp.where(a > 0.3, b, -a),
    "convert": lambda a, b: (a > b).astype(float) + a.astype(np.float32),
    "extremes": lambda a, b: jnp.stack([a.max(), b.min(), a.sum(), (a > b).max() * 1.0]),
    "cumsum": lambda a, b: lax.cumsum(a, reverse=True),
    "running": lambda a, b: jnp.stack([lax.cummax(a), lax.cummin(b), jnp.cumprod(a), jnp.sort(b)]),
    "prod": lambda a, b: jnp.stack([a.prod(), b[:3].prod()]),
    "library": lambda a, b: jnp.stack([jnp.log2(a), special.ndtr(b), jnp.hypot(a, b)]),
    "polynomial": lambda a, b: jnp.polyval(FIXED, a) + jax.nn.softplus(b),
    "convolution": lambda a, b: jnp.convolve(a, FIXED[:2]),
    "scan": lambda a, b: lax.scan(lambda total, x: (total * b[0] + x, total), 1.0, a)[1],
    "while": lambda a, b: lax.fori_loop(0, jnp.asarray(3) + 0, lambda i, x: x + a * i, b),
    "products": lambda a, b: jnp.stack([a @ b, a @ FIXED, FIXED @ b]),
    "add_any": lambda a, b: jax.grad(lambda x: (x * x * b).sum())(a),
    "moves": lambda a, b: jnp.pad(jnp.concatenate([a[::-1], b[1:3]]), 1).reshape(2, 4).T,
    "stacks": lambda a, b: jnp.stack([*jnp.unstack(a), *jnp.split(b, 2)[1]]).copy(),
    "tile": lambda a, b: jnp.tile(a, 2) + jnp.broadcast_to(b[:1].squeeze(), (8,)),
    "gather": lambda a, b: a[np.array([3, 0, 0])],
    "scatter": lambda a, b: a.at[np.array([2, 0])].set(b[:2]).at[np.array([1, 1])].add(b[2:]),
    "windows": lambda a, b: lax.dynamic_update_slice(a, lax.dynamic_slice(b, [1], [2]), [2]),
}


def boxes(rng, count):
    """Narrow and wide, near and far, and with ends on whole numbers."""
    centres = rng.normal(size=(count, 4)) * 10 ** rng.uniform(-1, 1.5, (count, 1))
    ends = np.sort(
        centres + rng.normal(size=(2, count, 4)) * 10 ** rng.uniform(-4, 1, (count, 1)), 0
    )
    low, high = np.where(rng.random((count, 1)) < 0.2, np.round(ends), ends)
    shares = np.clip(rng.uniform(-0.2, 1.2, (SAMPLES, count, 4)), 0, 1)
    return (low, high), np.clip(low + shares * (high - low), low, high)


def assert_inside(values, low, high):
    values, low, high = (np.asarray(x, float) for x in (values, low, high))
    slack = 1e-9 * np.nan_to_num(np.maximum(abs(values), np.minimum(high - low, 1e3)), posinf=0)
    is_outside = np.isfinite(values) & ((values < low - slack) | (values > high + slack))
    assert not is_outside.any()


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("name", OPERATIONS)
def test_a_rule_encloses_its_operation(name):
    operation, rng = OPERATIONS[name], np.random.default_rng(0)
    (first, a), (second, b) = boxes(rng, TRIALS), boxes(rng, TRIALS)
    jaxpr, constants = inlined(FOR_SLOPES, operation, FIXED, FIXED)

    def bounds(first, second):
        (found,) = enclosed(jaxpr, [*map(point, constants), Interval(*first), Interval(*second)])
        assert not found.is_crude
        return found.low, found.high

    low, high = jax.jit(jax.vmap(bounds))(first, second)
    assert_inside(jax.jit(jax.vmap(jax.vmap(operation)))(a, b), low, high)
    assert np.isfinite(np.asarray(high, float) - low).mean() > 0.1


def test_every_rule_is_tried():
    jaxprs = (jax.make_jaxpr(x)(FIXED, FIXED).jaxpr for x in OPERATIONS.values())
    tried = {x.primitive.name for jaxpr in jaxprs for x in equations_in(jaxpr)}
    # Older versions of JAX write these in other operations.
    assert set(RULES.primitives) - tried <= {"log2", "stack", "unstack", "tile"}


@pytest.mark.parametrize(
    "function", [lambda x: special.i0e(x) + 1, lambda x: x.at[1].apply(jnp.negative)]
)
def test_an_operation_without_a_rule_claims_nothing(function):
    jaxpr, constants = inlined(FOR_SLOPES, function, FIXED)
    (found,) = enclosed(jaxpr, [*map(point, constants), Interval(FIXED, FIXED + 1)])
    assert found.is_crude
    assert (found.low == -np.inf).all() and (found.high == np.inf).all()


@pytest.mark.filterwarnings("ignore:invalid value")
def test_values_and_slopes_are_enclosed_along_a_path():
    def function(t, y):
        curved = jnp.sin(3 * t) * y[0] - jnp.maximum(y[1], t) / (2 + y[0] ** 2)
        return [jnp.stack([curved, abs(y).max()]), y[:1] - 2 * y[1:] + t]

    def bounds_and_points(terms, window, shares):
        def along(share):
            return 1 + 2 * share, jnp.polyval(terms[::-1], share[None])

        found = Enclosure(function, jnp.array(1.0), jnp.array(2.0), [list(terms)]).between(*window)
        inside = window[0] + shares * (window[1] - window[0])
        return found[:2], jax.vmap(lambda x: jax.jvp(along, (x,), (1.0,)))(inside)

    rng = np.random.default_rng(1)
    inputs = rng.normal(size=(TRIALS, 6, 2)), np.sort(rng.random((TRIALS, 2)))
    shares = np.tile(np.linspace(0, 1, SAMPLES), (TRIALS, 1))
    found, points = jax.jit(jax.vmap(bounds_and_points))(*inputs, shares)

    # JAX's slope of a maximum tests for equality, which fails if the path is computed twice.
    def sampled(point, direction):
        return jax.jvp(lambda t, y: jnp.concatenate(function(t, y)), point, direction)

    for bounds, samples in zip(found, jax.jit(jax.vmap(jax.vmap(sampled)))(*points), strict=True):
        assert_inside(samples.swapaxes(0, 1), bounds.low, bounds.high)
        assert np.isfinite(bounds.high - bounds.low).all()


def test_a_path_is_its_polynomials_and_stays_within_its_bulge():
    start, pull, *rest = np.random.default_rng(2).normal(size=(23, TRIALS))
    higher = np.reshape(rest[3:], (6, 3, TRIALS))
    for path in DenseOutput(start, pull, rest[:6]), _DoubledPath(start, rest[:3], higher, pull):
        parts, rise = path.polynomials(), path.at(jnp.array(1.0)) - start
        for share in np.linspace(0.01, 0.99, SAMPLES):
            value = path.at(jnp.array(share))
            terms = np.array(parts[int(share * len(parts))])
            np.testing.assert_allclose(np.polyval(terms[::-1], share), value, atol=1e-9)
            assert (abs(value - start - share * rise) <= path.bulge()).all()
