"""Derivatives of a solve to a tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from tests.support import cases, decay, square

METHODS = {
    "DOP853": pj.DOP853(),
    "Rosenbrock": pj.Rosenbrock(),
    "chosen": None,
    "Radau5": pj.Radau5(),
}
# The start, the rate, the span's ends, a dose's time and amount, and a save time.
POINT = np.array([1.3, 0.7, 0.2, 3.0, 1.1, 0.5, 1.9])


def solved(x, method, noise=None):
    problem = pj.Problem(lambda t, y, k: -k * t * y, x[0], x[2:4], x[1], doses=pj.Dose(x[4], x[5]))
    options = {"rtol": 1e-9, "atol": 1e-12, "save_at": x[np.array([6, 3])], "members": 2}
    return pj.solve(problem, method=method, noise=noise, key=0, **options).mean().prod()


def exact(x):
    def at(t):
        return sum(y * jnp.exp(x[1] * (s**2 - t**2) / 2) for y, s in [(x[0], x[2]), (x[5], x[4])])

    return at(x[6]) * at(x[3])


@pytest.mark.parametrize("name", cases(METHODS, quick=["Rosenbrock"]))
@pytest.mark.parametrize("mode", cases([jax.jacfwd, jax.grad], quick=[jax.grad]))
def test_the_gradient_in_every_input_under_jit_and_vmap(name, mode):
    points = np.stack([POINT, POINT * 1.1])
    found = jax.jit(jax.vmap(mode(lambda x: solved(x, METHODS[name]))))(points)
    np.testing.assert_allclose(found, jax.vmap(jax.grad(exact))(points), rtol=1e-6)


@pytest.mark.parametrize("name", cases(["DOP853", "Rosenbrock"], quick=[]))
def test_the_hessian_with_noise(name):
    found = jax.hessian(solved)(POINT, METHODS[name], pj.LocalError())
    np.testing.assert_allclose(found, jax.hessian(exact)(POINT), rtol=1e-4, atol=1e-8)


@pytest.mark.thorough
def test_a_stiff_gradient_matches_finite_differences():
    @jax.jit
    def end(logs):
        problem = pj.problems.robertson(args=jnp.exp(logs))
        options = {"rtol": 1e-10, "atol": 1e-16, "save_at": [40], "noise": None}
        return jnp.log(pj.solve(problem, method=pj.Rosenbrock(), **options).ys).sum()

    logs = np.log([0.04, 3e7, 1e4])
    differences = [(end(logs + step) - end(logs - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(end)(logs), differences, rtol=1e-5)


def test_a_member_that_blows_up_spoils_no_gradient():
    def total(k):
        problem = pj.Problem(square, pj.PerMember([0.1, 1.0]), (0, 2), k)
        return jnp.nansum(pj.solve(problem, method=pj.DOP853(), noise=None, save_at=[0.5, 2]).ys)

    expected = sum(y**2 * t / (1 - y * t) ** 2 for y, t in [(0.1, 0.5), (0.1, 2), (1, 0.5)])
    np.testing.assert_allclose(jax.grad(total)(1.0), expected, rtol=1e-4)


@pytest.mark.thorough
def test_reverse_mode_needs_no_more_memory_for_a_higher_limit():
    def memory(max_steps):
        def end(k):
            options = {"noise": None, "save_at": [1], "max_steps": max_steps}
            return pj.solve(
                pj.Problem(decay, 1.0, (0, 1), k), method=pj.DOP853(), **options
            ).ys.sum()

        return jax.jit(jax.grad(end)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**8) == memory(100) < 2**20


@pytest.mark.parametrize("steps", [{"rtol": 1e-9}, {"dt": 0.01}], ids=["tolerance", "mesh"])
def test_the_gradient_in_a_large_array_that_members_share(steps):
    """The path of a neural field. Five members leave lanes idle, which must add nothing."""
    random = np.random.default_rng(0)
    left, right = random.normal(size=(2, 400, 2)) / 20
    starts = random.normal(size=(5, 2))

    def exact(left):
        return ((starts @ jax.scipy.linalg.expm(right.T @ left).T) ** 2).sum()

    def loss(left):
        problem = pj.Problem(lambda t, y, x: (x @ y) @ right, pj.PerMember(starts), (0, 1), left)
        return (
            pj.solve(problem, method=pj.Tsit5(), noise=None, save_at=[1], **steps).ys ** 2
        ).sum()

    with jax.numpy_rank_promotion("allow"):
        expected = jax.grad(exact)(left)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(left), expected, atol=1e-7)
