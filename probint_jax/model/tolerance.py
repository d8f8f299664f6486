"""How large one step's error may be."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend import Scalar, Vector


class Tolerance(eqx.Module):
    """An error of `atol + rtol * abs(y)` in each component.

    Attributes:
        detects_stiffness: Whether an explicit method should report signs of stiffness.
    """

    rtol: Scalar
    atol: Float[Array, ""] | Float[Array, " size"]
    detects_stiffness: bool = eqx.field(static=True, default=False)

    def weights(self, start: Vector, end: Vector) -> Vector:
        """The reciprocal of the error allowed in each component, on a step between two states."""
        atol = start.like(self.atol) if self.atol.ndim else self.atol
        allowed = abs(start).map(jnp.maximum, abs(end)) * self.rtol + atol
        return allowed.map(lambda x: 1 / (x + jnp.finfo(x.dtype).tiny))

    def excess(self, error: Vector, start: Vector, end: Vector) -> Scalar:
        """The worst component's error, as a multiple of what is allowed."""
        return (abs(error) * self.weights(start, end)).max()
