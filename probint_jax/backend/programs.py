"""Keeps compiled programs while they can be used again, and gives the others' memory back."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree, PyTreeDef

from .device import targets_cpu
from .identity import Identity
from .switches import positions

# A run's programs take about a hundred of the 65,530 memory mappings that Linux allows.
MOST_KEPT = 64
# Compiler options for a program that does too little work to repay its optimisation.
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}

Built = TypeVar("Built")
_Static: TypeAlias = tuple[PyTreeDef, tuple[Identity | tuple[type, Hashable] | None, ...], int]


@jax.tree_util.register_pytree_node_class
class Packed:
    """A PyTree as an argument of `jit`: its numbers are traced, and the rest is static.

    Python integers and booleans count as static, since they may set shapes. Only the object that
    `of` returns keeps the tree's functions alive.
    """

    def __init__(self, numbers: Sequence[ArrayLike], rest: _Static, leaves: object = None) -> None:
        self.numbers, self.rest, self._leaves = numbers, rest, leaves

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, treedef = jax.tree.flatten(tree)
        fixed = tuple(map(_key_of, leaves))
        numbers = [x for x, key in zip(leaves, fixed, strict=True) if key is None]
        # To JAX, the trees of two dataclasses with like fields are equal. Only their hashes differ.
        return cls(numbers, (treedef, fixed, hash(treedef)), leaves)

    @property
    def tree(self) -> PyTree:
        (treedef, fixed, _), numbers = self.rest, iter(self.numbers)
        return treedef.unflatten(
            [
                next(numbers) if x is None else x.function if isinstance(x, Identity) else x[1]
                for x in fixed
            ]
        )

    @property
    def functions(self) -> list[Identity]:
        return [x for x in self.rest[1] if isinstance(x, Identity)]

    def tree_flatten(self) -> tuple[Sequence[ArrayLike], _Static]:
        return self.numbers, self.rest

    @classmethod
    def tree_unflatten(cls, rest: _Static, numbers: Sequence[ArrayLike]) -> "Packed":
        return cls(numbers, rest)


def _key_of(leaf: PyTree) -> Identity | tuple[type, Hashable] | None:
    is_array = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUmM"
    if is_array or isinstance(leaf, float | complex | jax.Array):
        return None
    return Identity(leaf) if callable(leaf) else (type(leaf), leaf)


_kept: OrderedDict[Hashable, tuple[object, list[Identity]]] = OrderedDict()
_lock = threading.Lock()


def remembered(
    build: Callable[[], Built], options: Hashable, packed: Packed, others: PyTree = ()
) -> Built:
    """`build()`, or what it gave for the same options and settings, and inputs of the same form."""
    leaves, treedef = jax.tree.flatten((packed, others))
    settings = _settings.eval_shape(), positions(), targets_cpu()
    key = options, treedef, tuple(map(_kind, leaves)), settings, packed.rest[1:]
    with _lock:
        found = _kept.get(key)
        if found is not None:
            _kept.move_to_end(key)
            return found[0]  # type: ignore[return-value]
    built = build()
    with _lock:
        living = [(key, entry) for key, entry in _kept.items() if all(x.is_alive for x in entry[1])]
        _kept.clear()
        _kept.update([*living[1 - MOST_KEPT :], (key, (built, packed.functions))])
    return built


def jit_while_used(function: Callable[..., Built], static: int = 0) -> Callable[..., Built]:
    """`jax.jit`, for a function of `static` hashable values, then a `Packed`, and then arrays.

    JAX's own cache would keep thousands of programs, for functions that no longer exist.
    """

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Built:
        fixed, packed = arguments[:static], arguments[static]
        jitted = remembered(
            lambda: jax.jit(functools.partial(function, *fixed)), (function, fixed), packed
        )
        return jitted(*arguments[static:])

    return call


@jax.tree_util.register_static
class _Token:
    pass


@jax.jit
def _settings() -> _Token:
    """The same object until a setting of JAX changes that affects tracing, or its caches clear."""
    return _Token()


def _kind(leaf: ArrayLike) -> Hashable:
    return (leaf.shape, leaf.dtype) if isinstance(leaf, np.ndarray) else jax.typeof(leaf)
