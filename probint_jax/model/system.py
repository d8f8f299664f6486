"""The user's field, as a method sees it during one step of one member."""

import contextlib
import functools
import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend import Vector
from ..backend.jaxprs.primitives import ONE_SIDED
from ..backend.jaxprs.staging import Result, equations_in
from .mass import Mass
from .state import Structure
from .tolerance import Tolerance

_REMEDIES: dict[type | tuple[type, ...], str] = {
    jax.errors.TracerArrayConversionError: (
        "passed a JAX value to NumPy, or used one to index a list or a NumPy array. "
        "Use `jax.numpy` in place of `numpy`, for tables too."
    ),
    jax.errors.TracerBoolConversionError: (
        "used `if`, `while`, `and`, `or`, `min` or `max` on a JAX value. Use `jnp.where`, "
        "`jnp.minimum`, `jnp.maximum` or `jax.lax.cond`."
    ),
    (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError): (
        "needed a Python number and got a JAX value, as `math.sin(y)`, `float(t)` or `range(n)` "
        "do. Use `jax.numpy` functions, and keep sizes out of `args`, in a closure."
    ),
}


def call_user(function: Callable[..., Result], name: str, **arguments: PyTree) -> Result:
    """Call a user's function by position, and explain the usual ways in which that fails."""
    signature = f"`{name}({', '.join(arguments)})`"
    try:
        return function(*arguments.values())
    except (TypeError, ValueError) as error:
        cause = error.__cause__ or error
        for kind, remedy in _REMEDIES.items():
            if isinstance(error, kind) or isinstance(cause, kind):
                raise TypeError(f"{signature} must be traceable by JAX, but it {remedy}") from error
        if not _accepts(function, len(arguments)):
            raise TypeError(
                f"Expected a function {signature}, but got one that takes "
                f"{inspect.signature(function)}. Give it all {len(arguments)} arguments."
            ) from error
        raise


def _accepts(function: Callable[..., PyTree], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in without a signature
        pass
    return True


@dataclass(frozen=True)
class System:
    """A field with its arguments.

    Attributes:
        clock: Maps a method's stage time to the time that the field sees. It keeps the field
            inside the span and on one side of every jump.
        mirrors: Whether a negative stage is reflected if the field has no value there.
        tolerance: What the step's error is judged by. None on a mesh.
        inflow: What infusions add to the field.
        mass: If it has constraints, the `function` gives them in place of the algebraic slopes.
        needs_dense: Whether a step must give its interpolant, even on a mesh.
    """

    function: Callable[..., PyTree]
    args: PyTree
    structure: Structure
    clock: Callable[[Array], Array]
    mirrors: bool
    tolerance: Tolerance | None = None
    inflow: Vector | None = None
    mass: Mass | None = None
    needs_dense: bool = False

    def field(self, t: Array, state: PyTree, args: PyTree) -> PyTree:
        """The field on states in the user's form."""
        if self.mass is not None and len(self.mass.algebraic):
            bare = replace(self, args=args, inflow=None, mass=None)
            y = self.structure.flatten(state)
            return self.state(self.mass.slope(bare.rate, jnp.asarray(t, y.dtype), y, self.inflow))

        def at(state: PyTree) -> PyTree:
            with _hinting_at_members(args, self.structure):
                value = call_user(self.function, "field", t=self.clock(t), y=state, args=args)
                return self.structure.conform(value, "The value of `field(t, y, args)`")

        value = at(_inside_domain(at, state) if self.mirrors else state)
        if self.inflow is None:
            return value
        return jax.tree.map(jnp.add, value, self.structure.unflatten(self.inflow))

    def rate(self, t: Array, y: Vector) -> Vector:
        """The field on vectors."""
        return self.structure.flatten(self.field(t, self.structure.unflatten(y), self.args))

    def consistent(self, t: Array, y: Vector) -> Vector:
        """`y`, moved on to any constraints."""
        if self.mass is None or not len(self.mass.algebraic):
            return y
        return self.mass.consistent(functools.partial(self.constraints, t), y)

    def constraints(self, t: Array, y: Vector) -> Vector:
        assert self.mass is not None
        return replace(self, inflow=None, mass=None).rate(t, y)[self.mass.algebraic]

    @property
    def is_plain(self) -> bool:
        """Whether a step needs neither an estimate of its error nor an interpolant."""
        return self.tolerance is None and not self.needs_dense

    @property
    def detects_stiffness(self) -> bool:
        return self.tolerance is not None and self.tolerance.detects_stiffness

    @property
    def can_retry(self) -> bool:
        """Whether a step that fails will be tried again, shorter."""
        return self.tolerance is not None

    @property
    def is_compensated(self) -> bool:
        """Whether the precision is so low that what rounding takes from each step is kept."""
        return self.structure.is_single

    def state(self, y: Vector) -> PyTree:
        return self.structure.unflatten(y)


@contextlib.contextmanager
def _hinting_at_members(args: PyTree, structure: Structure) -> Iterator[None]:
    """Hints at `PerMember` in a shape error that names the length of an array in `args`."""
    try:
        yield
    except (TypeError, ValueError) as error:
        own = {length for shape in structure.shapes for length in shape}
        lengths = {len(x) for x in jax.tree.leaves(args) if np.ndim(x)} - own - {1}
        named = [x for x in sorted(lengths) if re.search(rf"[(\[, ]{x}[,)\]]", str(error))]
        if not named or type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(
            f"{str(error).rstrip('.')}. `args` holds an array of {named[-1]:,} rows. If that is "
            "one row a member, wrap it in `PerMember`."
        ) from error


def _inside_domain(field: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """`state`, with its negative components reflected if the field is NaN there.

    It is reflected only if it must be, since reflecting a stage can lower the order.
    """
    operations = {x.primitive.name for x in equations_in(jax.make_jaxpr(field)(state).jaxpr)}
    if not operations & ONE_SIDED:
        return state
    is_undefined = sum(jnp.isnan(x).sum() for x in jax.tree.leaves(field(state))) > 0
    return jax.tree.map(lambda x: jnp.where(is_undefined & (x < 0), -x, x), state)
