"""An initial value problem, as the user states it."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..backend import Real, Times
from ..checks import MAX_COMPONENTS, instance, is_traced, real_number
from .doses import Dose, Records, checked_time
from .events import Event
from .mass import Mass
from .members import PerMember, count_members, first_member_of, map_per_member
from .state import NUMBERS, Structure, as_arrays, key_order, kind_of_number


class Problem(eqx.Module):
    """The initial value problem y' = field(t, y, args), y(span[0]) = y0.

    Args:
        field: A pure JAX function `field(t, y, args)` that returns a value in the form of `y`.
        y0: A scalar, an array or a PyTree. A list or tuple of scalars means a vector.
        span: The first and the last time. The last may be the smaller.
        args: Passed to `field`. Its numbers can change without a new compilation.
        names: One name for each entry of `y0`, in the order written, for plots and tables.
        jumps: Times at which `field` is discontinuous. Each step sees its own side of them.
            They may be `PerMember`.
        doses: Additions to the state at known times, as `Dose` objects.
        events: What happens when the state meets a condition, as `Event` objects.
        positive: Whether to reflect a component that a step would make negative.
        find_switches: Whether to read the field's code for comparisons, roundings, kinks and
            narrow pulses, so that no step passes over one.
        delays: Each is a number, `PerMember` or a function `(t, y, args)`. The field is then
            `field(t, y, args, past)`, where `past[i]` is the state at `t - delays[i]`.
        history: A function `history(t, args)` that gives the state before the start. The default
            is `y0`.
        mass: The constant M of M y′ = f: a matrix, or its diagonal in the form of `y0`. It may be
            singular, of index 1, and then the algebraic parts of `y0` are a guess.
    """

    field: Callable[..., PyTree]
    y0: PyTree
    span: tuple[Real, Real]
    args: PyTree
    names: tuple[str, ...] | None = eqx.field(static=True)
    jumps: tuple[Real | PerMember, ...]
    doses: tuple[Dose, ...]
    events: tuple[Event, ...]
    positive: bool = eqx.field(static=True)
    find_switches: bool = eqx.field(static=True)
    delays: tuple[Real | PerMember | Callable[..., Real], ...]
    history: Callable[..., PyTree] | None
    mass: Mass | None = eqx.field(static=True)
    _key_order: tuple | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        field: Callable[..., PyTree],
        y0: PyTree,
        span: Iterable[Real],
        args: PyTree = None,
        *,
        names: Iterable[str] | None = None,
        jumps: Times | PerMember = (),
        doses: Dose | Iterable[Dose] = (),
        events: Event | Iterable[Event] = (),
        positive: bool = False,
        find_switches: bool = True,
        delays: Real | PerMember | Callable[..., Real] | Iterable = (),
        history: Callable[..., PyTree] | None = None,
        mass: PyTree = None,
    ) -> None:
        if not callable(field):
            raise TypeError(f"`field` must be a function `field(t, y, args)`, but is {field!r}.")
        for name, flag in (("positive", positive), ("find_switches", find_switches)):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"`{name}` must be True or False, but is {flag!r}.")
        self.field = field
        self.y0 = _checked_start(y0, bool(positive))
        self._key_order = key_order(y0)
        self.span = _checked_span(span)
        self.args = args
        structure = structure_of(self.y0)
        self.names = _checked_names(names, y0, structure)
        self.jumps = tuple(checked_time(time, "jumps", most_axes=2) for time in _as_tuple(jumps))
        self.doses = _checked_doses(doses, structure)
        self.events = _as_tuple(events)
        for event in self.events:
            instance(event, Event, "events[i]", "`Event(condition)`")
        self.positive, self.find_switches = bool(positive), bool(find_switches)
        self.delays, self.history = _checked_delays(delays, history, self), history
        written = None if mass is None else structure.places_as_written(self._key_order)
        self.mass = None if written is None else Mass.of(mass, structure, written)
        member_count(self)


class LockedOnMesh(eqx.Module):
    """A field at whose switches the steps of a mesh end too, as if it had events."""

    field: Callable[..., PyTree]

    def __call__(self, t: Real, y: PyTree, args: PyTree) -> PyTree:
        return self.field(t, y, args)


def structure_of(y0: PyTree) -> Structure:
    """The structure of one member's state."""
    return Structure.of(as_arrays(first_member_of(y0)))


def member_count(problem: Problem) -> int | None:
    """The length of the `PerMember` axis, if there is one."""
    return count_members((problem.y0, problem.args, problem.jumps, problem.doses, problem.delays))


