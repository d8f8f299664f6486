"""Equations with a mass matrix, against closed forms and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import probint_jax as pj
from probint_jax.model.mass import Mass
from probint_jax.model.problem import structure_of
from tests.support import approx

thorough = pytest.mark.thorough
GRAVITY = 13.750371636040745


def pendulum(t, state, _):
    x, y, u, v, pull = state
    return jnp.array(
        [u, v, -pull * x, -pull * y - GRAVITY, u**2 + v**2 - GRAVITY * y - pull * (x**2 + y**2)]
    )


def squared(t, y, k):
    """x′ = −k z, with z = x² stated as z³ + z = x⁶ + x²."""
    return [-k * y[1], y[1] ** 3 + y[1] - y[0] ** 6 - y[0] ** 2]


def problem_of(k=1.0, start=1.0, **options):
    return pj.Problem(squared, [start, 5.0], (0, 2), k, mass=[1, 0], **options)


def test_a_matrix_is_split_whatever_its_units():
    random = np.random.default_rng(0)
    scales = 10.0 ** random.integers(-9, 9, (2, 5))
    matrix = (
        scales[0][:, None] * (random.normal(size=(5, 3)) @ random.normal(size=(3, 5))) * scales[1]
    )
    mass = Mass.of(matrix, structure_of(np.zeros(5)), np.arange(5))
    slope = random.normal(size=5) / scales[1]
    found = np.asarray(mass.reduced(matrix @ slope))
    assert len(mass.algebraic) == 2
    found = mass.moved(np.where(np.isin(range(5), mass.algebraic), 0, found), slope[mass.algebraic])
    assert_allclose(found, slope, 1e-6)


@pytest.mark.parametrize("count", [1, 3, 14])
def test_newton_finds_the_constraints_from_afar(count):
    mixing = np.random.default_rng(0).normal(size=(count, count))
    mass = Mass.of(
        np.arange(count + 1) == 0, structure_of(np.zeros(count + 1)), np.arange(count + 1)
    )

    def consistent(x):
        return mass.consistent(
            lambda y: mixing @ jnp.arctan(y[1:] - y[0]), jnp.append(x, jnp.full(count, 9.0))
        )

    assert_allclose(
        jax.jit(lambda x: jax.jvp(consistent, (x,), (1.0,)))(2.0),
        np.outer([2, 1], np.ones(count + 1)),
    )


def test_the_start_and_a_dose_are_made_consistent_and_the_noise_stays_so():
    ts = np.linspace(0, 2, 9)
    found = np.asarray(
        pj.solve(problem_of(doses=pj.Dose(1, [0.5, 7])), save_at=ts, rtol=1e-4, key=0).ys
    )
    assert_allclose(found[..., 0].mean(0), 1 / (1 + ts % 1 + (ts == 2)), 1e-4)
    assert_allclose(found[..., 1], found[..., 0] ** 2, 1e-8)
    assert found[:, -1, 0].std() > 1e-8


@thorough
def test_a_matrix_with_no_zero_row():
    left, right = np.random.default_rng(0).normal(size=(2, 5, 5))
    start, matrix = np.linalg.solve(right, [1, 0, 0, 0, 3]), left @ np.diag([1, 1, 1, 1, 0]) @ right
    problem = pj.Problem(
        lambda t, y, _: left @ pendulum(t, right @ y, _), start, (0, 2), mass=matrix
    )
    assert_allclose(
        pj.solve(problem, save_at=[0, 2], key=0).mean() @ right.T, [[1, 0, 0, 0, 0]] * 2, atol=1e-4
    )


@thorough
def test_a_regular_matrix_in_the_order_that_a_dict_was_written():
    problem = pj.Problem(
        lambda t, y, _: {"b": 1.0, "a": 2.0}, {"b": 0.0, "a": 0.0}, (0, 1), mass=[[2, 1], [0, 4]]
    )
    assert pj.solve(problem, noise=None, dt=1.0).mean()["b"][-1] == approx(0.25)


@thorough
def test_an_infusion_a_reset_and_a_switch_in_the_constraint():
    def field(t, y, _):
        return [0.0, y[1] - y[0] ** 2 * jnp.where(y[0] > 0.5, 2, 1), y[1]]

    event = pj.Event(lambda t, y, _: y[1] - 2, reset=lambda t, y, _: y.at[0].set(0))
    problem = pj.Problem(
        field,
        [0.0, 0, 0],
        (0, 1.5),
        mass=[1, 0, 1],
        events=event,
        doses=pj.Dose(0, [1.25, 0, 0], duration=1.25),
    )
    found = pj.solve(problem, save_at=[0.75, 1.5], key=0).mean()
    assert_allclose(found[:, 1], [1.125, 0.0625], 1e-6)
    assert found[1, 2] == approx(2 / 3 - 1 / 24 + 4 / 3 / 64, rel=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        pj.ImplicitEuler(),
        *(
            pytest.param(x, marks=thorough)
            for x in (pj.ImplicitMidpoint(), pj.Rosenbrock(), pj.Radau5(), pj.RK4())
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_mesh_keeps_the_order(method):
    problem = pj.Problem(pendulum, [1, 0, 0, 0, 0], (0, 0.4), mass=[1, 1, 1, 1, 0])
    found = pj.convergence(problem, method=method, dts=0.02 / 2 ** np.arange(4), members=16, key=0)
    assert found.rate == approx(method.order, abs=0.4)


@thorough
@pytest.mark.parametrize("way", [jax.jacfwd, jax.jacrev])
def test_derivatives(way):
    def solved(x):
        return pj.solve(problem_of(*x), noise=None, save_at=[0, 2]).ys[0, :, 1]

    x = np.array([0.7, 1.2])
    assert_allclose(
        way(solved)(x), way(lambda x: (1 / x[1] + x[0] * np.array([0, 2])) ** -2)(x), 1e-5
    )


@thorough
def test_additive_noise_and_the_filter_stay_on_the_constraint():
    found = pj.solve(
        problem_of(), dt=0.1, noise=pj.Gaussian(scale=0.1, p=1), save_at=[0.55, 2], key=0
    ).ys
    assert_allclose(found[..., 1], found[..., 0] ** 2, 1e-10)
    starts = pj.PerMember(np.c_[np.linspace(0.5, 1.5, 30), np.ones(30)])
    problem = pj.Problem(squared, starts, (0, 2), 1.0, mass=[1, 0], names=["x", "z"])
    found = pj.assimilate(problem, pj.Observations([0.5, 1], [0.7, 0.52], "x"), sd=0.02, key=0).ys
    assert_allclose(found[..., 1], found[..., 0] ** 2, 1e-10)


@thorough
def test_a_parameter_of_a_constraint_is_recovered():
    ts = np.linspace(0.2, 2, 10)
    values = 1 / (1 + 1.7 * ts) + 0.005 * np.random.default_rng(0).normal(size=10)
    inverse = pj.InverseProblem(
        lambda p: pj.Problem(
            lambda t, y, k: [-y[1], y[1] - k * y[0] ** 2], [1.0, 0], (0, 2), p["k"], mass=[1, 0]
        ),
        {"k": dist.LogNormal()},
        lambda y, p: dist.Normal(y[:, 0], 0.005),
        pj.Observations(ts, values),
    )
    draws = pj.calibrate(inverse, inference=pj.Laplace(), key=0).samples["k"]
    assert abs(draws.mean() - 1.7) < 3 * draws.std() < 0.1


def test_a_circuit_whose_constraint_is_met_at_zero():
    """The Test Set for IVP Solvers' transistor amplifier."""
    block = np.array([[-1, 1], [1, -1]])
    mass = 1e-6 * scipy.linalg.block_diag(block, -2, 3 * block, -4, 5 * block)

    def field(t, y, args):
        a, b = (9e-3 * jnp.expm1((y[i] - y[i + 1]) / 0.026) for i in (1, 4))
        first = 9 * (y[0] - 0.1 * jnp.sin(200 * np.pi * t))
        stages = (
            [2 * y[i] - 6 + 0.01 * x, y[i + 1] - x, y[i + 2] - 6 + 0.99 * x]
            for i, x in ((1, a), (4, b))
        )
        return jnp.array([first, *(x for stage in stages for x in stage), y[7]]) / 9e3

    problem = pj.Problem(field, [0, 3, 3, 6, 3, 3, 6, 0], (0, 0.2), mass=mass)
    end = pj.solve(problem, noise=None, save_at=[0.2]).ys[0, 0]
    assert end[-1] == approx(1.236995868091548, rel=1e-5)


def test_a_higher_index_and_an_impossible_start_are_refused():
    def rod(t, y, _):
        return pendulum(t, y, _).at[4].set(y[0] ** 2 + y[1] ** 2 - 1)

    left, right = np.random.default_rng(0).normal(size=(2, 5, 5))
    mixed = left @ np.diag([1, 1, 1, 1, 0]) @ right
    for problem, message in (
        (pj.Problem(rod, [1, 0, 0, 0, 0], (0, 1), mass=[1, 1, 1, 1, 0]), "index is higher"),
        (
            pj.Problem(
                lambda t, y, _: left @ rod(t, right @ y, _),
                np.linalg.inv(right)[:, 0],
                (0, 1),
                mass=mixed,
            ),
            "index is higher",
        ),
        (
            pj.Problem(lambda t, y, _: [y[1], jnp.cosh(y[1]) + y[0]], [1, 1], (0, 1), mass=[1, 0]),
            "No consistent start",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            pj.solve(problem, key=0)
    with pytest.raises(ValueError, match="plain numbers"):
        jax.grad(lambda m: pj.Problem(squared, [1.0, 1], (0, 1), mass=[m, 0]).y0.sum())(1.0)
