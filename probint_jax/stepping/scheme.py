"""One randomised step of one member: what the time loop, the filter and the pilot run share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..backend import STATIC, Scalar, Vector, eps_of, record
from ..methods import Method
from ..model.events import DEFAULT_MOST, Event
from ..model.state import Structure
from ..model.system import System, call_user
from ..model.tolerance import Tolerance
from ..noise import Memory, Move, Outcome, Randomisation, step_with_error
from ..switching.survey import Roughness
from ..switching.switches import Moment, Switches
from .mesh import Step


class Estimates(NamedTuple):
    """A step's estimates of its error, which ignore the noise. Their tangents are the tangent's.

    Attributes:
        own: The method's `Flow.errors`.
        doubled: That from two half steps, if they were taken.
    """

    own: Sequence[Vector]
    doubled: Vector | None

    def sizes(self, method: Method, weights: Vector) -> Vector:
        """The size of each component's error."""
        sizes = method.error_sizes(self.own, weights) if self.own else jnp.zeros_like(weights)
        return sizes if self.doubled is None else jnp.maximum(sizes, abs(self.doubled))


@record
class Scheme:
    """A field, a method and a noise. Without noise it is the deterministic method.

    Attributes:
        tolerance: What each step's error is judged by. None on a mesh.
        roughness: What the field may hold that a step could pass over.
        locks_on_mesh: Whether steps on a mesh end at the field's switches, as they do with events.
        expects_slides: If not, there is no code for slides, and a member that meets one chatters.
        event_rows: How many times are recorded of an event that sets no limit.
    """

    field: Callable[..., PyTree]
    method: Method
    noise: Randomisation | None
    structure: Structure = dataclasses.field(metadata=STATIC)
    positive: bool = dataclasses.field(metadata=STATIC)
    tolerance: Tolerance | None = None
    events: tuple[Event, ...] = ()
    roughness: Roughness = dataclasses.field(default=Roughness.NONE, metadata=STATIC)
    locks_on_mesh: bool = dataclasses.field(default=False, metadata=STATIC)
    expects_slides: bool = dataclasses.field(default=True, metadata=STATIC)
    event_rows: int = dataclasses.field(default=DEFAULT_MOST, metadata=STATIC)

    @property
    def has_switches(self) -> bool:
        """Whether the field may have switches. On a mesh its kinks do not count."""
        kinks = Roughness.NONE if self.tolerance is None else Roughness.KINKS
        return bool(self.roughness & (Roughness.JUMPS | kinks))

    @property
    def searches_paths(self) -> bool:
        """Whether each step's path is searched for events, switches or pulses."""
        if self.tolerance is None:
            return bool(self.events) or (self.locks_on_mesh and self.has_switches)
        return bool(self.events or self.roughness & Roughness.SEARCHED)

    @property
    def event_capacities(self) -> list[int]:
        return [event.most or self.event_rows for event in self.events]

    def system(self, args: PyTree, step: Step) -> System:
        def clock(t: Array) -> Array:
            # The clamp mends rounding only, so derivatives in time pass through it.
            t = jnp.asarray(t, self.structure.dtype)
            inside = lax.stop_gradient(jnp.clip(t, step.earliest, step.latest))
            return inside + (t - lax.stop_gradient(t))

        # Newton must see where the field ends, or it could settle on a mirrored root.
        mirrors = self.positive and not self.method.iterates
        return System(self.field, args, self.structure, clock, mirrors, self.tolerance, step.inflow)

    def conditions(self, args: PyTree, t: Scalar, y: Vector) -> Vector:
        """The values of the events' conditions at `t` and `y`, as a vector."""
        state = self.structure.unflatten(y)
        values = [event.condition_at(t, state, args).astype(y.dtype) for event in self.events]
        return jnp.stack(values) if values else y[:0]

    def reset(
        self, event: Event, args: PyTree, t: Scalar, y: Vector, then: Vector | None
    ) -> Vector:
        """The state after an event's reset. A `Trigger` reads that in which it was set off too."""
        assert event.reset is not None
        structure = self.structure
        more = {} if then is None else {"then": structure.unflatten(then)}
        state = call_user(event.reset, "reset", t=t, y=structure.unflatten(y), args=args, **more)
        return structure.flatten(structure.conform(state, "The value of `reset(t, y, args)`"))

    def plain_rate(self, args: PyTree, t: Scalar, y: Vector) -> Vector:
        """The field on vectors, with no regard to jumps or infusions."""
        return System(self.field, args, self.structure, lambda t: t, mirrors=False).rate(t, y)

    def switches(self, args: PyTree) -> Switches:
        """The switches in the events' conditions, and in the field if it `has_switches`."""
        structure = self.structure

        def function(at: Moment) -> tuple[Vector, Vector]:
            rate = self.plain_rate(args, at.field_time, at.y) if self.has_switches else at.y
            return rate, self.conditions(args, at.t, at.y)

        state = jax.ShapeDtypeStruct((structure.size,), structure.dtype)
        return Switches(function, state, with_kinks=self.tolerance is not None)

    def advance(
        self,
        args: PyTree,
        step: Step,
        y: Vector,
        z: Vector | None,
        offset: Scalar | None = None,
        bridge: Array | None = None,
        is_dense: bool = False,
    ) -> Outcome:
        """Take `step`, or its first `offset`, with the noise's random variable `z`.

        If it `is_dense`, the outcome has the path through the part that is taken.
        """
        system = self.system(args, step)
        move = Move(step.start, y, step.size, offset, bridge, is_dense)
        if self.noise is not None and z is not None:
            outcome = self.noise.perturb(self.method, system, move, z)
        else:
            flow = self.method.checked_step(system, move.t, y, move.length)
            outcome = Outcome(flow.y, flow)
            if self.tolerance is not None and not flow.errors:
                flow, error = step_with_error(self.method, system, move.t, y, move.length, is_dense)
                outcome = Outcome(flow.y, flow, abs(error))
        if is_dense and outcome.flow.dense is None:
            raise TypeError(
                f"`{type(self.method).__name__}` claims dense output, but its step returned none. "
                "Return it as `Flow.dense`, or set `has_dense_output` to False."
            )
        if is_dense and outcome.path is None:
            outcome = outcome._replace(path=outcome.flow.dense)
        flow = outcome.flow._replace(rootless=jnp.asarray(outcome.flow.rootless), dense=None)
        return outcome._replace(y=self._inside(outcome.y), flow=flow)

    def compensated(
        self,
        args: PyTree,
        step: Step,
        y: Vector,
        z: Vector | None,
        outcome: Outcome,
        lost: Vector,
        memory: Memory,
    ) -> tuple[Vector, Vector]:
        """The end of a step from `y` by Kahan's summation, and what rounding has then `lost`.

        A noise that shows rounding moves the state by about one, which the next step takes back.
        """
        flow, eps = outcome.flow, eps_of(y)
        change = flow.y - y
        if flow.change is not None:  # A method may have moved its end since, as by a projection.
            change = jnp.where(abs(change - flow.change) <= eps * abs(flow.y), flow.change, change)
        change = change if outcome.noise is None else change + outcome.noise
        # What was lost of a state that a dose or a reset has replaced is void.
        total = shown = change + jnp.where(abs(lost) <= 16 * eps * abs(y), lost, 0)
        if self.noise is not None and z is not None:
            factor = self.noise.dither(self.system(args, step), Move(step.start, y, step.size), z)
            if factor is not None:
                if memory:  # With a sign of its own, it cannot cancel the noise that shares `z`.
                    factor *= 1 - 2 * ((64 * abs(memory[0][0])).astype(jnp.int32) & 1).astype(
                        y.dtype
                    )
                shown += lax.stop_gradient(jnp.where(change != 0, eps * factor * flow.y, 0))
        end = y + shown
        return self._inside(end), lax.stop_gradient(total - (end - y))

    def _inside(self, y: Vector) -> Vector:
        # Reflected, a member at zero would bounce, and its steps would shrink to follow that.
        return self.reflected(y) if self.tolerance is None else self.clamped(y)

    @property
    def error_power(self) -> int:
        """The power of the step's length with which its `Estimates` grow."""
        return self.method.estimate_power or self.method.order + 1

    @property
    def detects_stiffness(self) -> bool:
        return self.tolerance is not None and self.tolerance.detects_stiffness

    def variate(self, memory: Memory, normals: Array) -> tuple[Vector | None, Memory]:
        """A step's random variable, and what the noise remembers after it."""
        if self.noise is None:
            return None, memory
        return self.noise.variate(memory, self.vectors(normals))

    def vectors(self, normals: Array) -> tuple[Vector, ...]:
        """Splits standard normals along their first axis into the vectors that the noise takes."""
        assert self.noise is not None
        width = 1 if self.noise.shared else self.structure.size
        groups = normals.astype(self.structure.dtype).reshape(-1, width, *normals.shape[1:])
        return tuple(jnp.unstack(groups))

    def reflected(self, y: Vector) -> Vector:
        # The true state is not negative, so reflection never adds to the error.
        return jnp.where(y < 0, -y, y) if self.positive else y

    def clamped(self, y: Vector) -> Vector:
        return jnp.where(y < 0, 0, y) if self.positive else y
