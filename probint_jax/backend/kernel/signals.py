"""The cells through which the host follows a running loop, and stops it."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np

SYMBOL = "probint_cells"
# The host sets STOP. The loop notes its first MEMBER, and the SHARE of the span that it has done.
STOP, MEMBER, SHARE = range(3)
# Each fills a line of the cache. Cell 0 serves when no other is free, and nobody reads or stops it.
CELLS = np.zeros((1024, 8))
_free, _lock = list(range(1, len(CELLS))), threading.Lock()


@contextlib.contextmanager
def reserved_cell() -> Iterator[int]:
    """The number of a cell that is clear, and that nobody else uses meanwhile."""
    with _lock:
        number = _free.pop() if _free else 0
    CELLS[number] = 0
    try:
        yield number
    finally:
        with _lock:
            _free.extend([number] if number else [])
