import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import probint_jax as pj
from tests.support import approx, path, square

IMPLICIT = pj.ImplicitEuler()


def step(field, y0, dt, args=None):
    return path(field, y0, (0, dt), args, method=IMPLICIT, dt=dt)[-1]


def family(t, y, weights):
    """A sum of awkward scalar fields, so that one compilation serves many cases."""
    a, b, c, d, e, half = weights
    root = jnp.sqrt(jnp.where(b != 0, y, 1))
    return -a * jnp.arctan(y) - b * root - c * y / (half + y) + d * y * (1 - y) - e * y**3


@pytest.mark.parametrize(
    "weights,y0,root",
    [
        ((100, 0, 0, 0, 0, 1), 10, 0.09933146),
        ((0, 10, 0, 0, 0, 1), 1, 0.00980486),
        ((0, 0, 10, 0, 0, 0.01), 1, 0.00110974),
        ((0, 0, 0, 10, 0, 1), 0.01, 0.901110),
    ],
)
def test_roots_that_plain_newton_misses(weights, y0, root):
    assert step(family, y0, 1.0, np.array(weights, float)) == approx(root, rel=5e-6)


DECEPTIVE = {
    # The field, y0, and an interval that holds the continuous root and no other.
    "a Hill term's dip at zero": (lambda y: -10 * y**2 / (1e-4 + y**2), 1, (0, 1)),
    "a pole away from zero": (lambda y: -10 * (y - 5) / (y - 4.99), 6, (5, 6)),
    "beside an unstable point": (lambda y: 50 * (y - y**3), -1e-6, (-1, -0.5)),
    "a periodic field": (lambda y: -20 * jnp.sin(y), 3, (0, 1)),
    "through a kink at zero": (lambda y: -50 * jnp.maximum(y, 0) - 2, 1, (-2, 0)),
}


@pytest.mark.parametrize("name", DECEPTIVE)
def test_fields_whose_other_roots_look_convincing(name):
    rate, y0, interval = DECEPTIVE[name]
    expected = optimize.brentq(lambda y: y - y0 - rate(y), *interval, xtol=1e-14)
    assert step(lambda t, y, _: rate(y), y0, 1.0) == approx(expected, rel=1e-7)


MAGNITUDES = st.floats(-3, 5).map(lambda x: 10**x)


@settings(max_examples=150)
@given(st.lists(st.just(0.0) | MAGNITUDES, min_size=4, max_size=4), MAGNITUDES, MAGNITUDES)
def test_random_monotone_problems_agree_with_bisection(sizes, half, y0):
    a, b, c, e = sizes

    def residual(y):
        return y - y0 + a * np.arctan(y) + b * np.sqrt(y) + c * y / (half + y) + e * y**3

    expected = optimize.brentq(residual, 0, y0, xtol=1e-300, maxiter=2000)
    assert step(family, y0, 1.0, np.array([a, b, c, 0, e, half])) == approx(expected, rel=1e-7)


@settings(max_examples=60)
@given(MAGNITUDES, st.floats(-8, 2).map(lambda x: 10**x))
def test_logistic_growth_takes_the_positive_root(rate, y0):
    radical = np.sqrt((rate - 1) ** 2 + 4 * rate * y0)
    expected = 2 * y0 / (1 - rate + radical) if rate < 1 else (rate - 1 + radical) / (2 * rate)
    weights = np.array([0, 0, 0, rate, 0, 1e3])
    assert step(family, y0, 1.0, weights) == approx(expected, rel=1e-7)


def test_a_step_without_a_root_is_flagged():
    assert step(square, 1.0, 0.1, 1.0) == approx(1.127016654, abs=1e-9)
    for dt in 0.3, 0.5:
        with pytest.warns(pj.SolverWarning, match="no root.*smaller step"):
            ensemble = pj.solve(
                pj.Problem(square, 1.0, (0, dt), 1.0), method=IMPLICIT, noise=None, dt=dt
            )
        assert (ensemble.status[0], ensemble.failed_at[0]) == (pj.Status.NO_ROOT, dt)


def growth(t, y, rates):
    return rates * y


@pytest.mark.parametrize("size", [2, 3, 20])
@pytest.mark.first_case_is_quick
def test_a_root_beyond_a_singularity_is_not_a_success(size):
    """y / (1 − 2) has a zero residual, but the branch from y passes through infinity."""
    with pytest.warns(pj.SolverWarning, match="no root"):
        assert np.isnan(step(growth, np.ones(size), 1.0, np.r_[2.0, 3.0, -np.ones(size - 2)])).all()
    rates = np.r_[0.5, 0.9, np.full(size - 2, -1e6)]
    np.testing.assert_allclose(step(growth, np.ones(size), 1.0, rates), 1 / (1 - rates), rtol=1e-8)


@pytest.mark.thorough
def test_robertson_takes_the_positive_root():
    problem = pj.problems.robertson()
    end = step(problem.field, problem.y0, 0.01, problem.args)
    np.testing.assert_allclose(end, [0.999601426, 3.482111e-5, 3.637528e-4], rtol=1e-6)


@pytest.mark.parametrize("dtype,tolerance", [(np.float64, 1e-9), (np.float32, 1e-6)])
def test_the_unit_of_the_state_does_not_matter(dtype, tolerance):
    for unit in 1e-12, 1.0, 1e12:
        end = step(square, dtype(unit), 0.1, dtype(-1 / unit))
        assert end.dtype == dtype
        assert float(end) / unit == approx(0.916079783, rel=tolerance)


