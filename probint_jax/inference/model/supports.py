"""Keeps a NumPyro distribution's density at zero outside its support."""

import copy

import jax
from numpyro.distributions import Distribution


def validating(distribution: Distribution) -> Distribution:
    """A copy whose `log_prob` checks the support, as one that has been through JAX does not."""

    def is_own(node: object) -> bool:
        return isinstance(node, Distribution)

    found = copy.copy(distribution)
    for name, part in vars(distribution).items():
        if any(map(is_own, jax.tree.leaves(part, is_own))):
            setattr(found, name, jax.tree.map(validating, part, is_leaf=is_own))
    found._validate_args = True
    return found
