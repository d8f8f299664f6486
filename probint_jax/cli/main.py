"""Starts a subcommand, and reports trouble. JAX is imported only once it is needed."""

import argparse
import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from .advice import with_flags
from .options import parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. It returns 0, or 1 if the run gave no result, or 2 for bad input."""
    options = parser().parse_args(arguments)

    def report(kind: str, message: object) -> None:
        print(f"probint-jax: {kind}: {with_flags(str(message), vars(options))}", file=sys.stderr)

    try:
        with _jax_settings(options), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: report("warning", message)
            return importlib.import_module(f"{__package__}.{options.command}").main(options)
    except BrokenPipeError:  # A reader such as `head` has seen enough.
        return 141
    except (ValueError, TypeError, ImportError, OSError, SyntaxError, RuntimeError) as error:
        report("error", error)
        return 1 if isinstance(error, RuntimeError) else 2
    except KeyboardInterrupt:
        return 130


@contextlib.contextmanager
def _jax_settings(options: argparse.Namespace) -> Iterator[None]:
    """float64, and a cache from which a second run takes its compiled programs."""
    if options.command == "data":
        yield
        return
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    folder = None if options.no_cache else jax.config.jax_compilation_cache_dir or _cache_folder()
    changes = {"jax_compilation_cache_dir": folder, "jax_persistent_cache_min_compile_time_secs": 0}
    before = {name: getattr(jax.config, name) for name in changes}

    def settle(values: dict) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    settle(changes)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        settle(before)


def _cache_folder() -> str | None:
    """It is private, since what it holds is run. None if it cannot be made."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "probint_jax"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        return str(folder) if os.access(folder, os.W_OK) else None
    return None
