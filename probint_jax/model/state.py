"""Conversion between a user's state, which is any PyTree, and a flat real array."""

import functools
import math
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree, PyTreeDef

from ..backend import HostOrDevice
from ..checks import array_module, is_traced

NUMBERS = (int, float, complex, np.number, np.bool_, np.ndarray, jax.Array)


def kind_of_number(x: ArrayLike) -> str:
    """NumPy's letter for the kind of `x`'s dtype, such as "f" for floating."""
    return (x.dtype if isinstance(x, jax.Array) else np.asarray(x).dtype).kind


def as_arrays(tree: PyTree) -> PyTree:
    """Turn each list or tuple of scalars in `tree` into a vector, and lists of lists into more."""
    return jax.tree.map(
        lambda node: _stacked(node) if _is_numeric_sequence(node) else node,
        tree,
        is_leaf=_is_numeric_sequence,
    )


def key_order(tree: PyTree) -> tuple | None:
    """The order in which a dict, and those within it, were written. JAX sorts their keys."""
    return tuple((k, key_order(x)) for k, x in tree.items()) if type(tree) is dict else None


def as_written(tree: PyTree, order: tuple | None, kind: type = dict) -> PyTree:
    """`tree` with its dicts as this `kind` of mapping, in the `key_order` that they had."""
    return tree if order is None else kind((k, as_written(tree[k], x, kind)) for k, x in order)


def _is_numeric_sequence(node: PyTree) -> bool:
    return _sequence_shape(node) not in (None, ())


def _sequence_shape(node: PyTree) -> tuple[int, ...] | None:
    if isinstance(node, NUMBERS):
        return () if np.ndim(node) == 0 else None
    if type(node) not in (list, tuple) or not node:
        return None
    shapes = {_sequence_shape(entry) for entry in node}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(node), *inner)


def _stacked(sequence: Sequence[PyTree]) -> HostOrDevice:
    has_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(sequence))
    return jnp.array(sequence) if has_jax else np.array(sequence)


@dataclass(frozen=True)
class Structure:
    """The form of a state. A complex entry counts as two components: real, then imaginary."""

    treedef: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, state: PyTree, leading: int = 0) -> "Structure":
        """The structure of `state`, apart from `leading` axes on each leaf."""
        leaves, treedef = jax.tree.flatten(state)
        dtype, is_complex = _precision(jax.config.jax_enable_x64, *map(_kind, leaves))
        return cls(treedef, tuple(np.shape(leaf)[leading:] for leaf in leaves), is_complex, dtype)

    @property
    def sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return [math.prod(shape) * (1 + is_complex) for shape, is_complex in pairs]

    @property
    def is_single(self) -> bool:
        return self.dtype == np.float32

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def flatten(self, state: PyTree, leading: int = 0) -> Float[Array, "... size"]:
        """The components of a state of this structure, along one last axis."""
        return self._flattened(jnp, state, leading)

    def flatten_anywhere(self, state: PyTree, leading: int = 0) -> HostOrDevice:
        """Flattens a state as `flatten` does, but by NumPy unless the state is traced."""
        return self._flattened(array_module(state), state, leading)

    def _flattened(self, xp: ModuleType, state: PyTree, leading: int) -> Float[Array, "... size"]:
        pieces = []
        leaves = jax.tree.leaves(state)
        for leaf, is_complex, size in zip(leaves, self.is_complex, self.sizes, strict=True):
            leaf = xp.asarray(leaf)
            outer = leaf.shape[:leading]
            if is_complex:
                leaf = xp.stack([leaf.real, leaf.imag], axis=-1)
            pieces.append(leaf.astype(self.dtype, copy=False).reshape(*outer, size))
        return xp.concatenate(pieces, axis=-1) if pieces[1:] else pieces[0]

    def unflatten(self, flat: Float[Array, "... size"]) -> PyTree:
        """The inverse of `flatten`. Leading axes carry over to every leaf."""
        leaves, start = [], 0
        for shape, is_complex, size in zip(self.shapes, self.is_complex, self.sizes, strict=True):
            piece = flat[..., start : start + size]
            if is_complex:
                piece = _complex(piece)
            leaves.append(piece.reshape(flat.shape[:-1] + shape))
            start += size
        return jax.tree.unflatten(self.treedef, leaves)

    def conform(self, value: PyTree, what: str) -> PyTree:
        """`value` as a state of this structure, or an error that calls it `what`."""
        leaves = self._leaves_of(value)
        if leaves is None:
            raise ValueError(
                f"{what} must have the form of y0, which is {self.describe()}, but has the form "
                f"{_describe(as_arrays(value))}. Give one value for each component of the state."
            )
        for leaf, is_complex in zip(leaves, self.is_complex, strict=True):
            if jnp.iscomplexobj(leaf) and not is_complex:
                raise ValueError(
                    f"{what} is complex, but y0 is real, so the imaginary part would be lost. "
                    "Make y0 complex, for example with `y0 + 0j`."
                )
        return jax.tree.unflatten(self.treedef, leaves)

    def _leaves_of(self, value: PyTree) -> list[PyTree] | None:
        try:
            nodes = self.treedef.flatten_up_to(self._with_outer_container(value))
        except (ValueError, TypeError):
            return None
        leaves = [_as_leaf(node, shape) for node, shape in zip(nodes, self.shapes, strict=True)]
        return None if any(leaf is None for leaf in leaves) else leaves

    def _with_outer_container(self, value: PyTree) -> PyTree:
        # Users return `a, b` for a state that they gave as a list or a named tuple.
        outer = jax.tree.unflatten(self.treedef, [0] * len(self.shapes))
        if type(value) not in (list, tuple) or not isinstance(outer, list | tuple):
            return value
        return type(outer)(*value) if hasattr(outer, "_fields") else type(outer)(value)

    def per_component(self, value: PyTree, what: str) -> Float[Array, "..."]:
        """Converts a real factor to a scalar, or to a vector with one entry a component."""
        value = as_arrays(value)
        if isinstance(value, NUMBERS) and np.shape(value) in ((), (self.size,)):
            return jnp.asarray(value).astype(self.dtype)
        leaves = jax.tree.leaves(value)
        if jax.tree.structure(value) == self.treedef:
            leaves = [
                jnp.broadcast_to(leaf, shape) if np.ndim(leaf) == 0 else leaf
                for leaf, shape in zip(leaves, self.shapes, strict=True)
            ]
            value = jax.tree.unflatten(self.treedef, leaves)
        leaves = jax.tree.leaves(self.conform(value, f"{what}, if not one number,"))
        pairs = zip(leaves, self.is_complex, strict=True)
        return self.flatten([x * (1 + 1j) if is_complex else x for x, is_complex in pairs])

    def places_as_written(self, order: tuple | None) -> np.ndarray:
        """The components' places, in the `key_order` in which the state was written."""
        places = self.unflatten(np.arange(float(self.size)))  # type: ignore[arg-type]
        leaves = jax.tree.leaves(as_written(places, order, OrderedDict))
        return np.concatenate([np.ravel(x).view(float) for x in leaves]).astype(np.int32)

    def describe(self) -> str:
        return _describe(jax.tree.unflatten(self.treedef, map(_Shape, self.shapes)))

    @functools.lru_cache(maxsize=4)  # noqa: B019
    def component_names(self, names: tuple[str, ...] | None) -> tuple[str, ...]:
        """One name a component, from one name an entry or else from the PyTree's keys."""
        entries = iter(names or self.entry_names())
        result: list[str] = []
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            for _ in range(math.prod(shape)):
                name = next(entries)
                result += [f"Re {name}", f"Im {name}"] if is_complex else [name]
        return tuple(result)

    def entry_names(self) -> list[str]:
        skeleton = jax.tree.unflatten(self.treedef, map(_Shape, self.shapes))
        names = []
        for path, leaf in jax.tree.leaves_with_path(skeleton):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            stem = stem if stem and not stem[0].isdigit() else f"y{stem}"
            names += [f"{stem}{list(index) or ''}" for index in np.ndindex(leaf.shape)]
        return names


def _kind(leaf: ArrayLike) -> np.dtype | type:
    """A dtype, or for a weakly typed number the Python type that stands for it."""
    if isinstance(leaf, jax.Array) and leaf.weak_type:
        return type(leaf.dtype.type(0).item())
    return getattr(leaf, "dtype", type(leaf))


@functools.lru_cache(typed=True)
def _precision(is_wide: bool, *kinds: np.dtype | type) -> tuple[np.dtype, tuple[bool, ...]]:
    """The real dtype in which leaves of these kinds are computed, and which are complex."""
    # The weak float makes integers floating, and leaves float32 as it is.
    with jax.numpy_dtype_promotion("standard"):
        known = (jax.dtypes.canonicalize_dtype(x) if isinstance(x, np.dtype) else x for x in kinds)
        common = jnp.result_type(*known, float)
    dtype = np.promote_types(jnp.finfo(common).dtype, np.float32)
    return dtype, tuple(np.dtype(kind).kind == "c" for kind in kinds)


def _as_leaf(node: PyTree, shape: tuple[int, ...]) -> PyTree:
    if type(node) in (list, tuple):
        rows = [_as_leaf(entry, shape[1:]) for entry in node]
        if not rows or any(row is None for row in rows):
            return None
        node = _stacked(rows)
    if not isinstance(node, NUMBERS):
        return None
    if np.size(node) == math.prod(shape) == 1:
        return (jnp if is_traced(node) else np).reshape(node, shape)
    return node if np.shape(node) == shape else None


@dataclass(frozen=True)
class _Shape:
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"array of shape {self.shape}" if self.shape else "scalar"


def _describe(tree: PyTree) -> str:
    return repr(jax.tree.map(lambda x: _Shape(np.shape(x)) if isinstance(x, NUMBERS) else x, tree))


def _complex(pairs: Array) -> Array:
    """A complex array from real and imaginary parts that alternate along the last axis.

    What is on the host stays there.
    """
    if isinstance(pairs, np.ndarray):
        return np.ascontiguousarray(pairs).view(np.promote_types(pairs.dtype, np.complex64))
    return jax.lax.complex(pairs[..., 0::2], pairs[..., 1::2])
