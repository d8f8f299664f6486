"""One randomised step of one member: what the time loop, the filter and the pilot run share."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..backend.vector import Vector, uses_lanes
from ..methods import Method
from ..model.state import Structure
from ..model.system import System
from ..noise import Move, Outcome, Randomisation
from .mesh import Step


class Scheme(eqx.Module):
    """A field, a method and a noise. Without noise it is the deterministic method."""

    field: Callable[..., PyTree]
    method: Method
    noise: Randomisation | None
    structure: Structure = eqx.field(static=True)
    positive: bool = eqx.field(static=True)

    def system(self, args: PyTree, step: Step) -> System:
        def clock(t: Array) -> Array:
            # The clamp mends rounding only, so derivatives in time pass through it.
            t = jnp.asarray(t, self.structure.dtype)
            inside = lax.stop_gradient(jnp.clip(t, step.earliest, step.latest))
            return inside + (t - lax.stop_gradient(t))

        # Newton must see where the field ends, or it could settle on a mirrored root.
        mirrors = self.positive and not self.method.iterates
        return System(self.field, args, self.structure, clock, mirrors)

    def advance(
        self, args: PyTree, step: Step, y: Vector, z: Any, offset: Any = None, bridge: Any = None
    ) -> Outcome:
        """Take `step`, or its first `offset`, with the noise's random variable `z`."""
        system, move = self.system(args, step), Move(step.start, y, step.size, offset, bridge)
        if self.noise is None:
            flow = self.method.step(system, move.t, y, move.length)
            outcome = Outcome(flow.y, flow)
        else:
            outcome = self.noise.perturb(self.method, system, move, z)
        flow = outcome.flow._replace(rootless=jnp.asarray(outcome.flow.rootless))
        return outcome._replace(y=self.reflected(outcome.y), flow=flow)

    @property
    def in_lanes(self) -> bool:
        size = self.structure.size
        return uses_lanes(size, self.method.unknowns(size))

    def vector(self, state: Float[Array, " size"]) -> Vector:
        """A flat state, in the form in which this scheme's steps run fastest."""
        return Vector.of(state, self.in_lanes)

    def vectors(self, normals: Array) -> tuple[Vector, ...]:
        """Standard normals along a first axis, as the vectors that the noise takes."""
        assert self.noise is not None
        width = 1 if self.noise.shared else self.structure.size
        groups = normals.astype(self.structure.dtype).reshape(-1, width, *normals.shape[1:])
        return tuple(Vector.of(group, self.noise.shared or self.in_lanes) for group in groups)

    def reflected(self, y: Vector) -> Vector:
        # The true state is not negative, so reflection never adds to the error.
        return y.map(lambda x: jnp.where(x < 0, -x, x)) if self.positive else y

    def dosed(self, y: Vector, amount: Vector) -> Vector:
        y = y + amount
        # A dose cannot take away more than there is.
        return y.map(lambda x: jnp.where(x < 0, 0, x)) if self.positive else y
