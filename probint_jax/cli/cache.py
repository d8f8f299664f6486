"""The command's folder of compiled programs, which it keeps whole and of a bounded size."""

import contextlib
import os
import re
from pathlib import Path

MAX_BYTES = 2**29
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([\w<>.-]+)'")


def cache_folder() -> Path | None:
    """The command's folder of compiled programs, or None if it cannot be made or written.

    What it holds is run, so one that another user owns or may write to does not serve.
    """
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "probint_jax"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        is_private = os.name != "posix" or (
            status.st_uid == os.getuid() and not status.st_mode & 0o022
        )
        return folder if is_private and os.access(folder, os.W_OK) else None
    return None


def repairs(folder: Path, warning: str) -> bool:
    """Removes the damaged entry that a `warning` of JAX names, and says whether it named one.

    JAX never writes over an entry, so it must be removed to be made anew.
    """
    if (found := _DAMAGED.match(warning)) is None:
        return False
    for entry in folder.glob(f"{found[1]}-*"):
        entry.unlink(missing_ok=True)
    return True
