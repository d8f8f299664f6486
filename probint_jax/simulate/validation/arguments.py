"""A user's `args`, in the form in which a compiled run takes them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, MutableMapping
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...backend.cache.fingerprint import Fingerprint
from ...model.members import first_member_of, is_per_member
from ...model.state import NUMBERS
from ...stepping.scheme import Scheme
from .traces import Traits, traits_of

# For each field that needs some integers whole, the form of its `args` and those that it does not.
_floats: MutableMapping[Callable[..., PyTree], tuple[object, list[int]]] = WeakKeyDictionary()


def traceable_args(args: PyTree, scheme: Scheme) -> tuple[PyTree, Traits]:
    """`args` with each integer as a float, unless the field needs it whole, as for an index.

    JAX's integers overflow in silence, and make nonsense of `10 ** -n`. As floats they also share
    one compilation with other numbers. The inside of an Equinox module stays as it is.
    """
    leaves, treedef = jax.tree.flatten(args, is_leaf=_is_module)
    leaves = list(map(_checked, leaves))
    integers = [i for i, leaf in enumerate(leaves) if _is_integer(leaf)]

    def with_floats(chosen: list[int]) -> PyTree:
        convert = functools.partial(_converted, scheme.structure.dtype)
        return jax.tree.unflatten(treedef, [convert(x, i in chosen) for i, x in enumerate(leaves)])

    def tried(chosen: list[int]) -> Traits | None:
        return traits_of(scheme, first_member_of(with_floats(chosen)))

    form, chosen = (treedef, integers), integers
    with contextlib.suppress(TypeError, KeyError):
        chosen = _floats[scheme.field][1] if _floats[scheme.field][0] == form else integers
    if (traits := tried(chosen)) is None:
        chosen = [i for i in integers if tried([i]) is not None]
        traits = tried(chosen)
        with contextlib.suppress(TypeError):
            _floats[scheme.field] = form, chosen
    unknown = Traits(Fingerprint.unique(), [], scheme.roughness)
    return with_floats(chosen), traits or unknown


def _is_module(node: PyTree) -> bool:
    """Whether a node may count on the types of its parts, as a sparse array does."""
    is_container = isinstance(node, list | tuple | dict | None) or is_per_member(node)
    return (isinstance(node, eqx.Module) and not is_per_member(node)) or not (
        is_container or dataclasses.is_dataclass(node)
    )


def _is_integer(leaf: PyTree) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    return type(leaf) is int or (is_array and jnp.issubdtype(leaf.dtype, np.signedinteger))


def _converted(dtype: np.dtype, leaf: PyTree, to_float: bool) -> PyTree:
    if type(leaf) is not int:
        return leaf.astype(dtype) if to_float else leaf
    fits = abs(leaf) <= jnp.iinfo(jnp.result_type(int)).max
    return jnp.asarray(leaf) if fits and not to_float else float(leaf)


def _checked(node: PyTree) -> PyTree:
    for leaf in jax.tree.leaves(node):
        _check_immutable(leaf)
    return node


def _check_immutable(leaf: PyTree) -> None:
    """A compiled run would not notice a change inside an object that JAX cannot see into."""
    if isinstance(leaf, NUMBERS):
        opaque = leaf.dtype.kind in "OSUmM" if isinstance(leaf, np.ndarray) else False
    else:
        by_identity = type(leaf).__hash__ is object.__hash__ and hasattr(leaf, "__dict__")
        opaque = not callable(leaf) and (by_identity or not isinstance(leaf, Hashable))
    if opaque:
        raise TypeError(
            f"`args` holds a {type(leaf).__name__}, whose numbers JAX cannot see. Use numeric "
            "arrays, in a tuple, dict, NamedTuple or Equinox module."
        )
