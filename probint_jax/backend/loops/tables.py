"""The tables that a loop fills, in place and a few rows at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..aliases import Count, HostOrDevice, Scalar
from ..members import any_member
from ..vector import row_of
from .recurrences import while_needed


class Table(NamedTuple):
    """A table of `length` rows. `read(source, row)` gives a row's place in it, and its value.

    Attributes:
        is_batched: Whether an entry may have several rows.
    """

    length: int
    read: Callable[[PyTree, Count], tuple[Count, Array]] = lambda value, row: (row, value)
    is_batched: bool = False


class Entry(NamedTuple):
    """The rows from `first` up to `stop`, which may be none. Each row is written once."""

    first: Count
    stop: Count
    source: PyTree


def rows_before(
    keys: Float[HostOrDevice, " keys"], count: Count | int, first: Count, limit: Scalar
) -> Count:
    """The `stop` of an entry that takes the rows from `first` whose `keys` are below `limit`.

    The keys rise, and there are `count` rows in all.
    """
    keys, limit = lax.stop_gradient((jnp.asarray(keys, limit.dtype), limit))

    def gallop(search: tuple[Count, Count]) -> tuple[Count, Count]:
        row, stride = search
        is_passed = (row + stride <= count) & (row_of(keys, row + stride - 1) < limit)
        return jnp.where(is_passed, row + stride, row), jnp.where(
            is_passed, 2 * stride, stride >> 1
        )

    # Evenly spaced keys, which are the usual ones, need no search.
    density = jnp.asarray(count - 1, keys.dtype) / (row_of(keys, count - 1) - keys[0])
    place = jnp.ceil((limit - keys[0]) * density)
    guess = jnp.maximum(
        jnp.where(place < count, jnp.maximum(place, 0), count).astype(first.dtype), first
    )
    is_right = (guess == first) | (row_of(keys, guess - 1) < limit)
    is_right &= (guess == count) | (row_of(keys, guess) >= limit)
    start = jnp.where(is_right, guess, first), (~is_right).astype(jnp.int32)
    return while_needed(lambda search: search[1] > 0, gallop, start)[0]


def filled(table: Table, rows: Array, entry: Entry) -> Array:
    """A table's array, `rows`, with the rows of `entry` written in. It has forward derivatives."""

    def write(carry: tuple[Count, Array]) -> tuple[Count, Array]:
        row, rows = carry
        place, value = table.read(entry.source, row)
        place = jnp.where(row < entry.stop, place, table.length)
        options = {"mode": "drop", "unique_indices": True, "wrap_negative_indices": False}
        return row + 1, rows.at[place].set(value, **options)  # type: ignore[arg-type]

    if not table.is_batched:
        return write((entry.first, rows))[1]
    return lax.while_loop(lambda x: any_member(x[0] < entry.stop), write, (entry.first, rows))[1]
