"""Files that are written whole or not at all."""

import io
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any


def draft_of(path: Path) -> Path:
    """A new name in the same folder, from which a rename is atomic."""
    return path.resolve().with_name(f".probint-{secrets.token_hex(6)}{path.suffix.lower()}")


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    draft = draft_of(path)
    try:
        # The draft is private from the start if the file that it replaces is.
        draft.touch(path.stat().st_mode & 0o777 if path.exists() else 0o666, exist_ok=False)
        write(draft)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)


def write_netcdf(path: Path, data: Any) -> None:
    """Writes one of xarray's objects by way of memory, since HDF5 crashes on a full disk."""
    data.to_netcdf(content := io.BytesIO(), engine="h5netcdf")
    path.write_bytes(content.getbuffer())
