"""A member's own past: a ring of the polynomials of its steps, noise and all.

The path falls into smooth *stretches*, parted by *breaks*. A break's *level* is the order of the
derivative that jumps there. Each delay reads within a *window*, which is one stretch, so that a
step sees a smooth past. Times count from the start of the span.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...backend import Count, Flag, Scalar, Vector, row_of, select
from ...backend.vector import with_row
from ...noise import Interpolant

# The level that stands for no break, and the end of a window that takes in the present.
SMOOTH, OPEN = np.int32(99), np.int32(2**30)
# A search first tries so many pieces from where the step's start was read.
NEARBY = 8


class Piece(NamedTuple):
    """A polynomial in `(t - origin) * rate`, which holds from `start`, or arrays of those."""

    start: Scalar
    origin: Scalar
    rate: Scalar
    coefficients: Float[Array, "terms size"]

    def at(self, t: Scalar, reach: float = np.inf) -> Vector:
        """The value at `t`, going on for no more than `reach` steps beyond its own."""
        share = (t - self.origin) * self.rate
        share = jnp.where(abs(share - 0.5) > reach, 0.5 + reach * jnp.sign(share - 0.5), share)
        *rest, value = jnp.unstack(self.coefficients)
        for term in reversed(rest):
            value = term + value * share
        return value


def pieces_of(path: Interpolant, t: Scalar, length: Scalar, terms: int) -> list[Piece]:
    rate, polynomials = 1 / jnp.where(length > 0, length, 1), path.polynomials()
    if len(polynomials[0]) > terms:
        raise TypeError(f"With delays, a method's interpolant may have at most {terms} terms.")
    return [
        Piece(
            lax.stop_gradient(t + length * (i / len(polynomials))),
            t,
            rate,
            jnp.stack(x + [0 * x[0]] * (terms - len(x))),
        )
        for i, x in enumerate(polynomials)
    ]


class Break(NamedTuple):
    """A time at which a derivative jumps, and the number of the first piece after it."""

    time: Scalar
    level: Count
    piece: Count


class Window(NamedTuple):
    """The stretch in which a delay reads, and the piece that it read at the step's start.

    Before the span's start the low piece is −1.
    """

    low: Break
    high: Break
    cursor: Count


class History(NamedTuple):
    """The ring, in which piece number k has the row k modulo its length.

    Attributes:
        breaks: For each piece, the last break before it.
        last: The last break of all. If no piece follows it yet, it is at the present.
    """

    pieces: Piece
    breaks: Break
    count: Count  # type: ignore[assignment]
    last: Break

    @classmethod
    def first(cls, t: Scalar, y: Vector, rows: int, terms: int) -> "History":
        times, numbers = jnp.zeros(rows, t.dtype), jnp.zeros(rows, np.int32)
        pieces = Piece(times, times, times, jnp.zeros((rows, terms, len(y)), y.dtype))
        zero = jnp.int32(0)
        return cls(pieces, Break(times, numbers, numbers), zero, Break(t, zero, zero))

    @property
    def oldest(self) -> Count:
        """The first piece that is still there. The two rows after the last are scratch."""
        return jnp.maximum(self.count - (len(self.pieces.start) - 2), 0)

    def with_piece(self, piece: Piece, is_kept: Flag) -> "History":
        row, tables = self._row(self.count), (self.pieces, self.breaks)
        pieces, breaks = (
            type(table)(*(with_row(row, x, new) for x, new in zip(table, own, strict=True)))
            for table, own in zip(tables, (piece, self.last), strict=True)
        )
        return History(pieces, breaks, self.count + is_kept, self.last)  # type: ignore[arg-type]

    def with_break(self, time: Scalar, level: Count) -> "History":
        """Of several breaks at one time, the lowest level counts."""
        is_new = level < jnp.where(self.last.piece == self.count, self.last.level, SMOOTH)
        return self._replace(last=select(is_new, Break(time, level, self.count), self.last))

    def start_of(self, piece: Count) -> Scalar:
        return row_of(self.pieces.start, self._row(piece))

    def piece_at(self, t: Scalar, window: Window) -> Count:
        """The piece of the `window` that holds at `t`, or else the nearest one."""
        t, low = lax.stop_gradient(t), jnp.maximum(window.low.piece, self.oldest)
        high = jnp.minimum(window.high.piece, self.count)
        for near in window.cursor, window.cursor + NEARBY:
            is_inside, is_before = (low < near) & (near < high), self.start_of(near) <= t
            low = jnp.where(is_inside & is_before, near, low)
            high = jnp.where(is_inside & ~is_before, near, high)
        return _last_with(lambda piece: self.start_of(piece) <= t, low, high)

    def value(self, t: Scalar, window: Window) -> Vector:
        row = self._row(self.piece_at(t, window))
        return Piece(*(row_of(x, row) for x in self.pieces)).at(t, reach=2.5)

    def window_at(self, t: Scalar) -> Window:
        """The window that holds the time `t`."""
        nowhere = Break(jnp.full_like(t, np.inf), jnp.int32(SMOOTH), jnp.int32(OPEN))
        before = Break(-nowhere.time, nowhere.level, jnp.int32(-1))
        piece = _last_with(lambda piece: self.start_of(piece) <= t, self.oldest, self.count)
        low = self._break_before(piece)
        end = (
            _last_with(
                lambda other: self._break_before(other).piece == low.piece, piece, self.count
            )
            + 1
        )
        high = select(end < self.count, self._break_before(end), self.last)
        found = select(
            t >= self.last.time, Window(self.last, nowhere, piece), Window(low, high, piece)
        )
        start = select(self.count > 0, self._break_before(jnp.int32(0)), self.last)
        return select((t < start.time) & (self.oldest == 0), Window(before, start, piece), found)

    def _break_before(self, piece: Count) -> Break:
        return Break(*(row_of(x, self._row(piece)) for x in self.breaks))

    def _row(self, piece: Count) -> Count:
        return piece & (len(self.pieces.start) - 1)


def _last_with(test: Callable[[Count], Flag], low: Count, high: Count) -> Int[Array, ""]:
    """The last number from `low` up to, and not at, `high` that passes a test, or else `low`."""

    def halved(ends: tuple[Count, Count]) -> tuple[Count, Count]:
        passes = test(middle := (ends[0] + ends[1]) >> 1)
        return jnp.where(passes, middle, ends[0]), jnp.where(passes, ends[1], middle)

    return lax.while_loop(lambda ends: ends[1] - ends[0] > 1, halved, (low, high))[0]
