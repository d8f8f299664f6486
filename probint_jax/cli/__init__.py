"""The `probint-jax` command."""

from .main import main

__all__ = ["main"]
