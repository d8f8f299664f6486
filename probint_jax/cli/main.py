"""Starts a subcommand, and reports trouble. JAX is imported only once it is needed."""

import argparse
import contextlib
import importlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from . import cache
from .advice import with_flags
from .options import parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. It returns 0, or 1 if the run gave no result, or 2 for bad input."""
    options = parser().parse_args(arguments)

    def report(kind: str, message: object) -> None:
        print(f"probint-jax: {kind}: {with_flags(str(message), vars(options))}", file=sys.stderr)

    def show(message: object, *_: object, **__: object) -> None:
        if not (own_cache and cache.repairs(own_cache, str(message))):
            report("warning", message)

    try:
        with _jax_settings(options) as own_cache, warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            return importlib.import_module(f"{__package__}.{options.command}").main(options)
    except BrokenPipeError:  # A reader such as `head` has seen enough.
        return 141
    except (ValueError, TypeError, ImportError, OSError, SyntaxError, RuntimeError) as error:
        report("error", error)
        return 1 if isinstance(error, RuntimeError) else 2
    except KeyboardInterrupt:
        return 130


@contextlib.contextmanager
def _jax_settings(options: argparse.Namespace) -> Iterator[Path | None]:
    """Turns on float64, and a cache from which a second run takes its compiled programs.

    It gives the cache's folder, unless that is the user's own.
    """
    if options.command == "data":
        yield None
        return
    import jax

    from ..backend.cache.disk import trim
    from ..backend.xla.experimental import reset_compilation_cache

    folder = None if options.no_cache else jax.config.jax_compilation_cache_dir
    own = None if options.no_cache or folder else cache.cache_folder()
    folder = str(own) if own else folder
    changes = {"jax_compilation_cache_dir": folder, "jax_persistent_cache_min_compile_time_secs": 0}
    before = {name: getattr(jax.config, name) for name in changes}

    def settle(values: dict) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_compilation_cache()

    settle(changes)
    try:
        with jax.enable_x64(True):
            yield own
    finally:
        settle(before)
        if own:
            trim(own, cache.MAX_BYTES)
