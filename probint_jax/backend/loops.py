"""Loops whose length differs by member, in forms that `vmap` and XLA handle quickly."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_State = TypeVar("_State")


def repeat_while(
    condition: Callable[[_State], Array], body: Callable[[_State], _State], start: _State
) -> _State:
    """`lax.while_loop`, from a start that already differs by member.

    Otherwise `vmap` finds that out by tracing the body again, and the loops inside it too.
    """
    going = condition(start)
    differing = jax.tree.map(lambda x: lax.select(going, x, x), start)
    return lax.while_loop(condition, body, differing)


def only_if(needed: Array, test: Callable[..., Array], *inputs: Any) -> Array:
    """`needed & test(*inputs, needed)`. Under `vmap` a `cond` would run the test regardless."""
    never = jnp.zeros_like(needed)

    def once(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The barrier keeps XLA from lifting the test's work out of the loop.
        return never, test(*lax.optimization_barrier((*inputs, state[0])))

    return repeat_while(lambda state: state[0], once, (needed, never))[1]
