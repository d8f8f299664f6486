"""The environment variable that keeps the package to XLA's documented behaviour."""

import os

VARIABLE = "PROBINT_JAX_PLAIN_XLA"


def is_enabled() -> bool:
    """Whether to use single kernels and groups. Without them results differ by rounding only."""
    return os.environ.get(VARIABLE, "0") in ("", "0")
