"""What `jit` and custom derivative rules need in order to cope with any user function."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import ad
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree, PyTreeDef

from .interpreter import opened

Result = TypeVar("Result")
Tangent: TypeAlias = Array | SymbolicZero | ad.Zero


def stage(
    function: Callable[..., PyTree], *example: PyTree
) -> tuple[Jaxpr, list[Array], PyTreeDef]:
    """Traces `function`, and returns its jaxpr, the arrays it closed over and its output's tree.

    Those arrays are the jaxpr's first inputs.
    """
    staged, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, constants = opened(staged)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs), constants, jax.tree.structure(shapes)


@dataclass(frozen=True, eq=False)
class Staged:
    """A function, traced once. It takes the tracers that it closed over, and keeps other arrays.

    A custom rule cannot differentiate what hides in a closure, and a user's field may close over
    the very parameter that is being fitted.
    """

    jaxpr: Jaxpr
    constants: list[Array | None]
    treedef: PyTreeDef

    @classmethod
    def of(cls, function: Callable[..., PyTree], *example: PyTree) -> tuple["Staged", list[Array]]:
        jaxpr, constants, treedef = stage(function, *example)
        # JAX may keep this for a later derivative, by when the user may have changed an array.
        own = (x if isinstance(x, jax.Array) else np.array(x) for x in constants)
        kept = [None if isinstance(x, jax.core.Tracer) else x for x in own]
        return cls(jaxpr, kept, treedef), [x for x in constants if isinstance(x, jax.core.Tracer)]

    def __call__(self, tracers: Sequence[Array], *arguments: PyTree) -> PyTree:
        given = iter(tracers)
        constants = [next(given) if x is None else x for x in self.constants]
        return as_function(self.jaxpr, self.treedef)(constants, *arguments)

    @property
    def outputs(self) -> PyTree:
        kinds = map(aval_of, self.jaxpr.outvars)
        return self.treedef.unflatten([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds])

    @property
    def effects(self) -> frozenset[object]:
        return frozenset(self.jaxpr.effects)


def gate_derivatives(flag: ArrayLike, tree: PyTree) -> PyTree:
    """The values of `tree`, with derivatives that are exactly zero where `flag` is false.

    Put it on the inputs of work whose result may be dropped. Masking that result is not enough: in
    reverse mode its zero cotangent times an infinite slope is NaN, and this selects the NaN away.
    """

    def gated(x: Array) -> Array:
        return jnp.where(flag, x, jax.lax.stop_gradient(x)) if is_inexact(x) else x

    return jax.tree.map(gated, tree)


def only_where(flag: Array, function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, whose derivatives reach nothing unless `flag` holds.

    Its value may then be discarded by a `where`, even if it is NaN.
    """
    staged, tracers = Staged.of(function, *arguments)
    return staged(*gate_derivatives(flag, (tracers, *arguments)))


def without_derivatives(function: Callable[[], Result]) -> Result:
    """`function()`, through which no derivative is even traced. So it may hold any loop."""
    staged, tracers = Staged.of(function)
    return staged(jax.lax.stop_gradient(tracers))


def as_function(jaxpr: Jaxpr, treedef: PyTreeDef) -> Callable[..., PyTree]:
    """What `stage` returned, as a function of the constants and the arguments."""

    def pure(constants: Sequence[Array], *arguments: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(jaxpr, (), *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(treedef, leaves)

    return pure


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, with those inside loops and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def aval_of(atom: Var | Literal) -> ShapedArray:
    """The shape and dtype of a value in a jaxpr."""
    return atom.aval  # type: ignore[return-value]


def is_plain_scan(scan: JaxprEqn) -> bool:
    """Whether a scan's body has exactly as many inputs and outputs as the scan itself."""
    body = opened(scan.params["jaxpr"])[0]
    return (len(body.invars), len(body.outvars)) == (len(scan.invars), len(scan.outvars))


def scan_carry(scan: JaxprEqn) -> slice:
    """The slice of a scan's inputs that is its carry.

    It is read from shapes, as the parameters change between JAX's versions.
    """
    body = opened(scan.params["jaxpr"])[0]

    def unstacked(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
        return sum(aval_of(a).ndim == aval_of(b).ndim for a, b in zip(outer, inner, strict=True))

    end = unstacked(scan.invars, body.invars)
    return slice(end - unstacked(scan.outvars, body.outvars), end)


def zeros_of(treedef: PyTreeDef, jaxpr: Jaxpr) -> PyTree:
    """Zeros in the form of a staged function's output."""
    return treedef.unflatten([jnp.zeros(x.shape, x.dtype) for x in map(aval_of, jaxpr.outvars)])


def sparse_jvp(function: Callable[[PyTree], Result], primals: PyTree, tangents: PyTree) -> Result:
    """The tangent of `function`, for tangents that may be symbolic zeros."""
    return jax.jvp(*moved_only(function, primals, tangents))[1]


def moved_only(
    function: Callable[[PyTree], Result], primals: PyTree, tangents: PyTree
) -> tuple[Callable[..., Result], list[Array], list[Array]]:
    """Restricts `function` to the leaves whose tangents are not symbolic zeros.

    It returns that function, those leaves and their tangents, as `jax.jvp` takes them. A real zero
    would turn an infinite partial derivative that nobody asked for into NaN.
    """
    leaves = jax.tree.leaves(primals)
    treedef: PyTreeDef = jax.tree.structure(primals)
    directions = treedef.flatten_up_to(tangents)
    moved = [i for i, direction in enumerate(directions) if has_tangent(direction)]
    of_moved = of_some(lambda x: function(treedef.unflatten(x)), leaves, moved)
    return of_moved, [leaves[i] for i in moved], [directions[i] for i in moved]


def of_some(
    function: Callable[[list[Array]], Result], inputs: Sequence[Array], chosen: Sequence[int]
) -> Callable[..., Result]:
    """`function(inputs)`, as a function of the entries at the `chosen` positions alone."""

    def partial(*values: Array) -> Result:
        replaced = dict(zip(chosen, values, strict=True))
        return function([replaced.get(i, x) for i, x in enumerate(inputs)])

    return partial


def no_tangent(x: Array) -> Array:
    """The zero that a custom derivative rule returns for `x`."""
    return jnp.zeros_like(x) if is_inexact(x) else np.zeros(x.shape, jax.dtypes.float0)  # type: ignore[return-value]


def has_tangent(tangent: Tangent) -> bool:
    return not isinstance(tangent, SymbolicZero | ad.Zero) and tangent.dtype != jax.dtypes.float0


def is_inexact(leaf: ArrayLike) -> bool:
    return bool(jnp.issubdtype(jax.typeof(leaf).dtype, np.inexact))


def as_traced(x: ArrayLike) -> Array:
    """`x`, which under a trace counts as unknown, so that no shape is chosen by its values."""
    return jax.lax.optimization_barrier(jnp.asarray(x))


def is_tracing() -> bool:
    """Whether a transformation such as `jit` or `grad` is under way, on any value at all."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != jax.extend.core.get_opaque_trace_state()
