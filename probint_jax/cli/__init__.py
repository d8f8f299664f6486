"""The `probint-jax` command."""

from .main import main
