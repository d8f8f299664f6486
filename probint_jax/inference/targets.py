"""Chooses a calibration's target: with which derivatives, and with which method at first."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..backend.jaxprs.staging import Result
from ..engine.progress import compiling
from ..methods import DOP853, Rosenbrock
from .effects.population import Population
from .effects.structure import Effects
from .likelihoods.information import has_gauss_newton, has_information
from .model.inverse import InverseProblem, on_example
from .target.density import Density
from .target.evaluation import ProvedStiffError, fisher_matrices
from .target.target import Target

# With more unknowns than this, their sensitivities cost more than the Fisher matrix saves.
MAX_INFORMED = 256


def with_target(
    function: Callable[[Target], Result],
    inverse: InverseProblem,
    density: Density,
    effects: Effects | None,
    starts: Sequence[np.ndarray],
    progress: bool | None,
) -> Result:
    """Calls `function` on the target, and again with the stiff method if it proves to need that."""
    is_informed = (
        has_gauss_newton(density.model)
        if effects
        else (
            density.size <= MAX_INFORMED
            and on_example(inverse, functools.partial(has_information, density.model))
        )
    )

    def attempt(density: Density, searched: Density) -> Result:
        with compiling(progress):
            if effects is not None:
                target: Target = Population(density, searched, effects, starts)
            else:
                informed = fisher_matrices(searched) if is_informed else None
                target = Target(density, informed, not searched.model.solver.switches_method)
        return function(target)

    if is_informed and density.model.solver.method is None:
        # The search flags the points that prove stiff. A sampler solves them as they are, slowly.
        with contextlib.suppress(ProvedStiffError):
            return attempt(
                density.with_solver(method=DOP853()), density.with_solver(switches_method=False)
            )
        density = density.with_solver(method=Rosenbrock())
    return attempt(density, density)
