"""Keeps compiled programs while they can be used again, and gives the others' memory back."""

import dataclasses
import functools
import inspect
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree, PyTreeDef

from ..xla.device import visible_devices
from ..xla.settings import allows_kernels, without_collection
from .disk import from_disk_or
from .fingerprint import Fingerprint

# A run's programs take about a hundred of the 65,530 memory mappings that Linux allows.
MAX_KEPT = 64
# Compiler options for a program that does too little work to repay its optimisation.
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}
# At this level a program compiles in three quarters of the time, and runs as fast.
FOR_A_CPU = {"xla_backend_optimization_level": 1}

Built = TypeVar("Built")


class _Function:
    """A function that is not kept alive. All are equal, since a fingerprint tells them apart."""

    def __init__(self, function: Callable[..., object]) -> None:
        is_method = inspect.ismethod(function)
        parts = (function.__self__, function.__func__) if is_method else (function,)  # type: ignore[attr-defined]
        try:
            self._parts: tuple[Callable[[], object], ...] = tuple(map(weakref.ref, parts))
        except TypeError:
            self._parts = tuple((lambda x=x: x) for x in parts)  # type: ignore[misc]

    def value(self) -> object:
        owner, *method = (part() for part in self._parts)
        return types.MethodType(method[0], owner) if method else owner  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, ("a function",)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function)


_Leaf: TypeAlias = _Function | tuple[type, Hashable] | None


@dataclasses.dataclass(frozen=True)
class _Static:
    """The static part of a `Packed` tree, which is the key of its compiled program.

    It holds the tree's hash because, to JAX, the trees of two dataclasses with like fields are
    equal. Only their hashes differ.
    """

    treedef: PyTreeDef
    tree_hash: int
    leaves: tuple[_Leaf, ...]
    fingerprint: Fingerprint | None

    def __reduce__(self) -> tuple[type, tuple[object]]:
        """Pickles it for a key on disk, with the names of the types in place of the hash."""
        if _is_ordered_by_chance(self.treedef):
            raise TypeError("The order of these leaves means nothing to another process.")
        return tuple, ((self.treedef, self.leaves, self.fingerprint),)


def _is_ordered_by_chance(treedef: PyTreeDef) -> bool:
    """Whether a tree holds one of NumPyro's distributions, whose order follows the hash seed."""
    kind = (treedef.node_data() or [None])[0]
    return hasattr(kind, "gather_pytree_data_fields") or any(
        map(_is_ordered_by_chance, treedef.children())
    )


@jax.tree_util.register_pytree_node_class
class Packed:
    """A PyTree as an argument of `jit`: its numbers are traced, and the rest is static.

    Python integers and booleans count as static, since they may set shapes. Only the object that
    `of` returns keeps the tree's functions alive.
    """

    def __init__(self, numbers: Sequence[ArrayLike], rest: _Static, leaves: object = None) -> None:
        self.numbers, self.rest, self._leaves = numbers, rest, leaves

    @classmethod
    def of(cls, tree: PyTree, fingerprint: Fingerprint | None = None) -> "Packed":
        """Splits `tree` into its traced numbers and its static rest.

        Without a `fingerprint` of what its functions compute, a tree that has any shares no
        program.
        """
        leaves, treedef = jax.tree.flatten(tree)
        fixed = tuple(map(_static_part, leaves))
        numbers = [x for x, key in zip(leaves, fixed, strict=True) if key is None]
        if fingerprint is None and any(isinstance(x, _Function) for x in fixed):
            fingerprint = Fingerprint.unique()
        return cls(numbers, _Static(treedef, hash(treedef), fixed, fingerprint), leaves)

    @property
    def tree(self) -> PyTree:
        numbers = iter(self.numbers)
        return self.rest.treedef.unflatten(
            next(numbers) if x is None else x.value() if isinstance(x, _Function) else x[1]
            for x in self.rest.leaves
        )

    def tree_flatten(self) -> tuple[Sequence[ArrayLike], _Static]:
        return self.numbers, self.rest

    @classmethod
    def tree_unflatten(cls, rest: _Static, numbers: Sequence[ArrayLike]) -> "Packed":
        return cls(numbers, rest)


def _static_part(leaf: PyTree) -> _Leaf:
    is_array = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUmM"
    if is_array or isinstance(leaf, float | complex | jax.Array):
        return None
    return _Function(leaf) if callable(leaf) else (type(leaf), leaf)


_kept: OrderedDict[Hashable, object] = OrderedDict()
_lock = threading.Lock()


def remembered(
    build: Callable[[], Built], options: Hashable, packed: Packed, others: PyTree = ()
) -> Built:
    """`build()`, or what it gave for the same options and settings, and inputs of the same form."""
    if packed.rest.fingerprint and packed.rest.fingerprint.is_passing:
        return build()
    key = key_of(options, packed, others), _settings.eval_shape()
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]  # type: ignore[return-value]
    built = build()
    with _lock:
        _kept[key] = built
        if len(_kept) > MAX_KEPT:
            _kept.popitem(last=False)
    return built


def compiler(
    function: Callable[..., PyTree],
    options: Hashable,
    packed: Packed,
    inputs: Callable[[], Sequence[PyTree]],
    others: PyTree = (),
    devices: Sequence[jax.Device] = (),
    **jit_options: Any,
) -> Callable[[], jax.stages.Compiled]:
    """A function that compiles `function(packed, *inputs())` and returns the program.

    That program takes `packed.numbers` as its first argument. A program that is in JAX's cache
    folder is not even traced. So `options` and the form of `others` must tell it from all else that
    is compiled for the same `packed`.
    """

    @without_collection()
    def lower(name: str) -> jax.stages.Lowered:
        def program(numbers: Sequence[ArrayLike], *arguments: PyTree) -> PyTree:
            return function(Packed(numbers, packed.rest), *arguments)

        program.__name__ = name
        return jax.jit(program, **jit_options).lower(packed.numbers, *inputs())

    return from_disk_or(lower, key_of(options, packed, others), devices or visible_devices()[:1])


def light_program(
    function: Callable[..., PyTree], packed: Packed, *example: PyTree
) -> Callable[..., PyTree]:
    """`function(packed.tree, ...)` for arguments like the `example`, compiled quickly."""

    def build() -> jax.stages.Compiled:
        return compiler(
            lambda x, *arguments: function(x.tree, *arguments),
            function,
            packed,
            lambda: example,
            example,
            compiler_options=QUICK_TO_COMPILE,
        )()

    program = remembered(build, function, packed, example)
    return functools.partial(program, jax.device_put(packed.numbers))


def key_of(options: Hashable, packed: Packed, others: PyTree) -> Hashable:
    leaves, treedef = jax.tree.flatten((packed.numbers, others))
    return options, treedef, tuple(map(_kind, leaves)), allows_kernels(), packed.rest


def jit_while_used(function: Callable[..., Built], static: int = 0) -> Callable[..., Built]:
    """`jax.jit`, for a function of `static` hashable values, then a `Packed`, and then arrays.

    JAX's own cache would keep thousands of programs, and this keeps the last few.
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
    """A token for JAX's current settings, to be part of a cache's key.

    It is the same object until a setting that affects tracing changes, or JAX's caches clear.
    """
    return _Token()


def _kind(leaf: ArrayLike) -> Hashable:
    if isinstance(leaf, np.ndarray | jax.ShapeDtypeStruct):
        return leaf.shape, leaf.dtype
    return jax.typeof(leaf)
