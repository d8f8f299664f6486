"""The Kalman update of an ensemble, as a serial square-root filter.

Independent data can be taken one at a time. Each then needs only the root of a number (Potter's
update, which Whitaker and Hamill (2002) brought to ensembles), and its innovation given the earlier
data is a term of the exact likelihood. With no matrix to factorise, derivatives of any order exist
however the ensemble's eigenvalues repeat, and precise data beside vague ones lose no digits.

With a taper, each component has an update of its own, in which a weight divides a datum's variance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend import compiled, row_of
from ..results.statistics import centred
from .taper import Neighbourhoods, Taper


class Innovations(NamedTuple):
    """Data less their predicted means, and the variances of those means, in units of `sd`."""

    values: Float[Array, "columns ..."]
    variances: Float[Array, "columns ..."]

    @property
    def squares(self) -> Float[Array, "columns ..."]:
        """The squared innovations, as shares of their expected size."""
        return self.values**2 / (1 + self.variances)


class Update(NamedTuple):
    """The updated members, and the innovations of each datum alone and given the earlier ones."""

    states: Float[Array, "members size"]
    marginal: Innovations
    conditional: Innovations


def updated(
    states: Float[Array, "members size"],
    misfits: Float[Array, "members columns"],
    taper: Taper | None,
) -> Update:
    """Condition the members on one row of data. Those that are NaN take no part, and stay NaN.

    Args:
        states: The forecast.
        misfits: The data less each member's prediction, in units of `sd`, and zero in the gaps.
        taper: None if each datum reaches all components in full.
    """
    count, mean, deviations = centred(states, 0)
    _, innovations, spread = centred(misfits, 0)
    root = jnp.sqrt(jnp.maximum(count[0, 0] - 1, 1).astype(states.dtype))
    own, predicted, innovations = deviations.T / root, -spread.T / root, innovations[0]
    marginal = Innovations(innovations, (predicted**2).sum(axis=1))
    if taper is None:
        own, shifts, conditional = _in_turn(own, predicted, innovations, jnp.ones_like(innovations))
    else:
        own, shifts, conditional = _localised(own, predicted, marginal, taper)
    moved = mean + shifts[None] + root * own.T
    return Update(jnp.where(jnp.isnan(states), jnp.nan, moved), marginal, conditional)


def _localised(
    own: Float[Array, "size members"],
    predicted: Float[Array, "columns members"],
    marginal: Innovations,
    taper: Taper,
) -> tuple[Float[Array, "size members"], Float[Array, " size"], Innovations]:
    """Each datum's innovation is the one in the update of the component that it reaches most."""

    def of_batch(near: Neighbourhoods) -> tuple[Array, Array, Innovations]:
        states = jnp.take(own, near.components, axis=0, mode="clip")[:, None]
        data = predicted[near.columns], marginal.values[near.columns], jnp.asarray(near.weights)
        moved, shifts, found = jax.vmap(_in_turn, (0, 1, 1, 1), (0, 0, 1))(states, *data)
        return moved[:, 0], shifts[:, 0], found

    results = [lax.map(jax.checkpoint(of_batch, prevent_cse=False), x) for x in taper.groups]
    shifts = jnp.zeros_like(own[:, 0])
    for group, (moved, shifted, _) in zip(taper.groups, results, strict=True):
        own = own.at[group.components].set(moved, mode="drop")
        shifts = shifts.at[group.components].set(shifted, mode="drop")
    found = zip(*(x for *_, x in results), marginal, strict=True)
    return own, shifts, Innovations(*(jnp.concatenate(x, axis=None)[taper.homes] for x in found))


def _in_turn(
    own: Float[Array, "size members"],
    predicted: Float[Array, "columns members"],
    innovations: Float[Array, " columns"],
    weights: Float[Array, " columns"],
) -> tuple[Float[Array, "size members"], Float[Array, " size"], Innovations]:
    """The state's new deviations and its mean's shift.

    `own` and `predicted` are the deviations of the state and of the predictions, scaled so that
    their squares sum to variances. Both are linear in a basis, which the data update. That is the
    identity, or with fewer data than members the deviations themselves.
    """
    columns, members = predicted.shape
    is_identity = columns >= members
    basis = jnp.eye(members, dtype=own.dtype) if is_identity else jnp.concatenate([predicted, own])

    def take_datum(carry: tuple[Array, Array], column: Array) -> tuple[tuple, Innovations]:
        basis, shifts = carry
        if is_identity:
            factors = row_of(predicted, column)
            spread, shift = (factors[:, None] * basis).sum(axis=0), (factors * shifts).sum()
        else:
            spread, shift = row_of(basis, column), row_of(shifts, column)
        found = Innovations(row_of(innovations, column) - shift, (spread**2).sum())
        weight = row_of(weights, column)
        total = 1 + weight * found.variances
        gains = (basis * spread[None]).sum(axis=1) * (weight / total)
        reduction = spread / (1 + lax.rsqrt(total))
        return (basis - jnp.outer(gains, reduction), shifts + gains * found.values), found

    loop = functools.partial(lax.scan, take_datum, xs=jnp.arange(columns, dtype=jnp.int32))
    (basis, shifts), found = compiled(loop, (basis, 0 * basis[:, 0]), width=basis.size)
    if not is_identity:
        return basis[columns:], shifts[columns:], found
    return jnp.matmul(own, basis, precision="highest"), (own * shifts[None]).sum(axis=1), found
