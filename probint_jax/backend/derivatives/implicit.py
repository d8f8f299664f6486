"""Derivatives of a root that has been found without them."""

from collections.abc import Callable

from jax import lax
from jaxtyping import Array


def tangent_only(x: Array) -> Array:
    """Zeros with the derivatives of `x`."""
    return x - lax.stop_gradient(x)


def with_root_derivatives(newton_step: Callable[[Array], Array], root: Array, order: int) -> Array:
    """The `root`, with its derivatives up to this `order`.

    Newton's steps move only the derivatives, and each makes one more order exact.
    """

    def improved(_: object, x: Array) -> Array:
        return x + tangent_only(newton_step(x))

    return improved(0, root) if order == 1 else lax.fori_loop(0, order, improved, root)
