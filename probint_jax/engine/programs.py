"""Keeps the most recently used compiled programs, and gives the others' memory back."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from ..backend import HostOrDevice

# Each run's programs take about a hundred of the 65,530 memory mappings that Linux allows.
MOST_KEPT = 64

Programs = TypeVar("Programs")

_kept: OrderedDict[Hashable, object] = OrderedDict()
_lock = threading.Lock()


def remembered(build: Callable[[], Programs], options: Hashable, inputs: PyTree) -> Programs:
    """`build()`, or what it gave for the same options and settings, and inputs of the same form."""
    leaves, treedef = jax.tree.flatten(inputs)
    key = options, treedef, tuple(map(_kind, leaves)), _settings.eval_shape()
    with _lock:
        found = _kept.pop(key, None)
    programs = build() if found is None else found
    with _lock:
        _kept[key] = programs
        while len(_kept) > MOST_KEPT:
            _kept.popitem(last=False)
    return programs  # type: ignore[return-value]


@jax.tree_util.register_static
class _Token:
    pass


@jax.jit
def _settings() -> _Token:
    """The same object until a setting of JAX changes that affects tracing, or its caches clear."""
    return _Token()


def _kind(leaf: HostOrDevice | float) -> Hashable:
    return (leaf.shape, leaf.dtype) if isinstance(leaf, np.ndarray) else jax.typeof(leaf)
