"""Random fields made of switches, against their exact piecewise solutions.

Three drivers have known paths: the time, a decay and a wave. Each switch turns where its driver
meets one of its levels, so all switching times have closed forms. Between them the last component
relaxes towards a known function, whose integral Gauss's rule gives. `PROBINT_FIELDS` sets the
number of random fields.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import probint_jax as pj

FIELDS, DRAWS, END = int(os.environ.get("PROBINT_FIELDS", "4")), 8, 10.0
WHOLE, KNOTS = np.arange(-12.0, 13), np.array([-3.5, -1.25, 0.1, 0.15, 2.0, 4.5])
TABLE, MANY = np.cos(np.arange(25.0)), np.linspace(-9, 9, 111)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
# Each is a function of x, and the values of x at which it may jump, or between which it is smooth.
SWITCHES = {
    "where": (lambda x: jnp.where(x < 0.7, 1.0, -0.5), [0.7]),
    "window": (lambda x: 20.0 * ((x > 1.3) & (x <= 1.31)), [1.3, 1.31]),
    "abs": (lambda x: jnp.where(abs(x + 2) < 0.02, 9.0, 0.0), [-2.02, -1.98]),
    "cond": (lambda x: lax.cond(x >= -1, lambda: 2.0, lambda: 0.5), [-1]),
    "select": (lambda x: jnp.select([x < -2, x < 1], [1.0, -1.0], 0.3), [-2, 1]),
    "piecewise": (lambda x: jnp.piecewise(x, [x < 0, x > 2], [1.0, 2.0, -1.0]), [0, 2]),
    "sign": (lambda x: jnp.sign(x - 0.2), [0.2]),
    "heaviside": (lambda x: jnp.heaviside(x + 0.4, 0.5), [-0.4]),
    "floor": (jnp.floor, WHOLE),
    "ceil": (jnp.ceil, WHOLE),
    "round": (jnp.round, WHOLE + 0.5),
    "trunc": (jnp.trunc, WHOLE),
    "floor_divide": (lambda x: x // 2, 2 * WHOLE),
    "remainder": (lambda x: jnp.where(x % 1 < 0.05, 5.0, 0.0), [*WHOLE, *WHOLE + 0.05]),
    "index": (lambda x: jnp.asarray(TABLE)[(x + 12).astype(int)], WHOLE),
    "searchsorted": (lambda x: jnp.asarray(TABLE)[jnp.searchsorted(KNOTS, x)], KNOTS),
    "digitize": (lambda x: jnp.digitize(x, KNOTS) * 1.0, KNOTS),
    "argmax": (lambda x: jnp.argmax(jnp.stack([x, 1 - x, x * 0 + 2])) * 1.0, [-1, 2]),
    "forcing": (pj.Forcing([-12, *KNOTS], TABLE[:7], kind="step"), KNOTS),
    "pole": (lambda x: 9.0 * (1 / (x - 0.6) > 50), [0.6, 0.62]),
    "tangent": (
        lambda x: 1.0 * (jnp.tan(np.pi * x) > 3),
        [*WHOLE + 0.5, *WHOLE + np.arctan(3) / np.pi],
    ),
    "undefined": (lambda x: 5.0 * (jnp.sqrt(0.01 - (x - 1) ** 2) < 0.06), [0.9, 0.92, 1.08, 1.1]),
    "angle": (lambda x: jnp.arctan2(x - 0.3, -1.0), [0.3, *WHOLE]),
    "clip": (lambda x: jnp.clip(x, -0.3, 0.8), [-0.3, 0.8]),
    "hat": (lambda x: jnp.maximum(0, 30 - 1500 * abs(x + 1)), [-1.02, -1, -0.98]),
    "relu": (lambda x: jax.nn.relu(20 - 5e4 * (x - 0.4) ** 2), [0.38, 0.42]),
    "custom rule": (lambda x: 9 * jax.nn.relu6(6 - 300 * abs(x - 1.5)), [1.48, 1.5, 1.52]),
    "gaussian": (lambda x: 50 * jnp.exp(-(((x + 0.7) / 0.01) ** 2)), WHOLE / 200 - 0.7),
    "sigmoids": (
        lambda x: 9 * (jnp.tanh(200 * (x - 0.1)) - jnp.tanh(200 * (x - 0.14))),
        WHOLE / 100 + 0.12,
    ),
    "scan": (
        lambda x: lax.map(lambda c: abs(x - c) < 0.004, MANY).sum() * 5.0,
        [*MANY - 0.004, *MANY + 0.004],
    ),
    "fori_loop": (
        lambda x: lax.fori_loop(0, lax.optimization_barrier(3), lambda i, s: s + (x > i - 1), 0.0),
        [-1, 0, 1],
    ),
}
# From the parameters: each driver's value at some times, and the times at which it has some values.
DRIVERS = [
    (lambda p, t: t / 5 - 1, lambda p, x: 5 * (x + 1)),
    (
        lambda p, t: 2 * jnp.exp(-p["decay"] * t) - 1,
        lambda p, x: -jnp.log((x + 1) / 2) / p["decay"],
    ),
    (
        lambda p, t: jnp.sin(p["speed"] * t),
        lambda p, x: jnp.concatenate(
            [(k * np.pi + (-1) ** k * jnp.arcsin(x)) / p["speed"] for k in range(7)]
        ),
    ),
]


def total(values):
    return values[0] * values[1] + values[2]


def solved(p, terms, method):
    def field(t, y, p):
        drivers = t / 5 - 1, 2 * y[0] - 1, y[1]
        inputs = (p["gain"][i] * drivers[x] + p["shift"][i] for i, (_, x) in enumerate(terms))
        push = total([SWITCHES[name][0](x) for (name, _), x in zip(terms, inputs, strict=True)])
        return [-p["decay"] * y[0], p["speed"] * y[2], -p["speed"] * y[1], push - 0.3 * y[3]]

    problem = pj.Problem(field, [1.0, 0.0, 1.0, 0.0], (0, END), p)
    options = {"method": method, "rtol": 1e-10, "atol": 1e-12, "save_at": [END / 3, END]}
    return pj.solve(problem, noise=None, **options).ys[0, :, 3]


def exact(p, terms):
    times = [jnp.linspace(0, END, 31)]
    for i, (name, driver) in enumerate(terms):
        levels = (np.array(SWITCHES[name][1]) - p["shift"][i]) / p["gain"][i]
        # A level that is out of reach becomes a time at which nothing happens.
        times.append(DRIVERS[driver][1](p, jnp.where(abs(levels) < 1, levels, 0.123)))
    times = jnp.sort(jnp.clip(jnp.concatenate(times), 0, END))
    nodes = times[:-1, None] + jnp.diff(times)[:, None] * (NODES[None] + 1) / 2
    inputs = (
        p["gain"][i] * DRIVERS[x][0](p, nodes) + p["shift"][i] for i, (_, x) in enumerate(terms)
    )
    pairs = zip(terms, inputs, strict=True)
    pushes = total([jnp.vectorize(SWITCHES[name][0])(x) for (name, _), x in pairs])
    parts = (jnp.where(nodes < t, pushes * jnp.exp(0.3 * (nodes - t)), 0) for t in (END / 3, END))
    return jnp.stack([jnp.diff(times) @ x @ WEIGHTS / 2 for x in parts])


@pytest.mark.parametrize("seed", range(FIELDS))
@pytest.mark.thorough
def test_values_and_gradients_are_exact(seed):
    rng = np.random.default_rng(seed)
    terms = [(str(name), int(rng.integers(3))) for name in rng.choice(list(SWITCHES), 3)]
    method = (pj.DOP853(), pj.Tsit5(), pj.Rosenbrock(), pj.Radau5())[seed % 4]
    # JAX cannot reverse a loop whose count is traced.
    mode = jax.jacrev if seed % 3 == 1 and "fori_loop" not in dict(terms) else jax.jacfwd

    def with_gradient(function):
        return jax.jit(mode(lambda p: (function(p),) * 2, has_aux=True))

    ours = with_gradient(lambda p: solved(p, terms, method))
    right = with_gradient(lambda p: exact(p, terms))
    for _ in range(DRAWS):
        p = {
            "decay": rng.uniform(0.1, 0.5),
            "speed": rng.uniform(0.3, 1.8),
            "gain": rng.uniform(2, 6, 3) * rng.choice([-1, 1], 3),
            "shift": rng.uniform(-1, 1, 3),
        }
        for a, b in zip(*map(jax.tree.leaves, (ours(p), right(p))), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-5 * (1 + abs(b).max()), err_msg=f"{terms} {p}")


@pytest.mark.parametrize("seed", range(FIELDS))
@pytest.mark.thorough
def test_random_blocks_stick_and_slip_as_they_must(seed):
    """Each has its own friction and a pull that grows, so it slips, sticks and slips again."""
    rng, ts = np.random.default_rng(seed), np.linspace(0, END, 21)
    count = rng.integers(2, 9)
    method = (pj.DOP853(), pj.Rosenbrock(), pj.Tsit5(), pj.RK4())[seed % 4]
    sign = (jnp.sign, lambda v: jnp.where(v > 0, 1.0, jnp.where(v < 0, -1.0, 0)))[seed // 4 % 2]
    friction, growth = rng.uniform(0.5, 2, (DRAWS, count)), rng.uniform(-0.4, 0.4, (DRAWS, count))
    starts = rng.uniform(-0.3, 0.3, (DRAWS, count)) * (rng.random((DRAWS, count)) < 0.8)
    args = pj.PerMember(friction), pj.PerMember(growth)
    problem = pj.Problem(
        lambda t, v, p: p[1] * t - p[0] * sign(v), pj.PerMember(starts), (0, END), args
    )
    found = pj.solve(problem, noise=None, method=method, save_at=ts).ys
    t, (mu, a, v) = ts[None, :, None], (x[:, None] for x in (friction, growth, starts))
    slows = np.sign(v) * np.maximum(abs(v) - mu * t + np.sign(v) * a * t**2 / 2, 0)
    slips = a / 2 * np.maximum(t - mu / abs(a), 0) ** 2
    np.testing.assert_allclose(found, np.where(t < 1.2, slows, 0) + slips, atol=1e-5)
