"""What is noted of a member's fixed steps, since no error test vouches for them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ..backend import Flag, Scalar, Vector, eps_of, select, when_any
from ..switching.affine import is_affine
from ..switching.enclosure import Bounds, Enclosure
from ..switching.inlining import FOR_SLOPES, inlined
from ..switching.switches import Modes, Moment, Switches, Values
from .roots.bracketing import RootFunctions, first_crossing, not_zero
from .scheme import Scheme

# Noise below this share of the solution's size ends the suspicion of a runaway.
CALM = 0.01
FAR_LARGER = 10
# A switch that changes the field by less than this share, as a guard against 0 / 0 does, is benign.
MIN_JUMP = 1e-3


class Runaway(NamedTuple):
    """A member's record of wild steps, whose noise exceeds the solution's largest size.

    Such a member is on its way to infinity, and meanwhile its huge values would swamp the
    statistics. One wild step proves nothing, since a solution may start from next to nothing. So a
    member is only given up if it then overflows, or is still wild and far larger at the end.

    The first step of a wild stretch ended at the time `since`, and the `largest` size `before` it.
    """

    largest: Scalar
    before: Scalar
    since: Scalar
    is_wild_again: Flag

    def after(self, end: Scalar, y: Vector, amplitude: Vector) -> "Runaway":
        largest, noise = jnp.maximum(self.largest, abs(y).max()), amplitude.max()
        is_wild = (noise > largest) & (largest > 0)
        since = jnp.where(is_wild, jnp.minimum(self.since, end), self.since)
        since = jnp.where(noise < CALM * largest, np.inf, since)
        before = jnp.where(since < end, self.before, largest)
        return Runaway(largest, before, since, is_wild & (largest > FAR_LARGER * before))

    def lost_from(self, has_failed: Flag) -> Scalar:
        """The time from which the member's values mean nothing, or infinity."""
        return jnp.where(has_failed | self.is_wild_again, self.since, np.inf)


class MeshMonitor(NamedTuple):
    """The diagnostics of fixed steps. Each may be None, and none has a derivative.

    Attributes:
        peaks: The largest size so far of each component and of its noise.
        passed: The start of the first step with a switch inside it, or NaN.
    """

    peaks: tuple[Vector, Vector] | None
    runaway: Runaway | None
    passed: Scalar | None

    @classmethod
    def first(cls, scheme: Scheme, records_noise: bool, notes_switches: bool) -> "MeshMonitor":
        zeros, zero = (jnp.zeros(x, scheme.structure.dtype) for x in (scheme.structure.size, ()))
        may_run_away = scheme.noise is not None and scheme.noise.follows_error
        return cls(
            (zeros, zeros) if records_noise else None,
            Runaway(zero, zero, zero + np.inf, jnp.array(False)) if may_run_away else None,
            zero + np.nan if notes_switches else None,
        )

    def after(
        self,
        scheme: Scheme,
        args: PyTree,
        times: tuple[Scalar, Scalar, Scalar],
        states: tuple[Vector, Vector],
        amplitude: Vector | None,
        counts: Flag,
    ) -> "MeshMonitor":
        """The monitor after a step between two `states`, if that step `counts`.

        `times` are its start and end, and then its end on the member's own clock.
        """
        (peaks, runaway, passed), (*times_seen, end), states, amplitude = lax.stop_gradient(
            (self, times, states, amplitude)
        )
        if amplitude is not None:
            peaks = peaks and jax.tree.map(jnp.fmax, peaks, (abs(states[0]), abs(amplitude)))
            runaway = runaway and runaway.after(end, states[0], amplitude)
        if passed is not None:
            switches = dataclasses.replace(scheme, events=()).switches(lax.stop_gradient(args))
            passes = _passes_switch(switches, times_seen, states, counts & jnp.isnan(passed))
            passed = jnp.where(passes, times_seen[0], passed)
        return select(counts, MeshMonitor(peaks, runaway, passed), self)

    @property
    def noise_share(self) -> Scalar | None:
        """The largest ratio of a component's peak noise to that component's peak size."""
        if self.peaks is None:
            return None
        sizes, noises = self.peaks
        return jnp.where(sizes > 0, noises / jnp.where(sizes > 0, sizes, 1), 0).max()


def _passes_switch(
    switches: Switches, times: list[Scalar], states: tuple[Vector, Vector], is_wanted: Flag
) -> Flag:
    """Whether the field jumps on the line between a step's ends, and not at either of them."""
    if not switches.all:
        return jnp.array(False)
    (first, last), (start, end), one = times, states, jnp.ones_like(times[0])
    rounding = 16 * eps_of(first) * jnp.maximum(abs(first), abs(last)) / abs(last - first)
    inset = jnp.maximum(eps_of(first) ** (1 / 3), rounding)

    def moment(position: Scalar) -> Moment:
        share = inset + position * (1 - 2 * inset)
        t = first + share * (last - first)
        return Moment(t, t, start + share * (end - start))

    near, far = moment(0 * one), moment(one)
    modes = switches.modes(near)

    def values(position: Scalar) -> Values:
        return not_zero(switches.functions(moment(position), modes))

    def jumps() -> Flag:
        line = Enclosure(
            lambda t, y: switches.function_arrays(Moment(t, t, y), modes),
            *(near.t, far.t - near.t, [[near.y, far.y - near.y]]),
        )

        def bounds(low: Scalar, high: Scalar) -> Bounds:
            return line.between(low, high).lowered(-np.finfo(one.dtype).tiny)

        falling, no = np.full(len(switches.owners), -1), jnp.zeros(len(switches.owners), bool)
        starts, resolution = values(0 * one), 4 * eps_of(one) * one + rounding / 8
        functions = RootFunctions(
            values, bounds, 1, falling, jnp.isnan(starts), no, one, resolution
        )
        bracket = first_crossing(functions, starts, jnp.ones_like(starts), is_wanted).bracket
        at = moment(bracket.high)
        old, new = (switches.rate(at.t, at.y, x) for x in (modes, switches.modes(at)))
        size = jnp.maximum(abs(old), abs((end - start) / (last - first)))
        return functions.firing(bracket).any() & (abs(new - old) > MIN_JUMP * size).any()

    is_wanted &= inset < 0.5
    if not _may_come_and_go(switches, modes, near):
        is_wanted &= (values(one) < 0).any()
    return when_any(is_wanted, jumps, jnp.array(False))


def _may_come_and_go(switches: Switches, modes: Modes, at: Moment) -> bool:
    """Whether the function of a switch in time is curved, so that it may cross zero and return."""

    def of_time(at: Moment) -> list[Values]:
        pairs = zip(switches.function_arrays(at, modes), switches.all, strict=True)
        return [values for values, switch in pairs if not switch.is_of_state]

    jaxpr, constants = inlined(FOR_SLOPES, of_time, at)
    return not is_affine(jaxpr, len(constants))
