"""Tells the solver's error from the spread of a sweep, by running a few members a second time."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..backend import HostOrDevice
from ..backend.normals import hashed
from ..engine import CounterDraws, Job, Members
from ..results.statistics import SolverError

# One member in this many runs again, within these bounds.
ONE_IN, MIN_TWINS, MAX_TWINS = 32, 64, 1024


def solver_error(
    job: Job,
    sample: Members,
    values: Callable[[np.ndarray], Float[HostOrDevice, "twins times size"]],
    rerun: Callable[[Job, Members], Float[HostOrDevice, "twins times size"]],
    members: int,
) -> SolverError | None:
    """The solver's error in a sweep of `members`, or None if they share their inputs.

    `values` gives what the run has kept of some members of the `sample`, and `rerun` runs others.
    """
    if not sample.rows:
        return None
    count = min(int(np.clip(members // ONE_IN, MIN_TWINS, MAX_TWINS)), sample.size)
    # One from each equal part of the rows, which serves whether they are in order or periodic.
    edges = np.arange(count + 1) * sample.size // count
    chosen = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    first = second = values(chosen[:1] if job.scheme.noise is None else chosen)
    if job.scheme.noise is not None:
        assert isinstance(job.draws, CounterDraws)
        twins = Members(count, sample.first, tuple(x[chosen] for x in sample.rows))
        second = rerun(
            job._replace(draws=dataclasses.replace(job.draws, words=hashed(job.draws.words))), twins
        )
    return SolverError.of(first, second, members)