def _as_tuple(values: Any) -> tuple[Any, ...]:
    single = (
        isinstance(values, Dose | Event | PerMember)
        or callable(values)
        or (isinstance(values, NUMBERS) and np.ndim(values) == 0)
    )
    return (values,) if single else tuple(values)


def _checked_start(y0: PyTree, positive: bool) -> PyTree:
    y0 = as_arrays(y0)
    leaves = jax.tree.leaves(y0)
    numeric = all(isinstance(x, NUMBERS) and kind_of_number(x) in "biufcV" for x in leaves)
    if not numeric or not sum(map(np.size, leaves)):
        raise ValueError(f"`y0` must be a number, an array or a PyTree of them, but is {y0!r}.")
    if (size := structure_of(y0).size) > MAX_COMPONENTS:
        raise ValueError(
            f"The state has {size:,} components, and the limit is {MAX_COMPONENTS:,}. "
            "If its first axis counts members, mark it with `PerMember`."
        )
    # One member's bad start is that member's failure; a shared one is a mistake.
    shared = jax.tree.leaves(map_per_member(lambda _: None, y0))
    if not all(is_traced(x) or np.isfinite(x).all() for x in shared):
        raise ValueError("`y0` contains NaN or infinity. Give a finite initial value.")
    negative = (not is_traced(x) and np.any(np.real(np.asarray(x)) < 0) for x in leaves)
    if positive and (any(map(np.iscomplexobj, leaves)) or any(negative)):
        raise ValueError(
            "`positive=True` keeps every component at or above zero, but `y0` is negative or "
            "complex. Mend `y0`, or leave `positive` off."
        )
    return y0


def _checked_span(span: Iterable[Real]) -> tuple[Real, Real]:
    try:
        start, end = span
    except (TypeError, ValueError):
        raise ValueError(
            f"`span` must be a pair (first time, last time), but is {span!r}. "
            "Output times go in `save_at`."
        ) from None
    return real_number(start, "span[0]"), real_number(end, "span[1]")


def _checked_names(
    names: Iterable[str] | None, y0: PyTree, structure: Structure
) -> tuple[str, ...] | None:
    if names is None:
        return None
    given = (names,) if isinstance(names, str) else tuple(names)
    entries = sum(map(math.prod, structure.shapes))
    if len(set(given)) != len(given) or len(given) != entries:
        raise ValueError(
            f"`names` is {given}, but the state has {entries} entries. "
            "Give each entry one name of its own."
        )
    # JAX sorts a dict's keys, but a user names the entries as written, or by those keys.
    keys, given = structure.entry_names(), tuple(map(str, given))
    if set(keys) == set(given):
        return tuple(keys)
    written = structure_of(_as_written(y0)).entry_names()
    return tuple(map(dict(zip(written, given, strict=True)).__getitem__, keys))


def _as_written(tree: PyTree) -> PyTree:
    def ordered(node: PyTree) -> PyTree:
        is_dict = type(node) is dict
        return OrderedDict((k, _as_written(x)) for k, x in node.items()) if is_dict else node

    return jax.tree.map(ordered, tree, is_leaf=lambda node: type(node) is dict)


def _checked_delays(delays: Any, history: Callable[..., PyTree] | None, problem: Problem) -> tuple:
    given = tuple(
        x if callable(x) else checked_time(x, "delays", is_length=True) for x in _as_tuple(delays)
    )
    if history is not None and not (given and callable(history)):
        raise TypeError("`history` must be a function `history(t, args)`, and needs `delays`.")
    if given and not is_traced(problem.span) and problem.span[1] < problem.span[0]:
        raise ValueError("With delays the span must run forwards.")
    if given and any(x.steady for x in problem.doses):
        raise ValueError(
            "A steady dose has no history to read. With delays, give the earlier doses."
        )
    return given


def refuse_delays_and_mass(problem: Problem, what: str, remedy: str) -> None:
    if problem.delays or problem.mass is not None:
        raise ValueError(f"{what} does not take a problem with `delays` or `mass`. {remedy}")


def _checked_doses(doses: Dose | Iterable[Dose], structure: Structure) -> tuple[Dose, ...]:
    given = _as_tuple(doses)
    for dose in given:
        instance(dose, Dose, "doses[i]", "`Dose(time, amount)`")
        if isinstance(dose, Records) and dose.resets:
            continue
        amounts = jax.tree.leaves(dose.amount)
        structure.conform(first_member_of(dose.amount), "A dose's `amount`")
        if not all(is_traced(x) or np.isfinite(x).all() for x in amounts):
            raise ValueError(f"A dose's `amount` must be finite, but is {dose.amount!r}.")
    return given
