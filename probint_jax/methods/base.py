"""What is asked of a one-step method."""

import abc
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..backend import Flag, Scalar, Vector
from ..model.system import System
from .dense_output import DenseOutput, hermite


class Flow(NamedTuple):
    """The end of a step.

    Attributes:
        rootless: Whether an implicit equation had no acceptable root.
        errors: The method's own estimates of its error, as vectors with their signs. They must
            cover the interpolant's error too, and so be finite only if that is.
        error_ratio: An estimate as one multiple of `system.tolerance`. It says nothing of single
            components or of derivatives, so without `errors` those come from two half steps.
        dense: The step's interpolant. It is needed only with a tolerance.
        decay: About how many times over the fastest mode decays within an implicit step.
        change: `y` less the step's start, before that sum was rounded.
    """

    y: Vector
    rootless: Flag | bool = False
    error_ratio: Scalar | None = None
    errors: Sequence[Vector] = ()
    dense: DenseOutput | None = None
    decay: Scalar | None = None
    change: Vector | None = None


class Method(eqx.Module):
    """A one-step method: a pure map from one member's state to its next.

    Attributes:
        is_implicit: Whether it solves linear systems, and so suits stiff problems.
        coupled_stages: How many states one of those systems has as its unknowns.
        iterates: Whether it does so inside Newton's method.
        estimate_power: The power of dt in `Flow.errors`. None if the method has no estimate
            of its own, and its error is found from two half steps.
        has_dense_output: Whether it can give `Flow.dense`. If not, each value that is saved inside
            a step costs part of a step.
    """

    is_implicit: ClassVar[bool] = False
    coupled_stages: ClassVar[int] = 0
    iterates: ClassVar[bool] = False
    estimate_power: ClassVar[int | None] = None
    has_dense_output: ClassVar[bool] = False

    # A type checker would take an abstract variable for an argument of every constructor.
    if TYPE_CHECKING:

        @property
        def order(self) -> int: ...

    else:
        order: eqx.AbstractVar[int]

    @abc.abstractmethod
    def step(self, system: System, t: Scalar, y: Vector, dt: Scalar) -> Flow:
        """Advance `y` from `t` by `dt`, which may be negative or zero."""

    def error_sizes(self, errors: Sequence[Vector], weights: Vector) -> Vector:
        """The size of each component's error, from a step's `errors` and the norm's weights."""
        return functools.reduce(jnp.maximum, map(abs, errors))

    def looks_stiff(self, errors: Sequence[Vector], weights: Vector) -> Flag | bool:
        """Whether stability, and not accuracy, seems to limit a step with these `errors`."""
        return False

    def checked_step(self, system: System, t: Scalar, y: Vector, dt: Scalar) -> Flow:
        """`step`, with an error if its result is not what the method has declared."""
        flow, name = self.step(system, t, y, dt), type(self).__name__
        if not isinstance(flow, Flow):
            raise TypeError(f"`{name}.step` must return a `Flow`, such as `Flow(y + change)`.")
        if not isinstance(flow.dense, DenseOutput | None):
            raise TypeError(f"The `dense` of `{name}.step` must be a `DenseOutput`. Use `hermite`.")
        has_estimate = len(flow.errors) or flow.error_ratio is not None
        if system.tolerance is not None and self.estimate_power and not has_estimate:
            raise TypeError(
                f"`{name}` sets `estimate_power`, but its step gave no estimate. Return "
                "`Flow(y, errors=[...])`, or leave `estimate_power` out."
            )
        if system.needs_dense and flow.dense is None:
            # The ends of a step of first order are too rough for more than a line.
            change = flow.y - y
            slopes = (
                [change] * 2
                if self.order == 1
                else [system.rate(*x) * dt for x in ((t, y), (t + dt, flow.y))]
            )
            return flow._replace(dense=hermite(y, change, slopes[0], slopes[1]))
        return flow
