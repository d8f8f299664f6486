"""How large one step's error may be."""

from dataclasses import field

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend import STATIC, Scalar, Vector, eps_of, record

# Without `atol`, a component's error is relative down to this share of its largest size. No floor
# is lower than one rounding of that size.
RELATIVE_RANGE = 1e-5


@record
class Tolerance:
    """An error of `atol + rtol * abs(y)` in each component.

    Attributes:
        atol: None if it follows each component's own sizes, which `stepping.scales` tracks.
        detects_stiffness: Whether the method should report signs of stiffness.
        only_steers: Whether derivatives only steer a search, which judges by values. An implicit
            method keeps them stable, so its steps then need not answer to their error.
    """

    rtol: Scalar
    atol: Float[Array, ""] | Float[Array, " size"] | None
    detects_stiffness: bool = field(default=False, metadata=STATIC)
    only_steers: bool = field(default=False, metadata=STATIC)

    def floor(self, scale: Vector) -> Vector:
        """`atol`, or else the one that suits components whose largest sizes are `scale`."""
        if self.atol is not None:
            return jnp.zeros_like(scale) + self.atol
        return scale * jnp.maximum(RELATIVE_RANGE * self.rtol, eps_of(scale))

    def weights(self, start: Vector, end: Vector) -> Vector:
        """The reciprocal of the error allowed in each component, on a step between two states."""
        allowed = jnp.maximum(abs(start), abs(end)) * self.rtol
        return reciprocal(allowed if self.atol is None else allowed + self.atol)

    def error_ratio(self, error: Vector, start: Vector, end: Vector) -> Scalar:
        """The worst component's error, as a multiple of what is allowed."""
        return (abs(error) * self.weights(start, end)).max()


def reciprocal(allowed: Vector) -> Vector:
    """The weights for these `allowed` errors. An error that may be underflow is always allowed."""
    return 1 / (allowed + 256 * jnp.finfo(allowed.dtype).tiny)
