"""An open loop whose steps answer to the error of its derivatives too.

At rest a state has no error, so its steps would grow until its derivative is lost. They cannot
follow the caller's direction, or the derivative would not be linear. So the loop carries a *probe*:
its own tangent in one fixed, generic direction of the inputs that move, which may overrule each
verdict. The value and all derivatives come from this one loop, and so from the same steps.

Each further order of derivative adds a direction, and the probes for all mixed derivatives with it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..aliases import Flag
from ..jaxprs.staging import is_inexact
from ..loops.tables import Entry
from ..vector import eps_of, finite_or_zero, generic_vector, select
from .staged_loop import BoundLoop, StagedLoop

# The roundings that each iteration adds to a probe.
STIRRING = 8
# Arrays by their position among a function's inputs. A tangent leaves out those that are zero.
_Term: TypeAlias = dict[int, Array]


class Probed(NamedTuple):
    """A state or a trial, with its tangents for each set of directions that is not empty."""

    value: PyTree
    probes: list[_Term]


class ControlledLoop:
    """A staged loop on its flat inputs, with a direction for each set of `moved` inputs."""

    def __init__(
        self, loop: StagedLoop, flat: Sequence[Array], moved: Sequence[Sequence[int]]
    ) -> None:
        self.loop, self.plain = loop, BoundLoop(loop, flat)
        self.tables, self.count = self.plain.tables, len(flat) - loop.state_size
        self.may_restart = self.plain.may_restart
        self.constants = dict(enumerate(flat[: self.count]))
        carried = [self.count + i for i in loop.probed]
        # An input that is zero has no size of its own, and is most often added to the state.
        unit = jnp.stack([abs(flat[i]).max(initial=1) for i in carried]).max()
        terms: list[_Term] = [{} for _ in range(2 ** len(moved) - 1)]
        for order, positions in enumerate(moved):
            terms[2**order - 1] = _direction({i: flat[i] for i in positions}, unit, order)
        self.directions = [{i: x for i, x in term.items() if i < self.count} for term in terms]
        probes = [{i: term.get(i, jnp.zeros_like(flat[i])) for i in carried} for term in terms]
        self.first = Probed(self.plain.first, probes)

    def is_going(self, state: Probed) -> Flag:
        return self.plain.is_going(state.value)

    def attempt(self, state: Probed) -> tuple[Probed, PyTree]:
        def attempt(inputs: _Term) -> tuple[_Term, PyTree]:
            bound = self._bound(inputs)
            trial, verdict = bound.attempt(bound.first)
            return _inexact(trial, self._trial_start), (trial, verdict)

        probes, (trial, verdict) = self._expanded(attempt, state)
        for of_state, of_trial in zip(state.probes, probes, strict=True):
            tangents = (
                _with_leaves(state.value, of_state, self.count),
                _with_leaves(trial, of_trial, self._trial_start),
            )
            verdict = self.plain.overrule(
                *lax.stop_gradient((state.value, trial, verdict)), *tangents
            )
        return Probed(trial, probes), lax.stop_gradient(verdict)

    def commit(self, state: Probed, trial: Probed, verdict: PyTree) -> tuple[Probed, list[Entry]]:
        def commit(inputs: _Term) -> tuple[_Term, PyTree]:
            bound = self._bound(inputs)
            own = _with_leaves(trial.value, inputs, self._trial_start)
            after, entries = bound.commit(bound.first, own, verdict)
            leaves = _inexact(after, self.count)
            return {i: leaves[i] for i in state.probes[0]}, (after, entries)

        probes, (after, entries) = self._expanded(commit, state, trial)
        return Probed(after, jax.tree.map(_stirred, probes)), entries

    def restart(self, first: Probed, last: Probed) -> tuple[Probed, Flag]:
        state, is_needed = self.plain.restart(first.value, last.value)
        return Probed(state, select(is_needed, first.probes, last.probes)), is_needed

    @property
    def _trial_start(self) -> int:
        return self.count + self.loop.state_size

    def _bound(self, inputs: _Term) -> BoundLoop:
        return BoundLoop(self.loop, [inputs[i] for i in range(self._trial_start)])

    def _expanded(
        self, function: Callable[[_Term], tuple[_Term, PyTree]], state: Probed, *trial: Probed
    ) -> tuple[list[_Term], PyTree]:
        """The probes of the `function`'s first result, and its second, which has derivatives."""
        leaves = jax.tree.leaves([x.value for x in (state, *trial)])
        inputs = self.constants | dict(enumerate(leaves, self.count))
        parts = zip(self.directions, *(x.probes for x in (state, *trial)), strict=True)
        terms = lax.stop_gradient([functools.reduce(dict.__or__, x) for x in parts])
        if len(terms) == 1:
            (_, *probes), results = _mixed_derivatives(function, [inputs, *terms])
            return lax.stop_gradient(probes), results
        # To trace the derivatives of so many probes would take longer than to compute twice.
        (_, *probes), _ = _mixed_derivatives(function, [lax.stop_gradient(inputs), *terms])
        return probes, function(inputs)[1]


def _mixed_derivatives(
    function: Callable[[_Term], tuple[_Term, PyTree]], terms: list[_Term]
) -> tuple[list[_Term], PyTree]:
    """Nested JVPs. Term m, in and out, is the derivative in the directions that m's bits name."""
    if len(terms) == 1:
        value, auxiliary = function(terms[0])
        return [value], auxiliary
    lower, upper = terms[: len(terms) // 2], terms[len(terms) // 2 :]

    def inner(moving: list[_Term]) -> tuple[list[_Term], PyTree]:
        return _mixed_derivatives(function, [a | b for a, b in zip(lower, moving, strict=True)])

    moving = [{i: a[i] for i in b} for a, b in zip(lower, upper, strict=True)]
    values, tangents, auxiliary = jax.jvp(inner, (moving,), (upper,), has_aux=True)
    return values + tangents, auxiliary


def _direction(inputs: _Term, unit: Array, order: int) -> _Term:
    """A generic direction, in which each number moves by about its own size, or its array's."""
    direction, start = {}, 7 * order
    for position, x in inputs.items():
        size = finite_or_zero(abs(lax.stop_gradient(x)))
        largest = size.max(initial=0)
        size = jnp.where(size > 0, size, jnp.where(largest > 0, largest, lax.stop_gradient(unit)))
        pattern = generic_vector(x.size, size.dtype, start, is_signed=True).reshape(x.shape)
        direction[position], start = (size * pattern).astype(x.dtype), start + x.size
    return direction


def _stirred(probe: Array) -> Array:
    """A probe with a few roundings added, and without any entry that a singular slope has spoilt.

    It could otherwise come to exact rest, and miss an unstable mode that rounding keeps alive in
    the true derivative.
    """
    pattern = generic_vector(probe.size, probe.dtype, is_signed=True).reshape(probe.shape)
    return finite_or_zero(probe * (1 + STIRRING * eps_of(probe) * pattern))


def _inexact(tree: PyTree, start: int) -> _Term:
    return {i: x for i, x in enumerate(jax.tree.leaves(tree), start) if is_inexact(x)}


def _with_leaves(tree: PyTree, term: _Term, start: int) -> PyTree:
    leaves, treedef = jax.tree.flatten(tree)
    return jax.tree.unflatten(treedef, [term.get(i, x) for i, x in enumerate(leaves, start)])
