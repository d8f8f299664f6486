"""Error control that does not depend on units: the floor under each component, with `atol=None`.

A component's error is relative to its size, down to a small share of its largest size so far. That
needs three exceptions, and the first two are guesses, which a member checks as it goes. Where one
proves wrong, it starts again with what it has learnt.

1. A component that leaves zero as a high power of the time has the same relative error in a step of
   any length. While it rises it is *excused*, in the hope that it will outgrow those errors. If it
   has not by the end, the next pass knows how large it gets.
2. A component under its floor is *hidden*: its relative error is lost. That is harmless if others
   feed it back up, and not if it grows by itself. It then has no floor in the next pass.
3. An error that the rounding of the field explains is no reason for a shorter step.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..backend import Count, Flag, Scalar, Vector, eps_of, select, when_any, while_needed
from ..backend.vector import generic_vector
from ..model.tolerance import Tolerance, reciprocal

# A component is excused until its errors are within this many tolerances of its largest size. If
# they end above the second figure, the member starts again.
OUTGROWN, MAX_DEBT = 2.0, 30.0
# It stays excused, too, while it rises faster than this power of the time.
STEEP = 2
# If it levels off with errors above this share of its size, the member starts again at once.
GROSS = 1e-2
# A component is hidden once its steps may err by this many times `rtol`, relative to its size.
HIDDEN = 100.0
# It is fed if the components that are not hidden explain this share of its growth.
FED = 0.1
# The restarts that act on the components at fault. One more takes the floor from under all.
MAX_RESTARTS = 3
# Only an error above this share of a step's change is tested for being rounding.
JAGGED = 1e-3
# The floor of an excused component, as a multiple of its size. It keeps out of the method's norm.
_FAR_ABOVE = 1e6


class Scales(NamedTuple):
    """What a member knows of the sizes of its components. None of it has a derivative.

    Attributes:
        peak: The largest size so far in this pass.
        expected: The largest size in an earlier pass, or zero.
        debt: The largest error of any step so far.
        is_young: Whether the component is excused for as long as it rises.
        is_relative: Whether an earlier pass has shown that the component must have no floor.
        birth_ratio: The worst error ratio, in the last trial, of components that left zero in it.
        is_amplified: Whether a hidden component has grown by itself.
        is_refuted: Whether that, or an excuse that has failed, ends the pass.
    """

    peak: Vector
    expected: Vector
    debt: Vector
    is_young: Bool[Array, " size"]
    is_hidden: Bool[Array, " size"]
    is_relative: Bool[Array, " size"]
    birth_ratio: Scalar
    is_amplified: Flag
    is_refuted: Flag
    restarts: Count

    @classmethod
    def first(cls, y: Vector) -> "Scales":
        zeros, no = jnp.zeros_like(y), jnp.zeros(y.shape, bool)
        zero, false = jnp.zeros((), y.dtype), jnp.array(False)
        return cls(zeros, zeros, zeros, no, no, no, zero, false, false, jnp.int32(0))

    def scale(self, y: Vector) -> Vector:
        """The largest known size of each component, for a member that has reached `y`."""
        return jnp.maximum(jnp.maximum(self.peak, self.expected), abs(lax.stop_gradient(y)))

    def for_next_pass(
        self, rtol: Scalar, has_ended: Flag, has_failed: Flag
    ) -> tuple["Scales", Flag]:
        """The scales with which to start again, and whether the member must."""
        is_in_debt = self.debt > MAX_DEBT * rtol * self.peak
        may_retry = is_in_debt.any() & (self.restarts < MAX_RESTARTS)
        # The sizes on the way to a failure mean nothing.
        suspects = jnp.where(self.is_amplified, self.is_hidden, is_in_debt & has_failed)
        is_relative = self.is_relative | suspects | (self.restarts >= MAX_RESTARTS)
        is_known = has_ended & jnp.where(self.is_refuted, is_in_debt & ~self.is_young, True)
        scales = Scales.first(self.peak)._replace(
            expected=jnp.where(is_known & ~self.is_amplified, self.peak, self.expected),
            is_relative=is_relative,
            restarts=self.restarts + 1,
        )
        return scales, self.is_refuted | (may_retry & (has_ended | has_failed))


@dataclass(frozen=True)
class ScaledStep:
    """The error test of one trial step from `start`, under these `scales`.

    Attributes:
        rate: The field, for a shift in time from the step's end and a state.
        elapsed: The time from the last stop to the step's end.
        clock: The size of the time as the field sees it, which sets its rounding.
        is_shortest: Whether the step is nearly as short as the time can resolve.
    """

    scales: Scales
    tolerance: Tolerance
    start: Vector
    length: Scalar
    rate: Callable[[Scalar, Vector], Vector]
    elapsed: Scalar
    clock: Scalar
    is_shortest: Flag

    @property
    def floor(self) -> Vector:
        is_relative = self.scales.is_relative & ~self.is_shortest
        return jnp.where(is_relative, 0, self.tolerance.floor(self.scales.scale(self.start)))

    def for_method(self) -> Tolerance:
        """The tolerance with a number for each component's `atol`, as a method takes it."""
        scale = self.scales.scale(self.start)
        atol = jnp.where(self.scales.is_young, _FAR_ABOVE * scale, self.floor)
        return dataclasses.replace(self.tolerance, atol=atol)

    def judged(self, end: Vector, errors: Vector, is_wanted: Flag) -> tuple[Scalar, Scales]:
        """The error ratio of a trial with these `errors`, and the scales if it is accepted."""
        old, rtol = self.scales, self.tolerance.rtol
        scale, size = old.scale(self.start), jnp.maximum(abs(self.start), abs(end))
        floor = jnp.where(old.is_young, jnp.maximum(MAX_DEBT * old.debt, self.floor), self.floor)
        ratios = errors * reciprocal(rtol * size + floor)

        is_born = scale == 0
        birth_ratio = jnp.where(is_born & (size > 0), ratios, 0).max()
        is_power_law = (birth_ratio < 2 * old.birth_ratio) & (old.birth_ratio < 2 * birth_ratio)
        may_leave_zero = is_power_law | old.is_young.any() | self.is_shortest | (size == 0)
        is_excused = jnp.where(is_born, may_leave_zero, old.is_young & (abs(end) > scale))

        is_jagged = errors > jnp.minimum(JAGGED, rtol / JAGGED) * abs(end - self.start)
        is_suspect = is_jagged & (ratios > 0.01) & (ratios < np.inf) & is_wanted
        is_rounding = is_suspect & (errors <= self._rounding(end, scale, is_suspect))
        ratio = jnp.where(is_excused | is_rounding, 0 * errors, ratios).max()

        peak = jnp.maximum(old.peak, size)
        # A component that is little more than rounding takes a size whose floor covers that.
        # The first such step may be far shorter than those to come.
        margin = jnp.where(errors > JAGGED * peak, eps_of(peak) ** -0.5 / 100, MAX_DEBT)
        covering = margin * errors / self.tolerance.floor(jnp.ones_like(peak))
        peak = jnp.where(is_rounding & (errors > JAGGED * size), jnp.maximum(peak, covering), peak)
        debt = jnp.where(is_rounding, old.debt, jnp.maximum(old.debt, errors))
        new = old._replace(peak=peak, debt=debt, birth_ratio=birth_ratio)
        return ratio, self._with_hidden(self._with_young(new, end), end, is_wanted & (ratio <= 1))

    def _with_young(self, new: Scales, end: Vector) -> Scales:
        """`new` with the components that are still excused at the step's `end`."""
        old, rise = self.scales, (abs(end) - abs(self.start)) * self.elapsed / self.length
        is_in_debt = new.debt > OUTGROWN * self.tolerance.rtol * new.peak
        is_born = (old.scale(self.start) == 0) & is_in_debt & ~old.is_relative
        is_steep = abs(end) * (1 - self.length / self.elapsed) ** STEEP > abs(self.start)
        is_young = is_born | (old.is_young & (is_in_debt | is_steep))
        # Later on, to wait for the end is to learn the sizes of all the others too.
        is_early = (old.restarts == 0) & (self.elapsed < 8 * self.length)
        has_stalled = old.is_young & (abs(rise) < abs(end) / 8) & (new.debt > GROSS * new.peak)
        has_stalled &= is_early
        return new._replace(is_young=is_young & ~has_stalled, is_refuted=has_stalled.any())

    def _rounding(self, y: Vector, scale: Vector, is_suspect: Bool[Array, " size"]) -> Vector:
        """How far a few roundings of the field's inputs would move a step, where `is_suspect`."""
        eps, size = eps_of(y), abs(y)
        share = jnp.clip(self.tolerance.rtol / 2, 8 * eps, 1024 * eps)
        shift = jnp.where(y < 0, -share, share) * generic_vector(len(y), y.dtype)
        # A shift in time too small to matter, yet large enough that the field rounds another way.
        delay = self.tolerance.rtol * jnp.maximum(self.length, JAGGED * self.elapsed) / 8
        delay = jnp.maximum(delay, 8 * eps * self.clock)
        reach = jnp.where(self.scales.is_relative, size, jnp.maximum(scale, size))

        def rate(_: None, case: Array) -> tuple[None, Vector]:
            change = jnp.where(case == 1, reach, jnp.where(is_suspect & (case == 2), size, 0))
            return None, self.rate(jnp.where(case == 1, -delay, 0), y + shift * change)

        def measured() -> Vector:
            plain, all_moved, own_moved = lax.scan(rate, None, jnp.arange(3, dtype=np.int32))[1]
            # A component that relaxes quickly forgets most of a step's rounding.
            decay = abs(own_moved - plain) * reciprocal(share * size)
            return abs(all_moved - plain) * self.length / (1 + decay * self.length)

        return when_any(is_suspect.any(), measured, jnp.zeros_like(y))

    def _with_hidden(self, new: Scales, end: Vector, is_accepted: Flag) -> Scales:
        """`new` with the components that are hidden at the step's `end`, or have grown out."""
        old, scale = self.scales, new.scale(end)
        level = jnp.minimum(self.tolerance.floor(scale) / self.tolerance.rtol, scale / 10)
        is_low = (abs(end) <= level) | new.is_young
        # A dose that lifts a component leaves nothing of its old error.
        was_low = old.is_hidden & ((abs(self.start) <= level) | old.is_young)
        is_amplified = self._grows_unfed(end, was_low, was_low & ~is_low & is_accepted)
        size = jnp.maximum(abs(self.start), abs(end))
        is_hidden = (was_low & is_low) | (HIDDEN * size < level) | new.is_young
        is_hidden = jnp.where(is_amplified, was_low, is_hidden & ~old.is_relative)
        is_refuted = new.is_refuted | is_amplified
        return new._replace(is_hidden=is_hidden, is_amplified=is_amplified, is_refuted=is_refuted)

    def _grows_unfed(
        self, end: Vector, is_hidden: Bool[Array, " size"], emerges: Bool[Array, " size"]
    ) -> Flag:
        """Whether any component that `emerges` owes its growth to hidden ones alone.

        One that is fed counts as known, and may in turn explain those that it feeds.
        """
        growth = abs(end - self.start)

        def without_fed(search: tuple[Array, Count]) -> tuple[Array, Count]:
            unknown, rounds = search
            inflow = abs(self.rate(jnp.zeros_like(self.clock), jnp.where(unknown, 0, end)))
            is_fed = unknown & (inflow * self.length > FED * growth) & (inflow < np.inf)
            return unknown & ~is_fed, jnp.where(is_fed.any(), rounds - 1, 0)

        def is_open(search: tuple[Array, Count]) -> Flag:
            return (search[1] > 0) & (search[0] & emerges).any()

        unknown = while_needed(is_open, without_fed, (is_hidden, jnp.int32(len(end))))[0]
        return (unknown & emerges).any()


def after_trial(old: Scales, new: Scales, is_accepted: Flag, is_refused: Flag) -> Scales:
    """The scales after a turn whose trial would have led to the `new` ones."""
    birth_ratio = jnp.where(is_refused, new.birth_ratio, jnp.where(is_accepted, 0, old.birth_ratio))
    return select(is_accepted, new, old)._replace(birth_ratio=birth_ratio)
