"""Keeps compiled programs in JAX's cache folder, under a key that needs no trace of the solver.

JAX's own key is the lowered program, which takes half the wait to make. Ours is the key of
`programs`, written out, with all else that the program depends on: the code, the settings and the
machine. Where a key holds something that cannot be written out in full, JAX's own cache serves.
"""

import contextlib
import functools
import hashlib
import io
import math
import operator
import os
import pickle
import platform
import sys
import tempfile
import time
import types
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import llvmlite
from jax.stages import Compiled

from ..xla.experimental import executables, least_cached_time

_PACKAGE = __name__.partition(".")[0]
# The libraries whose classes and functions are known by their names and the library's version.
_LIBRARIES = "jax", "jaxlib", "equinox", "numpy", "numpyro", "scipy", "pandas"
_DIGEST_BYTES = 32
_LOADED = time.time()
# What must have been done in this process before a compiled program can be loaded.
BEFORE_LOADING: list[Callable[[], object]] = []

Kept = TypeVar("Kept")


def from_disk_or(
    lower: Callable[[str], jax.stages.Lowered], key: Hashable, devices: Sequence[jax.Device]
) -> Callable[[], Compiled]:
    """A function that returns the compiled program for `key`, from disk if it is there.

    Otherwise the program is lowered now, and compiled when that function is called.

    `lower` takes a name for the program. An entry that is damaged is made anew, and a folder that
    cannot be written costs time alone.
    """
    path = _path(key, devices)
    if path is None:
        return lower("program").compile
    for prepare in BEFORE_LOADING:
        prepare()
    with contextlib.suppress(Exception):
        found = executables.deserialize_and_load(*_read(path), devices[0].client, list(devices))
        return lambda: found
    return functools.partial(_compiled_and_kept, lower(path.name.replace("-", "_")), path)


def kept_on_disk(key: Hashable, build: Callable[[], Kept]) -> Kept:
    """`build()`, or what it gave for this `key` in any process, if JAX has a cache folder."""
    if (path := _path(key, jax.local_devices(backend="cpu")[:1])) is None:
        return build()
    with contextlib.suppress(Exception):
        return _read(path)
    found = build()
    with contextlib.suppress(Exception):
        _write(path, found)
    return found


def _compiled_and_kept(lowered: jax.stages.Lowered, path: Path) -> Compiled:
    # A program that has come from JAX's cache cannot be written again. With a name of its own,
    # and kept out of that cache, this one cannot have.
    with least_cached_time(math.inf):
        program = lowered.compile()
    with contextlib.suppress(Exception):  # A callback, for one, cannot be written.
        _write(path, executables.serialize(program))
    return program


def _read(path: Path) -> Any:
    content = path.read_bytes()
    if content[:_DIGEST_BYTES] != hashlib.sha256(content[_DIGEST_BYTES:]).digest():
        raise OSError(f"{path} is damaged.")
    return pickle.loads(content[_DIGEST_BYTES:])


def _write(path: Path, value: object) -> None:
    entry = pickle.dumps(value)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
        draft.write(hashlib.sha256(entry).digest() + entry)
    Path(draft.name).replace(path)
    if (limit := jax.config.jax_compilation_cache_max_size) >= 0:
        trim(path.parent, limit, f"{_PACKAGE}-*")


def trim(folder: Path, limit: int, pattern: str = "*") -> None:
    """Deletes matching files, the longest unused first, until the folder is within `limit`."""
    with contextlib.suppress(OSError):  # Another run may be trimming too.
        entries = [(x.stat(), x) for x in folder.iterdir() if x.is_file()]
        total = sum(status.st_size for status, _ in entries)
        for status, entry in sorted(entries, key=lambda x: max(x[0].st_atime, x[0].st_mtime)):
            if total > limit and entry.match(pattern):
                entry.unlink()
                total -= status.st_size


def _path(key: Hashable, devices: Sequence[jax.Device]) -> Path | None:
    folder = jax.config.jax_compilation_cache_dir
    is_usable = folder and "://" not in folder and jax.config.jax_enable_compilation_cache
    if not (is_usable and executables) or least_cached_time is None or jax.process_count() > 1:
        return None
    settings = {k: repr(x) for k, x in jax.config.values.items() if "_cache" not in k}
    text = io.BytesIO()
    writer = _KeyWriter(text)
    writer.fast = True  # Equal keys are then written alike, whichever objects they share.
    try:
        machine = _machine(), devices[0].client.platform_version, os.environ.get("XLA_FLAGS")
        writer.dump((key, tuple(devices), sorted(settings.items()), machine))
    except Exception:
        return None
    return Path(folder) / f"{_PACKAGE}-{hashlib.sha256(text.getvalue()).hexdigest()}"


class _KeyWriter(pickle.Pickler):
    """Pickles a program's key, and refuses code that is known by its name alone.

    Such code may differ in another process. A class of the user's that only holds data is safe: the
    fingerprint shows all that it does.
    """

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, jax.Device):
            return str, (f"{value.id} {value.device_kind}",)
        if isinstance(value, jax.core.ShapedArray):
            return str, (f"{value.str_short()} {value.weak_type}",)
        if not isinstance(value, type | types.FunctionType) or value is str:
            return NotImplemented
        library, name = _library_of(value), f"{value.__module__}.{value.__qualname__}"
        is_known = library in (*_LIBRARIES, _PACKAGE) or library in sys.stdlib_module_names
        if is_known and _is_found_by_name(value):
            return str, (f"{name} {_version(library)}" if library in _LIBRARIES else name,)
        bases = map(_library_of, getattr(value, "__mro__", ()))
        if not isinstance(value, type) or {_PACKAGE, "numpyro"} & set(bases):
            raise pickle.PicklingError(name)
        return str, (name,)


def _library_of(value: object) -> str:
    return (value.__module__ or "").partition(".")[0]


def _is_found_by_name(value: type | types.FunctionType) -> bool:
    """Whether looking up the module and name of `value` gives that very object.

    It does not for a closure, or a class that was made at run time and bears its maker's module.
    """
    with contextlib.suppress(AttributeError, KeyError):
        return operator.attrgetter(value.__qualname__)(sys.modules[value.__module__]) is value
    return False


def _version(library: str) -> str:
    return getattr(sys.modules[library], "__version__", "")


@functools.cache
def _machine() -> str:
    """A digest of the package's code, of the compiler's version and of the kind of processor."""
    digest = hashlib.sha256(
        f"{sys.version} {jax.__version__} {jaxlib.__version__} {llvmlite.__version__}".encode()
    )
    for source in sorted(Path(sys.modules[_PACKAGE].__path__[0]).rglob("*.[pl][yl]")):
        digest.update(source.read_bytes())
        if source.stat().st_ctime > _LOADED:
            raise OSError(f"{source} may differ from the code that is running.")
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor[1:] = [
            next((x for x in lines if x.startswith(("flags", "Features"))), processor[1])
        ]
    digest.update(repr(processor).encode())
    return digest.hexdigest()
