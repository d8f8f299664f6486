"""The derivative in the times of jumps that coincide.

Between two jumps at the same time lies a step of length zero, and the derivative needs the field
after the one and before the other. No value of t gives that. But the field makes each jump by a
comparison, which can be turned on its own, and whose two sides say how fast its time moves.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..backend import Scalar, Vector
from ..backend.rewriting import rewritten
from ..backend.staging import is_inexact

_COMPARISONS = frozenset({"ge", "gt", "le", "lt"})
# Each comparison costs one more value of the field.
MOST_COMPARISONS = 256


def missed_change(
    rate: Callable[[Scalar], Vector], before: Scalar, after: Scalar, like: Vector
) -> Vector:
    """Zero, with the derivative that is missed by moving all jumps at a point along with it.

    `before` and `after` are the point's time as the field sees it on its two sides.
    """
    (gaps, earlier), (speeds, _) = jax.jvp(
        lambda t: _comparisons(rate, t), (before,), (jnp.ones_like(before),)
    )
    if not 0 < len(gaps) <= MOST_COMPARISONS:
        return jnp.zeros_like(like)
    later = _comparisons(rate, after)[1]
    speeds = lax.stop_gradient(speeds)
    turns = (earlier != later) & (speeds != 0)
    delays = jnp.where(turns, lax.stop_gradient(gaps) - gaps, 0) / jnp.where(turns, speeds, 1)
    # Row k has the first k comparisons turned.
    outcomes = jnp.where(np.tri(len(gaps) + 1, len(gaps), -1, bool), later[None], earlier[None])
    slopes = lax.stop_gradient(jax.vmap(lambda x: _with_outcomes(rate, before, x))(outcomes))
    changes = jnp.where(turns[:, None], slopes[:-1] - slopes[1:], 0)
    return (changes * delays[:, None].astype(changes.dtype)).sum(axis=0)


def _is_comparison(equation: JaxprEqn, inputs: list[Array]) -> bool:
    return equation.primitive.name in _COMPARISONS and is_inexact(inputs[0])


def _comparisons(rate: Callable[[Scalar], Vector], t: Scalar) -> tuple[Array, Array]:
    """The difference of the two sides in each comparison, and its outcome."""
    gaps, outcomes = [jnp.zeros(0, t.dtype)], [jnp.zeros(0, bool)]

    def note(equation: JaxprEqn, inputs: list[Array]) -> None:
        if _is_comparison(equation, inputs):
            gaps.append(jnp.ravel(jnp.subtract(*inputs)))
            outcomes.append(jnp.ravel(equation.primitive.bind(*inputs)))

    rewritten(note, rate, t)
    return jnp.concatenate(gaps), jnp.concatenate(outcomes)


def _with_outcomes(rate: Callable[[Scalar], Vector], t: Scalar, outcomes: Array) -> Vector:
    used = 0

    def force(equation: JaxprEqn, inputs: list[Array]) -> list[Array] | None:
        nonlocal used
        if not _is_comparison(equation, inputs):
            return None
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        used += (size := int(np.prod(shape)))
        return [outcomes[used - size : used].reshape(shape)]

    return rewritten(force, rate, t)
