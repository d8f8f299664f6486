"""What `jit` and custom derivative rules need in order to cope with any user function."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import PyTree


def stage(function: Callable[..., Any], *example: Any) -> tuple[Any, list[Any], Any]:
    """A jaxpr whose first inputs are the arrays closed over, those, and the output's tree."""
    staged, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    inputs = [*staged.jaxpr.constvars, *staged.jaxpr.invars]
    jaxpr = staged.jaxpr.replace(constvars=[], invars=inputs)
    return jaxpr, list(staged.consts), jax.tree.structure(shapes)


def hoist(function: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Split `function` into a pure `f(constants, *arguments)` and the arrays it closes over.

    A custom rule cannot differentiate what hides in a closure, and a user's field may close over
    the very parameter that is being fitted.
    """
    jaxpr, constants, treedef = stage(function, *example)

    def pure(constants: list[Any], *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(jaxpr, (), *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(treedef, leaves)

    return pure, constants


def equations_in(jaxpr: Any) -> Iterator[Any]:
    """Every equation, with those inside loops and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def sparse_jvp(function: Callable[[PyTree], Any], primals: PyTree, tangents: PyTree) -> Any:
    """The tangent of `function`, for tangents that may be symbolic zeros."""
    return jax.jvp(*moved_only(function, primals, tangents))[1]


def moved_only(
    function: Callable[[PyTree], Any], primals: PyTree, tangents: PyTree
) -> tuple[Callable[..., Any], list[Any], list[Any]]:
    """`function` of just the leaves whose tangent is not a symbolic zero, with those and theirs.

    A real zero would turn an infinite partial derivative that nobody asked for into NaN.
    """
    leaves = jax.tree.leaves(primals)
    treedef: Any = jax.tree.structure(primals)
    directions = treedef.flatten_up_to(tangents)
    moved = [i for i, direction in enumerate(directions) if is_moved(direction)]
    of_moved = of_some(lambda x: function(treedef.unflatten(x)), leaves, moved)
    return of_moved, [leaves[i] for i in moved], [directions[i] for i in moved]


def of_some(function: Callable[..., Any], inputs: Sequence[Any], chosen: list[int]) -> Any:
    """`function(inputs)`, as a function of the entries at the `chosen` positions alone."""

    def partial(*values: Any) -> Any:
        replaced = dict(zip(chosen, values, strict=True))
        return function([replaced.get(i, x) for i, x in enumerate(inputs)])

    return partial


def is_moved(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero | ad.Zero) and tangent.dtype != jax.dtypes.float0


def is_inexact(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), np.inexact))


def is_tracing() -> bool:
    """Whether a transformation such as `jit` or `grad` is under way, on any value at all."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != jax.extend.core.get_opaque_trace_state()


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any PyTree as an argument of `jit`: its numbers are traced, and the rest is static.

    Python integers and booleans count as static, since they may set shapes.
    """

    def __init__(self, numbers: Sequence[Any], rest: Any) -> None:
        self.numbers, self.rest = numbers, rest

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, treedef = jax.tree.flatten(tree)
        fixed = tuple(None if _is_number(leaf) else (type(leaf), leaf) for leaf in leaves)
        return cls([leaf for leaf in leaves if _is_number(leaf)], (treedef, fixed))

    @property
    def tree(self) -> PyTree:
        (treedef, fixed), numbers = self.rest, iter(self.numbers)
        return treedef.unflatten([next(numbers) if x is None else x[1] for x in fixed])

    def tree_flatten(self) -> tuple[Sequence[Any], Any]:
        return self.numbers, self.rest

    @classmethod
    def tree_unflatten(cls, rest: Any, numbers: Sequence[Any]) -> "Packed":
        return cls(numbers, rest)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUmM"
    return isinstance(leaf, float | complex | jax.Array)
