"""Calls CPU kernels from XLA's programs, through the one handler in `handler.ll`.

XLA never forgets a handler. This one is told its kernel at each call, and keeps the last few in
memory. It shares the members among the threads of XLA's own pool.
"""

import ctypes
import functools
import hashlib
import importlib.resources
import itertools
import threading
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from ..cache.disk import BEFORE_LOADING
from . import native
from .cpu import CpuKernel
from .memory import ALIGNMENT

TARGET = "probint_kernel"
# A thread takes members in chunks of about this many operations, so that waking it pays.
CHUNK_WORK = 200_000
_slots = np.zeros((128, 3), np.int64)
_libraries: list[native.Library | None] = [None] * len(_slots)
_turns, _lock = itertools.cycle(range(len(_slots))), threading.Lock()


def called(
    kernel: CpuKernel,
    arrays: Sequence[Array],
    results: Sequence[jax.ShapeDtypeStruct],
    members: int,
) -> Sequence[Array]:
    register()
    key = int.from_bytes(hashlib.sha256(kernel.code).digest()[:8], signed=True) or 1
    chunk = kernel.lanes * max(int(CHUNK_WORK / max(kernel.work, 1)), 1)
    header = np.array([key, len(kernel.code), kernel.scratch + ALIGNMENT, members, chunk], np.int64)
    code = np.frombuffer(kernel.code + bytes(-len(kernel.code) % 4), np.uint32)
    # In words of 32 bits, which JAX leaves as they are whatever its precision.
    return jax.ffi.ffi_call(TARGET, results)(
        header.view(np.uint32), code, kernel.constants, *arrays
    )


def register() -> None:
    """Makes the handler known to XLA, as it must be before a program with a kernel is loaded."""
    with _lock:
        if native.IS_SUPPORTED:
            _handler()


BEFORE_LOADING.append(register)


@functools.cache
def _handler() -> native.Library:
    load = ctypes.cast(_load, ctypes.c_void_p).value or 0
    imports = {"probint_slots": _slots.ctypes.data, "probint_load": load}
    text = importlib.resources.files(__package__).joinpath("handler.ll").read_text()
    library = native.Library(native.compiled(text), "handler vacate occupy", imports)
    handler = ctypes.CFUNCTYPE(None)(library.address("handler"))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    # XLA's threads may call it while Python shuts down.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((library, _libraries, _slots, _load)))
    return library


@ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.POINTER(ctypes.c_int64), ctypes.c_void_p)
def _load(header: Sequence[int], code: int) -> int:
    """Puts a kernel in the place of the oldest that is not running, and returns 1."""
    address, number = ctypes.c_void_p, ctypes.c_int64
    vacate = ctypes.CFUNCTYPE(ctypes.c_int32, address)(_handler().address("vacate"))
    occupy = ctypes.CFUNCTYPE(None, address, number, address)(_handler().address("occupy"))
    try:
        with _lock:
            if header[0] not in _slots[:, 0]:
                library = native.Library(ctypes.string_at(code, header[1]), "entry")
                slot = next(i for i in _turns if vacate(_slots[i].ctypes.data))
                _libraries[slot] = library
                occupy(_slots[slot].ctypes.data, header[0], library.address("entry"))
    except BaseException:  # None may pass into XLA, which reports the failure itself.
        return 0
    return 1
