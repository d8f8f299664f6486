"""Things that happen when the state meets a condition."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend import Real, Scalar
from ..checks import is_traced, whole_number
from .state import NUMBERS
from .system import call_user

# Under a trace, where shapes are fixed, this many times of an event are recorded by default.
DEFAULT_MOST = 32


class Event(eqx.Module):
    """Fires where `condition` crosses zero. With no reset and no stop it only records the time.

    A condition that is zero at the start, or just after its own reset, does not fire there. A dose
    or another event's reset that carries it across zero fires it at once. Events at the same time
    fire in the order of the list, and a value saved at that time includes their resets.

    Args:
        condition: A function `condition(t, y, args)` that returns one real number.
        reset: A function `reset(t, y, args)` that returns the new state.
        direction: 1 for crossings upwards alone, -1 for those downwards, and 0 for both.
        stop: Whether the member ends there. It is `ok`, and keeps its last state.
        most: How many of its times are recorded. Later crossings still fire, and are counted.
            By default all are, or 32 under a trace such as `jit`.
    """

    condition: Callable[..., Real]
    reset: Callable[..., PyTree] | None
    direction: int = eqx.field(static=True)
    stop: bool = eqx.field(static=True)
    most: int | None = eqx.field(static=True)

    def __init__(
        self,
        condition: Callable[..., Real],
        *,
        reset: Callable[..., PyTree] | None = None,
        direction: int = 0,
        stop: bool = False,
        most: int | None = None,
    ) -> None:
        if not callable(condition):
            raise TypeError(
                f"`condition` must be a function of (t, y, args), but is {condition!r}."
            )
        if reset is not None and not callable(reset):
            raise TypeError(
                f"`reset` must be a function of (t, y, args), or None, but is {reset!r}."
            )
        if is_traced(direction) or np.ndim(direction) or direction not in (-1, 0, 1):
            raise ValueError(f"`direction` must be 1, -1 or 0, but is {direction!r}.")
        if not isinstance(stop, bool | np.bool_):
            raise TypeError(f"`stop` must be True or False, but is {stop!r}.")
        self.condition, self.reset = condition, reset
        self.direction, self.stop = int(direction), bool(stop)
        self.most = None if most is None else whole_number(most, "most", 1)

    def condition_at(self, t: Scalar, y: PyTree, args: PyTree) -> Scalar:
        """The value of `condition`, or an error that says what is wrong with it."""
        value = call_user(self.condition, "condition", t=t, y=y, args=args)
        is_number = isinstance(value, NUMBERS) and np.size(value) == 1
        if not is_number or jnp.asarray(value).dtype.kind not in "iuf":
            raise ValueError(
                f"`condition(t, y, args)` must return one real number, but returned {value!r}. For "
                "`y[0] > 1`, return `y[0] - 1`. Give each condition an `Event` of its own."
            )
        return jnp.reshape(value, ())

    def priority_at(self, t: Scalar, y: PyTree, args: PyTree) -> Scalar:
        priority = getattr(self, "priority", None)
        value = jnp.asarray(-np.inf if priority is None else priority(t, y, args), t.dtype)
        return jnp.where(jnp.isnan(value), -np.inf, value)


class Trigger(Event):
    """An event as SBML has them: it fires as its condition, which is never zero, turns positive.

    Its reset is `reset(t, y, args, then)`, where `then` is the state in which it was set off.

    Attributes:
        is_persistent: If not, it is cancelled should its condition turn negative before its turn.
        priority: A function of `(t, y, args)`. Of those that are pending, the highest fires first.
        repeats: Whether it fires again at once if its reset leaves its condition positive.
        overflows: Whether it fails the member, with `QUEUE_FULL`.
    """

    is_persistent: bool = eqx.field(static=True)
    priority: Callable[..., Real] | None
    repeats: bool = eqx.field(static=True)
    overflows: bool = eqx.field(static=True)

    def __init__(
        self,
        condition: Callable[..., Real],
        reset: Callable[..., PyTree],
        is_persistent: bool,
        priority: Callable[..., Real] | None = None,
        repeats: bool = False,
        overflows: bool = False,
    ) -> None:
        super().__init__(condition, reset=reset, direction=1)
        self.is_persistent, self.priority = is_persistent, priority
        self.repeats, self.overflows = repeats, overflows


def next_to_fire(pending: Array, priorities: Array, turn: Array) -> Array:
    """A flag on the pending event of the highest priority.

    SBML leaves a tie to chance, so a hash of the `turn` breaks it. Events with no priority, or an
    infinite one, keep their order.
    """
    is_top = pending & (priorities >= jnp.where(pending, priorities, -np.inf).max())
    lots = jnp.arange(len(pending), dtype=np.uint32) + np.uint32(2**16) * turn.astype(np.uint32)
    for _ in range(3):
        lots = (lots ^ lots >> 15) * np.uint32(0x2C1B3C6D)
    lots = jnp.where(is_top, 1 + jnp.where(jnp.isfinite(priorities), lots >> 8, 0), 0)
    return is_top & (np.arange(len(pending)) == lots.argmax())
