import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import probint_jax as pj
from probint_jax.backend.kernel import cpu
from probint_jax.engine import plan
from probint_jax.engine.member import schedule
from tests.support import Coin, approx, decay, square, still

MATRIX = np.random.default_rng(0).normal(size=(20, 20)) / 5
NETWORK = eqx.nn.MLP(3, 3, 8, 1, jnp.tanh, key=jax.random.key(0))
FIELDS = {
    "roll": (3, lambda t, y, _: jnp.roll(y, 1) * y[::-1] - y, None),
    "large roll": (16, lambda t, y, _: (jnp.roll(y, -1) - jnp.roll(y, 2)) * y - y.sum() / 9, None),
    "matrix": (20, lambda t, y, matrix: matrix @ jnp.sin(y), MATRIX),
    "cond": (2, lambda t, y, _: jax.lax.cond(y[0] > 0.3, jnp.negative, jnp.cos, y), None),
    "table": (2, lambda t, y, table: jnp.interp(t + y, jnp.arange(4.0), table), MATRIX[0, :4]),
    "update": (4, lambda t, y, _: (-y).at[1:].add(y[:-1]).at[jnp.argmax(y)].set(t), None),
    "network": (3, lambda t, y, network: network(y), NETWORK),
}


def plain_loop(field, y, args, noise):
    """Heun's method at a step of 0.1, for one member."""
    for k, kick in enumerate(noise):
        first = field(0.1 * k, y, args)
        y = y + 0.05 * (first + field(0.1 * (k + 1), y + 0.1 * first, args)) + kick
    return y


def ensemble_of(field, starts, args):
    problem = pj.Problem(field, pj.PerMember(starts), (0, 0.3), args)
    return pj.solve(problem, method=pj.Heun(), noise=pj.Gaussian(1.0, 1), dt=0.1, key=0).ys


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.thorough
def test_the_fast_path_equals_a_plain_loop_in_value_and_gradient(name):
    size, field, args = FIELDS[name]
    starts = np.random.default_rng(1).uniform(size=(300, size))
    noise = np.diff(ensemble_of(still, starts, None), axis=1)

    def plain(starts):
        return jax.vmap(lambda y, kicks: plain_loop(field, y, args, kicks))(starts, noise)

    def with_gradient(function):
        return jax.jit(lambda x: (lambda y, back: (y, *back(y)))(*jax.vjp(function, x)))(starts)

    ours = with_gradient(lambda x: ensemble_of(field, x, args)[:, -1])
    np.testing.assert_allclose(ours, with_gradient(plain), rtol=1e-10, atol=1e-13)


def lotka_volterra(x, members=5, **options):
    problem = pj.problems.lotka_volterra(y0=x[:2], args=x[2:], span=(0, 2))
    return pj.solve(problem, method=pj.Heun(), dt=0.02, members=members, key=0, **options).ys


POINT = np.array([1, 1, 1.5, 1, 3, 1.0])


@jax.jit
def both_modes(x):
    return [
        mode(lambda x: lotka_volterra(x, save_at=[1.01]).std())(x)
        for mode in (jax.jacfwd, jax.grad)
    ]


@given(st.lists(st.floats(0.5, 2), min_size=6, max_size=6))
def test_forward_and_reverse_derivatives_agree(x):
    np.testing.assert_allclose(*both_modes(np.array(x)), rtol=1e-9, atol=1e-13)


def test_a_member_depends_on_the_key_and_its_number_alone():
    largest = lotka_volterra(POINT, 1001)
    np.testing.assert_allclose(lotka_volterra(POINT, 1), largest[:1], rtol=1e-12)
    # Under `jit` the last bit of a float32 normal may differ, so this noise takes its sign alone.
    noise = Coin(1.0)
    signed = lotka_volterra(POINT, 1001, noise=noise)
    few = jax.jit(lambda x: lotka_volterra(x, 7, noise=noise, save_at=[2, 0.333, 1]))(POINT)
    np.testing.assert_allclose(few[:, ::2], signed[:7, [100, 50]], rtol=1e-12)
    assert len(np.unique(largest[:, -1, 0])) == 1001


def test_every_layout_gives_the_same_members(monkeypatch):
    expected = lotka_volterra(POINT, 300, noise=pj.Gaussian(1.0))
    for tile in 16, 512:
        monkeypatch.setattr(plan, "FOR_A_CPU_KERNEL", plan.FOR_A_CPU_KERNEL._replace(members=tile))
        np.testing.assert_allclose(
            lotka_volterra(POINT, 300, noise=pj.Gaussian(1.0)), expected, rtol=1e-12
        )


def test_checkpointing_does_not_change_a_gradient(monkeypatch):
    def gradient():
        return jax.jit(jax.grad(lambda x: lotka_volterra(x, 300, noise=pj.Gaussian(1.0)).var()))(
            POINT
        )

    monkeypatch.setattr(plan, "FOR_XLA_ON_A_CPU", plan.FOR_XLA_ON_A_CPU._replace(members=32))
    stored = gradient()
    monkeypatch.setattr(plan, "MAX_STORED", 0)
    monkeypatch.setattr(schedule, "MAX_STORED", 0)
    np.testing.assert_allclose(gradient(), stored, rtol=1e-11)


def test_the_memory_of_a_gradient_grows_as_the_root_of_the_steps(monkeypatch):
    scratch, assembly = [], cpu.assembly
    monkeypatch.setattr(cpu, "assembly", lambda *x: scratch.append((y := assembly(*x))[3]) or y)

    def memory(steps):
        def loss(rate):
            problem = pj.Problem(decay, 1.0, (0, 1), rate)
            options = {"dt": 1 / steps, "members": 1000, "key": 0, "save_at": [1]}
            return pj.solve(problem, method=pj.Euler(), noise=pj.Gaussian(1.0), **options).ys.sum()

        used = jax.jit(jax.grad(loss)).lower(1.0).compile().memory_analysis().temp_size_in_bytes
        assert used < 16 * steps  # XLA may copy a little of the mesh, which all members share.
        return max(scratch)

    assert memory(400_000) < 2.5 * memory(100_000) < 1e8


class TestFailure:
    @staticmethod
    def run(theta, starts=(0.1, 0.5, 10.0)):
        return pj.solve(
            pj.Problem(square, pj.PerMember(starts), (0, 1), theta), noise=None, dt=0.01
        )

    def test_a_failed_member_is_flagged_with_one_warning(self):
        with pytest.warns(
            pj.SolverWarning, match="1 of 3.*t = 0.1.*infinite.*smaller step"
        ) as caught:
            ensemble = self.run(1.0)
        assert len(caught) == 1 and caught[0].filename == __file__
        assert ensemble.ok.tolist() == [True, True, False]
        np.testing.assert_array_equal(
            np.isnan(ensemble.ys[2]), ensemble.ts >= ensemble.failed_at[2]
        )
        assert ensemble.mean(skip_failed=True)[np.array([0, -1])] == approx(
            np.array([10.6 / 3, 0.555556]), abs=1e-6
        )
        assert ensemble.quantile(1.0, skip_failed=True)[-1] == approx(1)

    @pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
    def test_it_does_not_poison_a_gradient(self, mode):
        assert mode(lambda theta: self.run(theta).mean(skip_failed=True)[-1])(1.0) == approx(
            0.506173, abs=1e-6
        )
