"""Every method with every kind of noise: from its error, in its step, and added to its state."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from tests.support import approx, cases, decay

METHODS = [
    pj.Euler(), pj.Heun(), pj.RK4(), pj.Tsit5(), pj.ExplicitRK(([[0.5]], [0, 1])),
    pj.FlowMap(lambda field, t, y, dt, args: y + dt * field(t, y, args), 1),
    pj.ImplicitEuler(), pj.ImplicitMidpoint(), pj.Radau5(), pj.Rosenbrock(), pj.DOP853(),
]  # fmt: skip
NOISES = [
    pj.LocalError(), pj.Gaussian(0.3), pj.Uniform(0.3), pj.StudentT(0.3), pj.Biased(0.3),
    pj.Correlated(0.3), pj.RandomStep(0.3),
]  # fmt: skip


def name(part):
    return type(part).__name__


def ends(rate, method, noise, save_at=(0.5,)):
    problem = pj.Problem(decay, 1.0, (0, 0.5), rate)
    return pj.solve(
        problem, method=method, noise=noise, dt=0.1, members=4, key=0, save_at=save_at
    ).ys


PARTS = {name(x): x for x in METHODS + NOISES}
PAIRS = [
    f"{name(method)}-{name(noise)}"
    for method, added in zip(METHODS, itertools.cycle(NOISES[1:-1]))
    for noise in (NOISES[0], added, NOISES[-1])
]
QUICK = """Euler-LocalError Heun-Uniform RK4-RandomStep Tsit5-Biased ExplicitRK-Correlated
FlowMap-Gaussian ImplicitEuler-Uniform RK4-StudentT"""


# The quick cases hold each noise once, and each kind of method.
@pytest.mark.parametrize("pair", cases(PAIRS, quick=QUICK.split()))
def test_under_jit_vmap_and_grad_and_exported(pair):
    method, noise = map(PARTS.get, pair.split("-"))

    def mean_and_spread(rate):
        ys = ends(rate, method, noise)
        return ys.mean(), jnp.ptp(ys)

    function = jax.jit(jax.vmap(jax.value_and_grad(mean_and_spread, has_aux=True)))
    rates = np.array([1 - 1e-5, 1, 1 + 1e-5])
    (means, spreads), slopes = function(rates)
    assert means[1] == approx(np.exp(-0.5), abs=0.04) and spreads[1] > 0
    assert slopes[1] == approx((means[2] - means[0]) / 2e-5, rel=1e-6)
    text = jax.export.export(function, platforms=["cuda"])(rates).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "probint_kernel" not in text


@pytest.mark.parametrize(
    "method,noise",
    [*((pj.Heun(), x) for x in NOISES), (METHODS[5], NOISES[0]), (pj.ImplicitEuler(), NOISES[2])],
    ids=name,
)
@pytest.mark.first_case_is_quick
def test_paths_are_continuous_at_the_mesh_points(method, noise):
    before, at, after, inside = ends(1.0, method, noise, [0.2 - 1e-8, 0.2, 0.2 + 1e-8, 0.25]).T
    np.testing.assert_allclose([before, after], [at, at], atol=3e-8)
    np.testing.assert_allclose(inside / at, np.exp(-0.05), rtol=0.01)
