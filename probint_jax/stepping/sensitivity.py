"""The error that a step may make in a derivative of the state.

A differentiated run carries one generic tangent, in which each input moves by about its own size.
Its error is relative too. Its floors are set by the largest relative change that it makes in any
component, so that they need no history and do not depend on the components' units.
"""

import jax.numpy as jnp

from ..backend import Scalar, Vector, eps_of
from ..model.tolerance import reciprocal

# A component's floor, as a share of the tolerance that the largest relative change would have.
FLOOR_SHARE = 1e-2
# A tangent within this many roundings of the state may be nothing but rounding.
ROUNDINGS = 4
# The relative tolerance of a tangent, if the state has none.
DEFAULT_RTOL = 1e-6


def tangent_weights(rtol: Scalar, floor: Vector, state: Vector, tangent: Vector) -> Vector:
    """The reciprocal of the error allowed in each component of a tangent, over one step.

    `state` and `tangent` are the sizes on that step, and `floor` is the state's `atol`.
    """
    rtol = jnp.where(rtol > 0, rtol, DEFAULT_RTOL)
    unit = state + floor / rtol
    change = jnp.minimum((tangent * reciprocal(unit)).max(), 1)
    # Components in which the state is zero have no unit but one another.
    typical = jnp.where(
        unit > 0, change * unit, FLOOR_SHARE * jnp.where(unit > 0, 0, tangent).max()
    )
    return reciprocal(rtol * (tangent + FLOOR_SHARE * typical) + ROUNDINGS * eps_of(state) * unit)
