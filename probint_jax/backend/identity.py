"""What makes one of the user's functions the same as before, so that its compilation can be reused.

It must be the same object, and the numbers that it can reach must be unchanged: the attributes of
its object, the arguments of a `partial`, and what it closes over or reads from its module.
"""

import dis
import functools
import inspect
import sys
import types
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np

# The search stops after this many objects.
_MOST_VISITED = 10_000
_LIBRARIES = frozenset(
    {"equinox", "jax", "jaxlib", "numpy", "numpyro", "scipy", __name__.partition(".")[0]}
)


class Identity:
    """A function's key. It does not keep the function alive, so a cache can notice its end."""

    def __init__(self, function: Callable[..., object]) -> None:
        is_method = inspect.ismethod(function)
        parts = (function.__self__, function.__func__) if is_method else (function,)  # type: ignore[attr-defined]
        try:
            self._parts: tuple[Callable[[], object], ...] = tuple(map(weakref.ref, parts))
        except TypeError:
            self._parts = tuple((lambda x=x: x) for x in parts)  # type: ignore[misc]
        search = _Search()
        self._key = tuple(map(id, parts)), tuple(search.contents(function, is_exact=True))
        # An array's `id` stands for its values only while it lives.
        self._arrays = search.arrays

    @property
    def function(self) -> Callable[..., object]:
        owner, *method = (part() for part in self._parts)
        return types.MethodType(method[0], owner) if method else owner  # type: ignore[arg-type, return-value]

    @property
    def is_alive(self) -> bool:
        return all(part() is not None for part in self._parts)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        is_same = isinstance(other, Identity) and self._key == other._key
        return is_same and self.is_alive and other.is_alive  # type: ignore[attr-defined]


class _Search:
    def __init__(self) -> None:
        self.seen: set[int] = set()
        self.arrays: list[object] = []

    def contents(self, value: object, is_exact: bool) -> Iterator[Hashable]:
        """Unless it `is_exact`, whole numbers are left out: a function may count its own calls."""
        if isinstance(value, float | complex | np.generic):
            yield np.asarray(value).tobytes()
        elif isinstance(value, int | str | bytes | types.NoneType):
            yield from [value] * is_exact
        elif id(value) not in self.seen and len(self.seen) < _MOST_VISITED:
            self.seen.add(id(value))
            self.arrays += [value] * (
                isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
            )
            yield from self._inside(value, is_exact)

    def _inside(self, value: object, is_exact: bool) -> Iterator[Hashable]:
        if isinstance(value, np.ndarray):
            yield value.shape, value.dtype.hasobject or zlib.crc32(value.tobytes())
        elif isinstance(value, jax.Array):
            yield from [id(value)] * (is_exact or not isinstance(value, jax.core.Tracer))
        elif isinstance(value, types.FunctionType):
            yield from self._in_function(value)
        else:
            is_container = isinstance(value, list | dict)
            for member in _members(value):
                yield from self.contents(member, is_exact or not is_container)

    def _in_function(self, function: types.FunctionType) -> Iterator[Hashable]:
        if _is_library(function.__module__):
            return
        yield function.__code__
        read, written = _names(function.__code__)
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        named = {name: function.__globals__.get(name) for name in read}
        named |= {name: _held(cell) for name, cell in cells}
        for name, value in named.items():
            is_counter = name in written or isinstance(value, list | dict)
            yield from self.contents(value, not is_counter)
        yield from self.contents((function.__defaults__, function.__kwdefaults__), True)


def _members(value: object) -> list[object]:
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    kind = value if isinstance(value, type) else type(value)
    is_plain = kind is types.SimpleNamespace or not _is_library(kind.__module__)
    if not is_plain:
        return []
    classes = [x for x in kind.__mro__ if not _is_library(x.__module__)]
    names = [
        name for x in classes for name, kind in vars(x).items() if inspect.ismemberdescriptor(kind)
    ]
    shared = [
        x
        for base in classes
        for name, x in vars(base).items()
        if name == "__call__" or name[:2] != "__"
    ]
    own = [] if isinstance(value, type) else list(getattr(value, "__dict__", {}).values())
    return [*own, *(getattr(value, name, None) for name in names), *shared]


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


def _held(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # It has yet to be assigned.
        return None


@functools.lru_cache(maxsize=256)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that the code reads, and the outer names to which it assigns."""
    steps = list(dis.get_instructions(code))
    read = [x.argval for x in steps if x.opname == "LOAD_GLOBAL"]
    written = {x.argval for x in steps if x.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in filter(inspect.iscode, code.co_consts):
        read, written = read + list(_names(inner)[0]), written | _names(inner)[1]
    return tuple(dict.fromkeys(read)), frozenset(written)
