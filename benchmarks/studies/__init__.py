"""Long checks of correctness: the bands, the posteriors, the theorems and published suites."""

import jax

jax.config.update("jax_enable_x64", True)