@pytest.mark.thorough
def test_a_rest_point_with_a_nan_jacobian():
    end = step(lambda t, v, _: -jnp.sqrt(v @ v) * v, np.zeros(2), 0.1)
    np.testing.assert_array_equal(end, 0)


@pytest.mark.thorough
def test_the_derivative_when_newton_has_nothing_to_do():
    slope = jax.grad(
        lambda x: path(lambda t, y, x: x - y, 1.0, (0, 1), x, method=IMPLICIT, dt=0.1)[-1]
    )
    assert slope(1.0) == approx(0.614457, abs=1e-6)


@pytest.mark.parametrize("outer,inner", list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2)))
@pytest.mark.thorough
def test_second_derivatives_in_each_nesting(outer, inner):
    def end(theta):
        return (step(square, 1.0, 1.0, -theta),) * 2

    def slope(theta):
        first, value = inner(end, has_aux=True)(theta)
        return first, (first, value)

    second, (first, value) = jax.jit(outer(slope, has_aux=True))(2.0)
    assert (value, first, second) == approx((1 / 2, -1 / 12, 5 / 108), rel=1e-8)


@pytest.mark.thorough
def test_a_second_derivative_when_newton_has_nothing_to_do():
    """Two unit steps from 1 end at (1 + 3 θ²) / 4."""

    def end(theta):
        return path(lambda t, y, x: x**2 - y, 1.0, (0, 2), theta, method=IMPLICIT, dt=1.0)[-1] ** 2

    assert jax.jit(jax.hessian(end))(1.0) == approx(2 * 1.5**2 + 2 * 1.5)


@pytest.mark.thorough
def test_a_dead_member_changes_no_other_and_costs_no_iterations():
    calls = []

    def counted(t, y, rate):
        jax.debug.callback(lambda: calls.append(1))
        return -rate * y**2

    def run(rates):
        problem = pj.Problem(counted, 1.0, (0, 2), pj.PerMember(rates))
        calls.clear()
        ys = jax.block_until_ready(pj.solve(problem, method=IMPLICIT, noise=None, dt=0.1).ys)
        jax.effects_barrier()
        return ys, len(calls)

    rates = np.linspace(1, 2, 1000)
    healthy, work = run(rates)
    with pytest.warns(pj.SolverWarning, match="1 of 1,000"):
        ys, work_with_dead = run(np.where(np.arange(1000) == 5, np.nan, rates))
    np.testing.assert_array_equal(np.delete(ys, 5, 0), np.delete(healthy, 5, 0))
    assert 0 < work_with_dead <= work


@pytest.mark.thorough
def test_many_components_may_change_sign_in_one_step():
    def allen_cahn(t, u, args):
        return 100 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) + u - u**3

    start = np.random.default_rng(0).uniform(-1, 1, 150)
    end = step(allen_cahn, start, 0.05)
    assert np.sum(end * start < 0) > 30
    np.testing.assert_allclose(end - 0.05 * allen_cahn(0, end, None), start, atol=1e-10)


def heat(t, u, diffusion):
    padded = jnp.pad(u, 1)
    return diffusion * (padded[2:] - 2 * u + padded[:-2]) * (len(u) + 1) ** 2


@pytest.mark.parametrize("size,diffusion,krylov", [(200, 1.0, True), (10_000, 1e-4, None)])
@pytest.mark.first_case_is_quick
def test_the_heat_equation_and_its_gradient(size, diffusion, krylov):
    """By Newton–Krylov, or by sparse elimination. Two sine modes give a closed form."""
    method = pj.ImplicitEuler(pj.Newton(krylov=krylov))
    modes = np.array([[1], [37]])
    shapes = np.sin(np.pi * modes * np.arange(1, size + 1) / (size + 1))
    speeds = (2 * (size + 1) * np.sin(np.pi * modes / 2 / (size + 1))) ** 2

    def ours(x):
        return path(heat, shapes.sum(0), (0, 0.1), x, method=method, dt=0.05)[-1, size // 3]

    def exact(x):
        return (shapes / (1 + 0.05 * x * speeds) ** 2).sum(0)[size // 3]

    gradient = jax.jit(jax.value_and_grad(ours)).lower(diffusion).compile()
    assert gradient(diffusion) == approx(jax.value_and_grad(exact)(diffusion), rel=1e-6)
    assert gradient.memory_analysis().temp_size_in_bytes < 5e7  # one dense Jacobian would be 8e8


@pytest.mark.thorough
def test_a_full_jacobian_gives_the_step_or_shows_its_two_poles():
    """Sixty coupled components go to LAPACK. Two poles leave the determinant's sign as it is."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    matrices = np.array([basis * np.r_[x, 1.1 * x, -np.arange(58)] @ basis.T for x in (0.5, 2)])
    problem = pj.Problem(lambda t, y, a: a @ y, np.ones(60), (0, 1), pj.PerMember(matrices))
    with pytest.warns(pj.SolverWarning, match="1 of 2 members failed"):
        found = pj.solve(problem, method=IMPLICIT, dt=1, noise=None)
    assert found.ys[0, -1] == approx(np.linalg.solve(np.eye(60) - matrices[0], np.ones(60)))
    assert found.status[1] == pj.Status.NO_ROOT
