"""Notices a feature of the field that lies between a step's stages, and is no root."""

import jax
import jax.numpy as jnp

from ...backend import Count, Flag, Scalar, Vector, while_needed
from ...switching.pulses import hides_pulse
from ...switching.survey import Roughness
from ..breakpoints import Position
from ..scheme import Scheme
from .modes import LockedField, ModeState
from .search import Segment

# A feature is followed down to this share of the span.
NARROWEST = 1e-9
# A field that cannot be read is sampled about this many times in the span, besides the stages.
SAMPLES = 4096
# The stages of a step that is no longer than this many samples' spacing are dense enough.
STAGES = 3
# Something is missed if the path's defect, over one spacing, is worth this many tolerances.
MAX_DEFECT = 10


def steps_over(
    field: LockedField, state: ModeState, scheme: Scheme, segment: Segment, is_wanted: Flag
) -> Flag:
    """Whether a trial with this `scheme` has passed over a pulse, or anything in unread code."""
    (point, t, end, length, path, last, _), found = segment, jnp.array(False)
    if scheme.tolerance is None:
        return found
    span = field.breakpoints.span
    weights, spacing = scheme.tolerance.weights(path.start, last), span / SAMPLES
    count = jnp.where(is_wanted & (length > STAGES * spacing), jnp.ceil(length / spacing), 0)

    def rate(t: Scalar, y: Vector) -> Vector:
        t = field.breakpoints.problem_time(t)
        if field.is_locked:
            return field.switches.rate(t, y, state.modes)
        return field.scheme.plain_rate(field.args, t, y)

    def sample(search: tuple[Count, Flag]) -> tuple[Count, Flag]:
        share = (search[0].astype(count.dtype) + 0.5) / jnp.maximum(count, 1)
        y, change = jax.jvp(path.at, (share,), (1 / length,))
        defect = abs(field.slope(state, Position(point, t + share * length, y)) - change) * weights
        return search[0] + 1, defect.max() * spacing > MAX_DEFECT

    if Roughness.PULSES in scheme.roughness:
        found = hides_pulse(rate, (t, end), (path.start, last), path.bulge())
    if Roughness.UNREAD in scheme.roughness:
        start, stop = (jnp.int32(0), found), count.astype(jnp.int32)
        found = while_needed(lambda x: (x[0] < stop) & ~x[1], sample, start)[1]
    return found & is_wanted & (length > NARROWEST * span)
