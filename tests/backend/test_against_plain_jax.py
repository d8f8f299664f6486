"""Random fields give in a kernel what plain JAX gives: values, NaNs, infinities and derivatives.

`PROBINT_PROGRAMS` sets the number of random programs, as FIRST:LAST.
"""

import os
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import probint_jax as pj
from probint_jax.algebra.sparsity import pattern_of
from probint_jax.backend.kernel import UnsupportedError
from tests.support import cases, in_kernel, shared_file

SEEDS = range(*map(int, os.environ.get("PROBINT_PROGRAMS", "0:24").split(":")))
MEMBERS = 9


@jax.custom_jvp
def damped(x):
    return jnp.tanh(x)


damped.defjvps(lambda tangent, value, _: 0.5 * tangent * (1 - value**2))


def operations(rng, n):
    """Functions of two vectors and a member's own integer, with constants that are drawn afresh."""
    mask = rng.choice([0.0, 0.0, 1.0, -1.0, 2.5], n)
    matrix = rng.normal(size=(n, n)) * (rng.random((n, n)) < 1.5 / n)
    index, few = rng.integers(-n - 2, n + 2, n), rng.permutation(n)[:3]
    i, shift = int(rng.integers(n)), int(rng.integers(-n, n))
    power = float(rng.choice([-2, -1.5, -0.5, 0, 0.5, 1, 1.5, 2, 3, 0.3]))
    unary = (jnp.sin, jnp.exp, jnp.log, jnp.sqrt, jnp.abs, jnp.sign, jnp.cbrt, jnp.tan, special.erf)
    unary = (*unary, jnp.log1p, jnp.expm1, jnp.arcsin, jax.nn.relu, jax.nn.softplus, damped)
    binary = (jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.fmin, jnp.hypot)
    one, two = (x[rng.integers(len(x))] for x in (unary, binary))
    mode, edge = rng.choice(["clip", "fill"]), rng.choice(["edge", "wrap", "reflect", "constant"])
    update = rng.choice(["add", "multiply", "min", "max", "subtract"])
    return [
        lambda a, b, k: one(a),
        lambda a, b, k: one(a[i]) + b,
        lambda a, b, k: two(a, b),
        lambda a, b, k: two(mask, a),
        lambda a, b, k: two(a, mask),
        lambda a, b, k: a**power,
        lambda a, b, k: jnp.arctan2(0.0 - abs(a), 0.0 - abs(b) - 1),
        lambda a, b, k: jnp.nan_to_num(a, nan=0.7, posinf=2.0, neginf=-3.0),
        lambda a, b, k: jnp.where(a > mask + 0.123, b, -a),
        lambda a, b, k: jnp.clip(a, mask, 1.0),
        lambda a, b, k: lax.clamp(mask, a, b),
        lambda a, b, k: jnp.floor(jnp.tanh(a) * 2.71 + 0.4) + b % 1.2345,
        lambda a, b, k: matrix @ a,
        lambda a, b, k: a @ matrix + a @ b,
        lambda a, b, k: jnp.einsum("ij,kj->ik", *[a.reshape(2, -1)] * 2).trace() * b,
        lambda a, b, k: a - a.max() + b.reshape(2, -1).min(1).sum(),
        lambda a, b, k: a * b[:3].prod() + (a > 0).sum(),
        lambda a, b, k: lax.cumsum(a, reverse=bool(i % 2)),
        lambda a, b, k: jnp.roll(a, shift) - jnp.roll(b.reshape(2, -1), 1, 1).T.ravel(),
        lambda a, b, k: jnp.diff(jnp.pad(a, 1, edge), 2),
        lambda a, b, k: lax.pad(a[: n // 2], b[0], [(0, 1, 1)]),
        lambda a, b, k: jnp.concatenate([a[i:], b[:i][::-1]]),
        lambda a, b, k: jnp.tile(a[:2], n // 2) * jnp.repeat(b[:3], n // 3),
        lambda a, b, k: a.at[index].get(mode=mode, fill_value=2.0),
        lambda a, b, k: getattr(a.at[few], update)(b[:3], unique_indices=True),
        lambda a, b, k: a.at[index].add(b, mode="drop"),
        lambda a, b, k: a.at[few].set(b[:3]).at[k].set(0.5),
        lambda a, b, k: a + lax.stop_gradient(b).at[i:].max(a[0] > 0),
        lambda a, b, k: a[k] * b + a[:3][k],
        lambda a, b, k: lax.dynamic_update_slice(a, lax.dynamic_slice(b, [k], [2]), [k - 1]),
        lambda a, b, k: jnp.sort(a) + b[jnp.argsort(jnp.round(a))] + b[jnp.argmax(a)],
        lambda a, b, k: a.reshape(2, -1).at[:, k].add(b[:2], mode=mode).ravel(),
        lambda a, b, k: jnp.take_along_axis(
            a.reshape(2, -1), (b > k).astype(int).reshape(2, -1), 1
        ).ravel(),
        lambda a, b, k: (
            a * (k // (i - 2) + lax.rem(k, k - 1) + (k << 11 * k) % 5 + (b * 1e9).astype("i4") % 3)
        ),
        lambda a, b, k: abs(jnp.exp(jnp.tanh(a) * 1j) / (jnp.cos(b) + 2j) ** 2),
        lambda a, b, k: jnp.outer(a, b[:3]).T[k] + jax.nn.logsumexp(b),
        lambda a, b, k: jnp.diagonal(jnp.outer(a, jax.device_put(b))),
        lambda a, b, k: jnp.polyval(b[:3], a),
        lambda a, b, k: abs(a) ** jnp.tanh(b) + jax.nn.sigmoid(b),
        lambda a, b, k: lax.fori_loop(0, k, lambda j, x: (x[1], jnp.roll(x[0], 1) + j), (a, b))[0],
        lambda a, b, k: jnp.interp(a, np.linspace(-2.01, 2, n), b),
        lambda a, b, k: ((jnp.tanh(a) + 2j) * jnp.conj(jnp.cos(b) - 1j)).imag,
        lambda a, b, k: jax.checkpoint(two)(a, b),
        lambda a, b, k: lax.cond(a[i] > 0.123, one, jnp.negative, b),
        lambda a, b, k: lax.switch(k, [jnp.cos, one, jnp.flip], a),
        lambda a, b, k: lax.scan(lambda c, x: (two(c, x) / 2, c), b[i], a, reverse=bool(i % 2))[1],
        lambda a, b, k: lax.fori_loop(0, 3, lambda j, x: x.at[j].add(b[j + 1] * x[j - 1]), a),
        lambda a, b, k: lax.fori_loop(0, k, lambda j, x: x / 2 + b, a),
        lambda a, b, k: lax.while_loop(lambda x: (x[i] > 0.3) & (x[i] < 99), lambda x: x / 2, a),
    ]


def random_field(seed):
    rng = np.random.default_rng(seed)
    size, steps = int(rng.choice([6, 6, 12, 48, 48])), []
    for count in range(2, rng.integers(5, 10)):
        choices = operations(rng, size)
        steps.append((choices[rng.integers(len(choices))], count - 1, int(rng.integers(count))))

    def field(y, k):
        values = [y, jnp.cos(y[::-1] + k)]
        for operation, *inputs in steps:
            values.append(operation(*(values[x] for x in inputs), k))
        return values[-1]

    return field, rng.normal(size=(size, MEMBERS)), rng.integers(-1, 7, MEMBERS)


def assert_same(found, right, where=True):
    found, right = (np.where(where, x, 0) for x in (found, right))
    scale = abs(np.nan_to_num(right, posinf=0, neginf=0)).max(axis=0, keepdims=True)
    np.testing.assert_allclose(found / (1 + scale), right / (1 + scale), rtol=1e-7, atol=1e-9)


@pytest.fixture(autouse=True)
def broadcasting(strict_jax):
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", cases(SEEDS, quick=range(6)))
def test_a_random_field(seed):
    field, ys, ks = random_field(seed)
    lanes = (1, 4, 8)[seed % 3]

    def compared(function, ys):
        plain = jax.jit(function)
        right = np.stack([plain(y, k) for y, k in zip(ys.T, ks, strict=True)], -1)
        return in_kernel(function, ys.T, ks, lanes=lanes, width=len(ys)).T, right

    def slope(y, k):
        return jax.jvp(lambda y: field(y, k), (y,), (jnp.cos(y),))[1]

    def gradient(y, k):
        return jax.vjp(lambda y: field(y, k), y)[1](jnp.cos(y))[0]

    special = ys.copy()
    special[1, :4] = 0.0, np.inf, -np.inf, np.nan
    assert_same(*compared(field, special))
    is_reversible = "while" not in str(jax.make_jaxpr(field)(ys[:, 0], ks[0]))
    for derivative in [slope, gradient][: 1 + is_reversible]:
        found, right = compared(derivative, ys)
        assert_same(found, right, np.isfinite(right))

    jacobian = np.nan_to_num(jax.jit(jax.jacfwd(field))(ys[:, 0], ks[0]), posinf=0, neginf=0)
    for row, columns in zip(jacobian, pattern_of(lambda y: field(y, ks[0]), ys[:, 0]), strict=True):
        assert set(np.flatnonzero(row)) <= columns


def assert_same_solution(field, ys, args):
    """Two Euler steps and their derivative, through the public interface."""

    def ours(ys):
        problem = pj.Problem(field, pj.PerMember(ys), (0, 0.2), jax.tree.map(pj.PerMember, args))
        return pj.solve(problem, method=pj.Euler(), dt=0.1, noise=None).ys[:, -1]

    def plain(y, args):
        y += 0.1 * field(jnp.array(0.0), y, args)
        return y + 0.1 * field(jnp.array(0.1), y, args)

    args = jax.tree.map(jnp.asarray, args)
    right = jax.jit(jax.vmap(plain))(ys, args)
    is_finite = np.isfinite(right).all(axis=1)
    assert_same(ours(ys).T, np.where(is_finite, right.T, np.nan))
    ours_moved = jax.jit(lambda x: jax.jvp(ours, (x,), (x,))[1])
    try:
        right = jax.jit(lambda x: jax.jvp(lambda x: jax.vmap(plain)(x, args), (x,), (x,))[1])(ys)
    except (NotImplementedError, TypeError, ValueError) as error:  # Then we must have none either.
        with pytest.raises(type(error)):
            ours_moved(ys)
        return
    found = ours_moved(ys)
    assert_same(found.T, right.T, is_finite & np.isfinite(right).all(axis=1))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::probint_jax.SolverWarning")
@pytest.mark.parametrize("seed", SEEDS[::4])
def test_a_random_field_in_a_solve(seed):
    field, ys, ks = random_field(seed)
    assert_same_solution(lambda t, y, k: field(y, k.astype(int)), ys.T, ks)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::probint_jax.SolverWarning")
@pytest.mark.parametrize("part", range(8))
def test_the_collected_fields(part):
    fields = runpy.run_path(str(shared_file("faults/fields.py")))["F"]
    rng = np.random.default_rng(part)
    for field, size in list(fields.values())[part::8]:
        args = {"a": rng.uniform(0.5, 1.5, MEMBERS), "v": rng.normal(size=(MEMBERS, 6))}
        args |= {"k": rng.integers(-2, 9, MEMBERS), "s": np.full(MEMBERS, 0.7)}

        def with_whole_k(t, y, p, field=field):
            return field(t, y, {**p, "k": p["k"].astype(int)})

        assert_same_solution(with_whole_k, rng.normal(size=(MEMBERS, size)) * 0.8, args)


@pytest.mark.parametrize(
    "function",
    [
        lambda y: jnp.convolve(y, y[:3], "same"),
        lambda y: y.at[1].apply(jnp.cos),
        lambda y: y.astype(jnp.bfloat16).astype(y.dtype),
        lambda y: lax.exp(y, accuracy=lax.Tolerance(atol=1e-3)),
        lambda y: jax.pure_callback(np.sin, y, y, vmap_method="expand_dims"),
    ],
    ids=["operation", "function", "type", "parameter", "callback"],
)
def test_what_a_kernel_does_not_know_takes_plain_jax(function):
    ys = np.random.default_rng(0).normal(size=(3, 6))
    with pytest.raises(UnsupportedError):
        in_kernel(function, ys)
    problem = pj.Problem(lambda t, y, _: function(y), pj.PerMember(ys), (0, 1))
    found = pj.solve(problem, method=pj.Euler(), dt=1, noise=None).ys[:, -1]
    np.testing.assert_allclose(found, ys + jax.vmap(function)(jnp.asarray(ys)), rtol=1e-12)


def test_an_empty_array_adds_nothing():
    ys = np.arange(6.0).reshape(3, 2)
    found = in_kernel(lambda y: y + (-y[2:]).sum() + (y[2:] - y[:0]).sum(), ys)
    np.testing.assert_array_equal(np.squeeze(found), ys)


@pytest.mark.parametrize("size", [2, 80])
def test_a_known_zero_hides_no_nan(size):
    mask = np.r_[0.0, np.ones(size - 1)]
    with pytest.warns(pj.SolverWarning, match="NaN"):
        pj.solve(
            pj.Problem(lambda t, y, _: mask * jnp.log(y), 3 * mask - 1, (0, 1)), dt=0.5, noise=None
        )


def test_a_loop_whose_test_is_near_rounding_ends():
    def kepler(y):
        def is_open(state):
            return (abs(state[0] - 0.3 * jnp.sin(state[0]) - y) > 1e-13) & (state[1] < 1000)

        return lax.while_loop(is_open, lambda x: (y + 0.3 * jnp.sin(x[0]), x[1] + 1), (y, 0))

    ys = np.random.default_rng(5).normal(size=4096)
    anomalies, turns = in_kernel(kepler, ys)
    assert abs(anomalies - 0.3 * np.sin(anomalies) - ys).max() < 2e-13 and turns.max() < 40


@pytest.mark.thorough
def test_a_stiff_field_with_a_custom_vjp_stays_with_the_explicit_method():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    problem = pj.Problem(lambda t, y, _: -1e4 * (cube(y) + y - 2), 0.0, (0, 1))
    ensemble = pj.solve(problem, noise=None)
    assert not ensemble.stiff[0] and abs(ensemble.ys[0, -1] - 1) < 1e-5
    with pytest.raises(TypeError, match="custom_jvp"):
        pj.solve(problem, noise=None, method=pj.Rosenbrock())
