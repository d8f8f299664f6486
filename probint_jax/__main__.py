"""`python -m probint_jax` is the `probint-jax` command."""

import sys

from .cli import main

sys.exit(main())
