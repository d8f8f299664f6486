"""Seeded ensembles on a mesh are those of release 3e12032, to rounding.

Those with events lie within each other's band.

`stored/mesh.json` holds what `solved` gave with that release.
"""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import probint_jax as pj
from tests.support import cases

METHODS = {
    type(x).__name__: x
    for x in (pj.RK4(), pj.Tsit5(), pj.DOP853(), pj.Rosenbrock(), pj.Radau5(), pj.ImplicitEuler())
}
FEATURES = {
    "dose": {"doses": pj.Dose(0.6, [0.5, 0])},
    "own doses": {"doses": pj.Dose(pj.PerMember([0.3, 0.9]), [0.5, 0])},
    "event": {"events": pj.Event(lambda t, y, _: y[0] - 0.5, reset=lambda t, y, _: y - 0.2)},
}
NAMES = [f"{method}, {feature}" for method in METHODS for feature in FEATURES]


def field(t, y, _):
    return jnp.array([y[1], jnp.cos(2 * t) - 3 * jnp.sin(y[0]) - 0.1 * y.sum()])


def solved(name, members=2):
    """The noise is magnified, so that another draw or another path between the points shows."""
    method, feature = name.split(", ")
    problem = pj.Problem(field, [1.0, 0.0], (0, 2), **FEATURES[feature])
    noise = pj.LocalError(0.1 if method == "ImplicitEuler" else 10.0)
    options = {"dt": 0.25, "key": 7, "members": members, "save_at": [0.4, 1.1, 2], "noise": noise}
    return pj.solve(problem, method=METHODS[method], **options).ys


@pytest.mark.filterwarnings("ignore:The step is too coarse")
@pytest.mark.parametrize("name", cases(NAMES, quick=["Tsit5, own doses", "Rosenbrock, dose"]))
def test_a_seeded_ensemble_is_the_released_one(name):
    stored = json.loads((Path(__file__).parent / "stored" / "mesh.json").read_text())
    if name.endswith("event"):
        ys = np.asarray(solved(name, 400))
        np.testing.assert_allclose(ys[:2, 0], np.array(stored[name])[:, 0], rtol=1e-11, atol=1e-12)
        assert (abs(stored[name] - ys.mean(0)) < 4 * ys.std(0)).all()
    else:
        np.testing.assert_allclose(solved(name), stored[name], rtol=1e-11, atol=1e-12)
