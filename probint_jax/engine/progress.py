"""The progress bar of long runs."""

import sys

from tqdm import tqdm


def wants_progress(progress: bool | None) -> bool:
    """`progress`, or by default whether a person is watching a terminal or a notebook."""
    if progress is not None:
        return bool(progress)
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or all(s is not None and s.isatty() for s in (sys.stdout, sys.stderr))


def progress_bar(total: int, description: str, progress: bool | None) -> tqdm:
    """A bar on standard error. Unless it was asked for, it waits a second before it appears."""
    return tqdm(
        total=total,
        desc=description,
        disable=not wants_progress(progress),
        delay=0 if progress else 1,
        leave=bool(progress),
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )
