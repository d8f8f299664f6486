"""One randomised step of one member: what the time loop, the filter and the pilot run share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..backend import STATIC, Scalar, Vector, eps_of, record, tangent_only
from ..methods import Method
from ..model.events import DEFAULT_MOST, Event
from ..model.mass import Mass
from ..model.state import NUMBERS, Structure
from ..model.system import System, call_user
from ..model.tolerance import Tolerance
from ..noise import Memory, Move, Outcome, Randomisation, step_with_error
from ..switching.survey import Roughness
from ..switching.switches import Moment, Switches
from .mesh import Step

# The most numbers that a member keeps of its past.
MAX_HISTORY = 2**22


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
        delays: For each delay its function, or None for a number, which is among the `Stops`.
        history_rows: How many pieces of its past a member can keep.
        past: Within a step, the past at each delay as a function of the time and the state.
        is_locked: Whether the `field` has its switches locked, and its delays and mass built in.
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
    mass: Mass | None = dataclasses.field(default=None, metadata=STATIC)
    delays: tuple[Callable[..., PyTree] | None, ...] = ()
    history: Callable[..., PyTree] | None = None
    history_rows: int = dataclasses.field(default=0, metadata=STATIC)
    past: Callable[[Scalar, Vector], Array] | None = None
    is_locked: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def explicit_field(self) -> Callable[..., PyTree]:
        """The field as a function of `(t, y, args)`, with its past read and its mass reduced.

        Outside a step there is no past, and the state stands in for it.
        """
        if self.is_locked or not (self.delays or self.mass):
            return self.field
        structure = self.structure

        def field(t: Scalar, state: PyTree, args: PyTree) -> PyTree:
            more, y = {}, structure.flatten(state)
            if self.delays:
                rows = self.past(t, y) if self.past else [y] * len(self.delays)
                more = {"past": tuple(map(structure.unflatten, rows))}
            value = call_user(self.field, "field", t=t, y=state, args=args, **more)
            value = structure.conform(value, "The value of the field")
            return (
                structure.unflatten(self.mass.reduced(structure.flatten(value)))
                if self.mass
                else value
            )

        return field

    @property
    def max_history_rows(self) -> int:
        room = MAX_HISTORY // (self.structure.size * max(self.method.order, 5))
        return 2 ** max(room.bit_length() - 1, 6)

    @property
    def follows_slides(self) -> bool:
        return self.expects_slides and not (self.delays or self.has_constraints)

    @property
    def has_constraints(self) -> bool:
        return self.mass is not None and len(self.mass.algebraic) > 0

    def lags(self, args: PyTree, t: Scalar, y: Vector) -> list[Scalar | None]:
        """The value of each delay that is a function."""

        def value(delay: Callable[..., PyTree]) -> Scalar:
            found = call_user(delay, "delay", t=t, y=self.structure.unflatten(y), args=args)
            if not isinstance(found, NUMBERS) or jnp.size(found) != 1:
                raise ValueError(f"`delay(t, y, args)` must return one number, not {found!r}.")
            return jnp.reshape(found, ()).astype(y.dtype)

        return [None if x is None else value(x) for x in self.delays]

    def state_before(self, args: PyTree, t: Scalar) -> Vector:
        assert self.history is not None
        found = call_user(self.history, "history", t=t, args=args)
        return self.structure.flatten(self.structure.conform(found, "The value of `history`"))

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
            return inside + tangent_only(t)

        # Newton must see where the field ends, or it could settle on a mirrored root.
        mirrors = self.positive and not self.method.iterates
        parts = args, self.structure, clock, mirrors, self.tolerance, step.inflow, self.mass
        return System(self.explicit_field, *parts, needs_dense=bool(self.delays))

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
        return System(self.explicit_field, args, self.structure, lambda t: t, False).rate(t, y)

    def switches(self, args: PyTree) -> Switches:
        """The switches in the events' conditions, and in the field if it `has_switches`."""
        size, count = self.structure.size, len(self.delays)

        def function(at: Moment) -> tuple[Vector, Vector]:
            """The past counts as more of the state, so that its own search is no switch."""
            y, own = at.y[:size] if count else at.y, self
            if count:
                own = dataclasses.replace(self, past=lambda *_: at.y[size:].reshape(count, size))
            rate = own.plain_rate(args, at.field_time, y) if self.has_switches else y
            return rate, self.conditions(args, at.t, y)

        state = jax.ShapeDtypeStruct((size * (1 + count),), self.structure.dtype)
        return self.with_own_past(Switches(function, state, with_kinks=self.tolerance is not None))

    def with_own_past(self, switches: Switches) -> Switches:
        if not self.delays:
            return switches
        return switches.with_past(self.past or (lambda t, y: jnp.stack([y] * len(self.delays))))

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
        y = system.consistent(step.start, y)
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
            path = outcome.flow.dense
            if path is not None and self.noise is not None:  # A jump would come back with a delay.
                path = path._replace(increment=outcome.y - y)
            outcome = outcome._replace(path=path)
        flow = outcome.flow._replace(rootless=jnp.asarray(outcome.flow.rootless), dense=None)
        end = self._inside(outcome.y)
        if self.has_constraints:
            end = system.consistent(move.t + move.length, end)
        return outcome._replace(y=end, flow=flow)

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
