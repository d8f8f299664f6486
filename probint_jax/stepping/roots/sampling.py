"""Samples a field that cannot be read along the path of a step, for what the stages have missed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...backend import Count, Flag, Scalar, Vector, while_needed
from ...noise import Interpolant

# The span is sampled at about this many times, besides the stages.
SAMPLES = 4096
# The stages of a step that is no longer than this many samples' spacing are dense enough.
STAGES = 3
# Something is missed if the path's defect, over one spacing, is worth this many tolerances.
MAX_DEFECT = 10


def misses_feature(
    slope: Callable[[Scalar, Vector], Vector],
    path: Interpolant,
    times: tuple[Scalar, Scalar],
    span: Scalar,
    weights: Vector,
    is_wanted: Flag,
) -> Flag:
    """Whether the true `slope` differs from that of a path, which has a start and a length in time."""
    (start, length), spacing = times, span / SAMPLES
    count = jnp.where(is_wanted & (length > STAGES * spacing), jnp.ceil(length / spacing), 0)

    def sample(search: tuple[Count, Flag]) -> tuple[Count, Flag]:
        share = (search[0].astype(count.dtype) + 0.5) / jnp.maximum(count, 1)
        y, change = jax.jvp(path.at, (share,), (1 / length,))
        defect = abs(slope(start + share * length, y) - change) * weights
        return search[0] + 1, defect.max() * spacing > MAX_DEFECT

    first = jnp.int32(0), jnp.array(False)
    return while_needed(lambda x: (x[0] < count.astype(jnp.int32)) & ~x[1], sample, first)[1]
