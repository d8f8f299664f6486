import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import probint_jax as pj
from tests.support import approx, decay, path


def test_a_jax_array_as_the_start_gives_no_warning():
    assert path(decay, jnp.ones(2), (0, 1), 1.0, dt=0.01)[-1] == approx([np.exp(-1)] * 2)


@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR])
def test_a_sparse_matrix_in_args(kind):
    ys = path(lambda t, y, a: a @ y, np.ones(3), (0, 1), kind.fromdense(-np.eye(3)), dt=0.01)
    assert ys[-1] == approx([np.exp(-1)] * 3)


@pytest.mark.thorough
def test_one_network_a_member():
    make = eqx.filter_vmap(lambda key: eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=key))
    networks = make(jax.random.split(jax.random.key(0), 3))
    problem = pj.Problem(lambda t, y, net: net(y), np.ones(2), (0, 1), pj.PerMember(networks))
    ends = pj.solve(problem, method=pj.Euler(), noise=None, dt=1.0).ys[:, -1]
    np.testing.assert_allclose(ends, eqx.filter_vmap(lambda net: 1 + net(jnp.ones(2)))(networks))


@pytest.mark.parametrize("start", [1.0, np.ones(2)], ids=["scalar", "vector"])
def test_a_forgotten_mark_on_the_rows_is_suggested(start):
    with pytest.raises((TypeError, ValueError), match=r"10,000 rows.*`PerMember`"):
        pj.solve(pj.Problem(decay, start, (0, 1), np.ones(10_000)), noise=None, dt=0.5)


def test_a_wide_key_in_an_array_is_not_cut_short():
    def draw(key):
        problem = pj.Problem(decay, 1.0, (0, 1))
        return pj.solve(problem, noise=pj.Gaussian(1.0), dt=1.0, members=1, key=key).ys[0, -1]

    with jax.enable_x64(False):
        assert draw(np.array(2**32 + 5)) == draw(2**32 + 5) != draw(5)
