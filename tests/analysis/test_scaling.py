import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from tests.support import approx, still


def ramps(t, y, args):
    return jnp.array([2, 200]) * t


@pytest.mark.thorough
def test_the_scale_of_each_component_matches_a_known_error():
    """Euler misses a t² by a dt at t = 1, where the noise has summed to scale · dt."""
    problem = pj.Problem(ramps, [0.0, 0.0], (0, 1))
    options = {"method": pj.Euler(), "dt": 0.05, "members": 2000, "key": 0, "save_at": [1]}
    fitted = pj.calibrate_scale(problem, noise=pj.Uniform([1.0, 1.0]), **options)
    assert isinstance(fitted, pj.Uniform)
    np.testing.assert_allclose(fitted.scale, [1, 100], rtol=0.05)
    assert pj.calibrate_scale(problem, noise=pj.Gaussian(1.0), **options).scale == approx(
        10, rel=0.2
    )


def test_an_exact_method_leaves_nothing_to_fit():
    with pytest.raises(ValueError, match="below rounding"):
        pj.calibrate_scale(pj.Problem(still, 1.0, (0, 1)), noise=pj.Gaussian(1.0), dt=0.1, key=0)
