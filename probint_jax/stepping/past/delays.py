"""How a member's steps meet its delays.

A step ends where a delayed time reaches a break in the past, which makes a new break, one level
higher. A step that is longer than a delay reads a guess at its own path, and is tried again with
that path until the two agree. The guess enters as `guess(t - τ) + w (y - guess(t))`, with w near 1
for a short delay, so that a stiff method has the delayed term in its Jacobian.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ...backend import (
    Count,
    Flag,
    Scalar,
    Vector,
    eps_of,
    is_finite,
    only_where,
    select,
    tangent_only,
    when_any,
)
from ...backend.jaxprs.staging import without_derivatives
from ...backend.vector import finite_or_zero
from ...noise import Interpolant
from ..breakpoints import Breakpoints, Position
from ..error_test import StepStats
from ..scheme import Scheme
from ..status import Status
from .history import OPEN, SMOOTH, History, Piece, Window, pieces_of

# A step's guess has settled once it is within this share of the tolerance. On a mesh it is within
# this power of the rounding error. The most tries are to a tolerance, and on a mesh.
SETTLED, SETTLED_ON_MESH, MAX_TRIES = 0.05, 2 / 3, (10, 40)
BELOW_ERROR = 0.2
# A derivative may settle later than its value, so under a trace a guess is tried this often.
MIN_TRIES = 3
# Under an implicit method, a delay below this share of the step reads only the guess's second half.
# The first holds the decay of the last step's noise in stiff components, which is no real slope.
SLIGHT = 0.05
# A delayed time is at a break once it is within this many roundings.
ROUNDINGS = 64
# With several delays, breaks are followed only as far as leaves about this many from each.
MAX_DESCENDANTS = 60


class DelayState(NamedTuple):
    """The past, and what is known of the step under way.

    Attributes:
        taylor: The first guess at that step's path: the Taylor series of the last one at its end.
        guess: The path of its last trial, if it has had any `tries`.
    """

    history: History
    windows: tuple[Window, ...]
    taylor: Piece
    guess: tuple[Piece, Piece]
    tries: Count


class DelayVerdict(NamedTuple):
    """Whether a trial `repeats` with a better guess, and any length to `aim` at to meet a break."""

    repeats: Flag
    aim: Scalar


@dataclass(frozen=True)
class Delays:
    """One member's delays. `lags` are those that are numbers, and `y0` is the default history."""

    scheme: Scheme
    args: PyTree
    breakpoints: Breakpoints
    lags: tuple[Scalar | None, ...]
    y0: Vector
    with_derivatives: bool

    @property
    def terms(self) -> int:
        return max(self.scheme.method.order, 5)

    @property
    def deepest(self) -> int:
        """The highest level of a break that steps are made to meet."""
        count, levels = len(self.lags), range(1, self.scheme.method.order)
        return max([1, *(x for x in levels if math.comb(x + count, count) <= MAX_DESCENDANTS)])

    def init(self, at: Position) -> DelayState:
        history = History.first(at.t, at.y, self.scheme.history_rows, self.terms)
        taylor = Piece(at.t, at.t, jnp.zeros_like(at.t), jnp.stack([at.y, 0 * at.y, 0 * at.y]))
        blank = taylor._replace(coefficients=history.pieces.coefficients[0])
        windows = (history.window_at(at.t - 1),) * len(self.lags)
        return DelayState(history, windows, taylor, (blank, blank), jnp.int32(0))

    def reader(
        self, state: DelayState, at: Position, length: Scalar
    ) -> Callable[[Scalar, Vector], Array]:
        """The past at each delay, as a function of the problem's time and the state, in a step."""
        shares = self._shares(at, length)

        def guessed(t: Scalar, is_slight: Flag) -> Vector:
            tried = select(
                (t >= state.guess[1].start) | is_slight, state.guess[1], state.guess[0]
            ).at(t)
            return jnp.where(state.tries > 0, tried, state.taylor.at(t))

        def read(time: Scalar, y: Vector) -> Array:
            t, found = time - self.breakpoints.origin, []
            for delayed, window, share in zip(
                self._delayed(t, y), state.windows, shares, strict=True
            ):
                is_open, is_before = window.high.piece == OPEN, window.low.piece < 0
                is_slight = (share > 1 - 2 * SLIGHT) & self.scheme.method.is_implicit
                is_ahead = (delayed > at.t) | (window.low.piece >= state.history.count) | is_slight
                is_ahead &= is_open
                value = jnp.where(
                    is_ahead, guessed(delayed, is_slight), state.history.value(delayed, window)
                )
                value += jnp.where(is_open & (share > 0), share * (y - guessed(t, is_slight)), 0)
                found.append(jnp.where(is_before, self._before_start(delayed, is_before), value))
            return self.scheme.clamped(jnp.stack(found))

        return read

    def judged(
        self,
        state: DelayState,
        scheme: Scheme,
        at: Position,
        path: Interpolant,
        length: Scalar,
        reach: Scalar,
        stats: StepStats,
        is_step: Flag,
    ) -> tuple[StepStats, DelayVerdict]:
        """The verdict on a trial of this `length`, of which a root may leave only its `reach`."""
        share = reach / jnp.where(length > 0, length, 1)
        first, last = self._delayed(at.t, at.y), self._delayed(at.t + reach, path.at(share))
        low, high = self._bounds(state)
        slack = self._slack(at.t + reach, last, (last - first) / jnp.where(reach > 0, reach, 1))
        shares = (jnp.where(last > first, high, low) - first) / (last - first)
        overshoots = ((last > high + slack) | (last < low - slack)) & (reach > slack)
        aim = reach * jnp.where(overshoots, jnp.clip(shares, 0.1, 1), np.inf).min()
        aim = jnp.where(is_step & stats.is_sound & overshoots.any(), aim, 0)
        is_short = (last > at.t + slack) | (self._shares(at, length) > 0)
        overlaps = is_step & (length > 0) & ((high == np.inf) & is_short).any()

        def change() -> Scalar:
            tried = self._with_guess(state, at, path, length, jnp.array(True))
            old, new = (self.reader(x, at, length) for x in (state, tried))

            def gaps(share: Scalar) -> Vector:
                inputs = self.breakpoints.problem_time(at.t + share * length), path.best().at(share)
                return abs(old(*inputs) - new(*inputs)).max(axis=0)

            gap, end = lax.map(gaps, jnp.array([0.5, 1], length.dtype)).max(axis=0), path.at(share)
            size = jnp.maximum(abs(at.y), abs(end))
            if scheme.tolerance is None:
                return gap.max() / (eps_of(gap) ** SETTLED_ON_MESH * size.max())
            gap = jnp.maximum(gap - ROUNDINGS * eps_of(gap) * size, 0)
            return scheme.tolerance.error_ratio(gap, at.y, end) / SETTLED

        # What the guess lacks is in no band, so if it can it settles to far below the step's error.
        may_repeat = state.tries < MAX_TRIES[scheme.tolerance is None]
        goal = 1 if scheme.tolerance is None else jnp.minimum(BELOW_ERROR * stats.error_ratio, 1)
        changes = when_any(overlaps, change, jnp.zeros_like(length))
        is_unsettled = overlaps & (changes > jnp.where(may_repeat, goal, 1))
        is_unsettled |= overlaps & (state.tries + 1 < MIN_TRIES * self.with_derivatives)
        # The first guess may be so poor that the error of its trial says nothing.
        is_excused = (
            (state.tries == 0) & jnp.isfinite(stats.error_ratio) & is_finite(path.at(share))
        )
        repeats = is_unsettled & may_repeat & (stats.is_sound | is_excused) & (aim == 0)
        stats = stats._replace(is_sound=stats.is_sound | repeats)
        return stats.unless(is_unsettled & ~may_repeat, Status.NO_ROOT), DelayVerdict(repeats, aim)

    def advanced(
        self,
        state: DelayState,
        old: Position,
        new: Position,
        path: Interpolant,
        length: Scalar,
        passes: Flag,
        repeats: Flag,
        level: Count,
    ) -> DelayState:
        """The state after an iteration, which has made a break of this `level` at its end."""
        history, pieces = state.history, pieces_of(path, old.t, length, self.terms)
        for piece in pieces:
            history = history.with_piece(piece, passes & (piece.start < new.t))
        share = (new.t - old.t) * pieces[0].rate
        first, second = jax.jvp(
            lambda x: jax.jvp(path.best().at, (x,), (1 + 0 * x,))[1], (share,), (1 + 0 * share,)
        )
        terms = jnp.where(level > 1, jnp.stack([first, second / 2]), 0)
        taylor = Piece(new.t, new.t, pieces[0].rate, jnp.concatenate([new.y[None], terms]))
        state = self._with_guess(state, old, path, length, repeats)
        is_new = (passes & (new.t > old.t)) | (level < SMOOTH)
        return state._replace(
            history=history.with_break(new.t, level), taylor=select(is_new, taylor, state.taylor)
        )

    def arrived(
        self, state: DelayState, at: Position, slope: Callable[[DelayState], Vector], is_going: Flag
    ) -> tuple[DelayState, Vector, Scalar, Count]:
        """The state with its windows for a step from `at`.

        It comes with the state `y`, the time until a break is met, and the member's status.
        """
        delayed, speeds = self._delayed(at.t, at.y), jnp.ones(len(self.lags), at.y.dtype)
        if any(x is None for x in self.lags):
            speeds = jax.jvp(self._delayed, (at.t, at.y), (jnp.ones_like(at.t), slope(state)))[1]
        slack = self._slack(*lax.stop_gradient((at.t, delayed, speeds)))
        ahead = lax.stop_gradient(delayed) + jnp.where(speeds < 0, -slack, slack)
        waits, y = self._waits(state, delayed, speeds), at.y
        low, high = self._bounds(state)
        crosses = is_going & ((ahead >= high) | (ahead < low))
        is_due = crosses.any() | (state.history.last.piece == state.history.count)
        old = state
        last, windows = when_any(
            is_due,
            functools.partial(self._moved_windows, state, at.t, ahead, crosses, waits),
            (state.history.last, state.windows),
        )
        history = state.history._replace(last=last)
        windows = tuple(
            x._replace(cursor=history.piece_at(t, x)) for x, t in zip(windows, delayed, strict=True)
        )
        state = state._replace(history=history, windows=windows)
        if self.with_derivatives:
            shift = functools.partial(
                only_where,
                crosses.any(),
                functools.partial(_saltation, slope),
                old,
                state,
                jnp.where(crosses, waits, 0),
            )
            y += when_any(crosses.any(), shift, jnp.zeros_like(y))
        waits = self._waits(state, delayed, speeds)
        is_lost = (history.oldest > 0) & (delayed < history.start_of(history.oldest)).any()
        status = jnp.where(is_lost, Status.HISTORY_FULL, Status.OK)
        is_valid = (delayed <= at.t + 1e-6 * self.breakpoints.span).all() & (
            self.breakpoints.sign > 0
        )
        return (
            state,
            y,
            jnp.where(waits > 0, waits, np.inf).min(),
            jnp.where(is_valid, status, Status.NEGATIVE_DELAY).astype(np.int32),
        )

    def slack_at(self, t: Scalar) -> Scalar:
        return self._slack(t, t, jnp.zeros_like(t))

    def _moved_windows(
        self, state: DelayState, t: Scalar, ahead: Vector, crosses: Array, waits: Vector
    ) -> tuple:
        """The last break, after any that the `crosses` make at `t`, and the windows at `ahead`."""
        history = state.history
        # In a neutral equation a break comes back no smoother than it was.
        smoothing = self.scheme.mass is None or not self.scheme.mass.is_neutral
        for window, time, has_crossed, wait in zip(
            state.windows, ahead, crosses, finite_or_zero(waits), strict=True
        ):
            level = (
                jnp.where(time >= window.high.time, window.high.level, window.low.level) + smoothing
            )
            is_followed = has_crossed & (level <= self.deepest)
            history = history.with_break(
                t + tangent_only(wait), jnp.where(is_followed, level, SMOOTH)
            )
        return history.last, tuple(map(history.window_at, ahead))

    def _shares(self, at: Position, length: Scalar) -> Vector:
        """The w of each delay, which is above zero for one that is under half the step."""
        t, y, length = lax.stop_gradient((at.t, at.y, length))
        lags = t - lax.stop_gradient(self._delayed(t, y))
        return jnp.where(length > 2 * lags, 1 - 2 * lags / jnp.where(length > 0, length, 1), 0)

    def _waits(self, state: DelayState, delayed: Vector, speeds: Vector) -> Vector:
        """The time until each delayed time leaves its window, at its present speed."""
        low, high = self._bounds(state)
        bound = jnp.where(speeds < 0, low, high)
        is_near = jnp.isfinite(bound) & (abs(speeds) > 0)
        return jnp.where(
            is_near,
            (jnp.where(is_near, bound, 0) - delayed) / jnp.where(is_near, speeds, 1),
            np.inf,
        )

    def _delayed(self, t: Scalar, y: Vector) -> Vector:
        """Each delayed time."""
        lags = self.scheme.lags(self.args, self.breakpoints.problem_time(t), y)
        pairs = zip(self.lags, lags, strict=True)
        return t - jnp.array([own if lag is None else lag for lag, own in pairs], y.dtype)

    def _before_start(self, t: Scalar, is_read: Flag) -> Vector:
        if self.scheme.history is None:
            return self.y0
        # Stages may pass the start by rounding, where the history need have no value.
        inside = lax.stop_gradient(jnp.where(is_read, jnp.minimum(t, 0), 0))
        inside += jnp.where(is_read, tangent_only(t), 0)
        return self.scheme.state_before(self.args, self.breakpoints.problem_time(inside))

    def _with_guess(
        self, state: DelayState, at: Position, path: Interpolant, length: Scalar, repeats: Flag
    ) -> DelayState:
        pieces = pieces_of(path.best(), at.t, length, self.terms)
        guess = select(repeats, (pieces[0], pieces[-1]), state.guess)
        return state._replace(guess=guess, tries=jnp.where(repeats, state.tries + 1, 0))

    def _bounds(self, state: DelayState) -> tuple[Vector, Vector]:
        return tuple(jnp.stack([x[side].time for x in state.windows]) for side in (0, 1))  # type: ignore[return-value, union-attr]

    def _slack(self, t: Scalar, delayed: Vector, speeds: Vector) -> Vector:
        clock = abs(t) + abs(self.breakpoints.origin)
        return (
            ROUNDINGS * eps_of(t) * (clock * (1 + abs(speeds)) + abs(delayed))
            + np.finfo(t.dtype).tiny ** 0.5
        )


def _saltation(
    slope: Callable[[DelayState], Vector], old: DelayState, new: DelayState, waits: Vector
) -> Vector:
    """Zeros, with the derivative in the times of crossings that the step's end has not followed."""

    def with_only(index: Count) -> Vector:
        windows = tuple(
            select(index == i, *x) for i, x in enumerate(zip(new.windows, old.windows, strict=True))
        )
        return slope(new._replace(windows=windows))

    slopes = without_derivatives(lambda: lax.map(with_only, jnp.arange(len(waits) + 1)))
    waits = finite_or_zero(waits)
    return (finite_or_zero(slopes[-1:] - slopes[:-1]) * tangent_only(waits)[:, None]).sum(0)
