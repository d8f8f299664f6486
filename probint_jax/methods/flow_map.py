"""A user's own one-step method."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, PyTree

from ..backend import Vector
from ..checks import whole_number
from ..model.system import System, call_user
from .base import Flow, Method


class FlowMap(Method):
    """A method given as a function.

    Args:
        fn: A pure function `fn(field, t, y, dt, args)` that returns the state at `t + dt`.
            It sees states in the form of `y0`, and `dt` may be negative or zero.
        order: The order of accuracy, which sets the size of the noise.
    """

    fn: Callable[..., PyTree]
    order: int = eqx.field(static=True)

    def __init__(self, fn: Callable[..., PyTree], order: int) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` must be a function `fn(field, t, y, dt, args)`, but is {fn!r}.")
        self.fn = fn
        self.order = whole_number(order, "order", 1)

    def step(self, system: System, t: Array, y: Vector, dt: Array) -> Flow:
        state = call_user(
            self.fn, "fn", field=system.field, t=t, y=system.state(y), dt=dt, args=system.args
        )
        state = system.structure.conform(state, "The value of a `FlowMap`'s function")
        return Flow(system.structure.flatten(state))
