"""Whether a step passes a pole: a share s of it at which I - s J is singular.

The determinant's sign shows only an odd number of poles. So this follows log |det| from a step
that is too short to have any up to the whole one. That curve plunges at each pole, and the strides
that follow it shrink to nothing there. The determinant depends neither on the components' order
nor on their units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ..backend import Count, Flag, Scalar, select, while_needed

# A stride counts if a straight line foretold the curve to within this much.
_SURPRISE = 0.05
_SHORTEST, _LONGEST = 1e-4, 1.0
_MAX_STRIDES = 10_000


class _Curve(NamedTuple):
    """A point of log |det| against log s, with the slope there and the next stride's length."""

    position: Scalar
    height: Scalar
    slope: Scalar
    stride: Scalar
    strides: Count


def passes_no_pole(
    log_determinant: Callable[[Scalar], Scalar], largest: Scalar, size: int, needed: Flag
) -> Flag:
    """Whether I - s J stays invertible as s grows to 1, judged by following log |det|.

    `log_determinant(s)` is NaN unless det(I - s J) > 0, and `largest` is J's largest entry.
    """

    def going(curve: _Curve) -> Flag:
        return (curve.position < 0) & (curve.stride > _SHORTEST) & (curve.strides < _MAX_STRIDES)

    def follow(curve: _Curve) -> _Curve:
        position = jnp.minimum(curve.position + curve.stride, 0)
        stride, height = position - curve.position, log_determinant(jnp.exp(position))
        surprise = abs(height - curve.height - curve.slope * stride)
        growth = jnp.where(surprise < _SURPRISE / 3, 1.5, 1).astype(stride.dtype)
        slope, longer = (height - curve.height) / stride, jnp.minimum(stride * growth, _LONGEST)
        onward = _Curve(position, height, slope, longer, curve.strides + 1)
        again = curve._replace(stride=stride / 2, strides=curve.strides + 1)
        return select(surprise <= _SURPRISE, onward, again)

    # So short a step changes the determinant by less than a hundredth.
    start = jnp.minimum(-jnp.log(largest * (100.0 * size)), -_LONGEST)
    zero, stride = jnp.zeros_like(start), jnp.where(needed, 0.5, 0).astype(start.dtype)
    return (
        while_needed(going, follow, _Curve(start, zero, zero, stride, jnp.int32(0))).position >= 0
    )
