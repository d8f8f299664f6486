"""Integrates the solver's noise out with an extended Kalman filter.

The filter's state is the ODE's state, what the noise remembers, and the normals of the step
under way. So data between mesh points, and several data in one step, see one and the same path.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend import Count, HostOrDevice, Vector, fold, row_of
from ...backend.vector import select
from ...checks import is_traced
from ...engine import Job, breakpoints_of, draw_counts, start_of
from ...noise import Memory
from ...stepping.breakpoints import Breakpoints
from ..model.endpoint import NormalForm


class Belief(NamedTuple):
    """A normal distribution of the filter's state, and the log-likelihood of the data so far."""

    mean: Float[Array, " size"]
    covariance: Float[Array, "size size"]
    log_likelihood: Array


def run_filter(
    job: Job, form_at: Callable[[Array, Array], NormalForm], present: Array, is_linear: bool = False
) -> Belief:
    """Runs the filter over the span, and returns its last belief with the log-likelihood.

    `form_at(row, state)` describes one row of the data. If it `is_linear`, the Jacobians count as
    constants in its derivatives.
    """
    model = _Model(job, form_at, present, breakpoints_of(job), is_linear)

    def turn(belief: Belief, event: tuple[Array, Array]) -> Belief:
        is_datum, index = event
        return lax.cond(is_datum, model.update, model.predict, belief, index)

    end = fold(turn, model.start(), _events(job))
    ok = jnp.isfinite(end.mean).all() & job.mesh.valid & job.saves.valid.all()
    return end._replace(log_likelihood=jnp.where(ok, end.log_likelihood, -jnp.inf))


def left_out(job: Job, form_at: Callable[[Array, Array], NormalForm], present: Array) -> Array:
    """Each datum's log density given all the others, from one gradient of the log-likelihood.

    The linearised residuals r are normal, with some covariance C. The slope in one of them is
    -(C⁻¹r)ᵢ, and that in its variance is ((C⁻¹r)ᵢ² - C⁻¹ᵢᵢ) / 2. Those two give the conditional.
    """

    def log_likelihood(changes: Array) -> Array:
        def changed(row: Array, state: Array) -> NormalForm:
            (residual, scale, log_slope) = form_at(row, state)
            (shift, more, weight) = changes[:, row]
            # The slope in the weight is the datum's own `log_slope`.
            own = weight * lax.stop_gradient(log_slope)
            return NormalForm(residual + shift, jnp.sqrt(scale**2 + more), own)

        return run_filter(job, changed, present, is_linear=True).log_likelihood

    zeros = jnp.zeros((3, *present.shape), job.scheme.structure.dtype)
    pulls, widening, log_slopes = jax.grad(log_likelihood)(zeros)
    precisions = jnp.where(present, pulls**2 - 2 * widening, 1)
    terms = log_slopes + (jnp.log(precisions / (2 * math.pi)) - pulls**2 / precisions) / 2
    return jnp.where(present, terms, 0)


def _events(job: Job) -> tuple[HostOrDevice, HostOrDevice]:
    """The order of the filter's work: whether each item is a row of data or a step, and which.

    A row comes before the step in which it lies.
    """
    points, steps = job.saves.points, np.arange(len(job.mesh.times) - 1, dtype=np.int32)
    assert points is not None
    xp = jnp if is_traced(points) else np
    order = xp.argsort(xp.concatenate([2 * points, 2 * steps + 1]), stable=True).astype(np.int32)
    return order < len(points), xp.where(order < len(points), order, order - len(points))


@dataclass(frozen=True)
class _Model:
    job: Job
    form_at: Callable[[Array, Array], NormalForm]
    present: Array
    breakpoints: Breakpoints
    is_linear: bool

    @functools.cached_property
    def sizes(self) -> tuple[int, int, int, int]:
        """The sizes of the four parts of the filter's state.

        They are the ODE's state, the noise's memory, the step's normals and those for the inside of
        the step.
        """
        run, step, bridge = draw_counts(self.job.scheme)
        return (
            self.job.scheme.structure.size,
            run,
            step,
            bridge * (self.job.saves.offsets is not None),
        )

    def start(self) -> Belief:
        size, dtype = self.sizes[0], self.job.scheme.structure.dtype
        y = self._dosed(start_of(self.job), 0)
        variances = np.arange(sum(self.sizes)) >= size
        mean = jnp.pad(y, (0, len(variances) - size))
        return Belief(mean, jnp.asarray(np.diag(variances), dtype), jnp.zeros((), dtype))

    def predict(self, belief: Belief, point: Array) -> Belief:
        def advance(x: Array) -> Array:
            y, memory, z, remembered = self._unpacked(x)
            y = self.job.scheme.advance(self.job.args, self.breakpoints.whole_step(point), y, z).y
            counters = self.job.mesh.counters
            memory = select(
                row_of(counters, point + 1) > row_of(counters, point), remembered, memory
            )
            return jnp.concatenate([self._dosed(y, point + 1), *memory])

        slopes, mean = jax.jacfwd(lambda x: (advance(x),) * 2, has_aux=True)(belief.mean)
        slopes = lax.stop_gradient(slopes) if self.is_linear else slopes
        spread = jnp.linalg.multi_dot([slopes, belief.covariance, slopes.T], precision="highest")
        fresh = len(belief.mean) - len(mean)
        unit = np.diag(np.arange(len(belief.mean)) >= len(mean)).astype(mean.dtype)
        covariance = jnp.pad((spread + spread.T) / 2, (0, fresh)) + unit
        return Belief(jnp.pad(mean, (0, fresh)), covariance, belief.log_likelihood)

    def update(self, belief: Belief, row: Array) -> Belief:
        def residual(x: Array) -> tuple[Array, NormalForm]:
            form = self.form_at(row, self._state_at(x, row))
            return form.residual, form

        slopes, form = jax.jacfwd(residual, has_aux=True)(belief.mean)
        present = row_of(self.present, row)
        slopes = jnp.where(
            present[:, None], lax.stop_gradient(slopes) if self.is_linear else slopes, 0
        )
        form = select(present, form, NormalForm._make((0, 1, 0)))
        columns = slopes, form, present
        belief, _ = lax.scan(functools.partial(_conditioned, belief.mean), belief, columns)
        y = self.job.scheme.reflected(belief.mean[: self.sizes[0]])
        return belief._replace(mean=jnp.concatenate([y, belief.mean[len(y) :]]))

    def _state_at(self, x: Array, row: Array) -> Array:
        job, (size, *_, bridges) = self.job, self.sizes
        if job.saves.offsets is None or job.saves.points is None:
            return x[:size]
        y, _, z, _ = self._unpacked(x)
        step = self.breakpoints.whole_step(row_of(job.saves.points, row))
        offset = row_of(job.saves.offsets, row)
        bridge = x[-bridges:].reshape(-1, size) if bridges else None
        return job.scheme.advance(job.args, step, y, z, offset, bridge).y

    def _unpacked(self, x: Array) -> tuple[Vector, Memory, Vector, Memory]:
        """Splits the filter's state into y, the memory, the step's variate and the next memory."""
        scheme, (size, run, step, _) = self.job.scheme, self.sizes
        assert scheme.noise is not None
        memory = scheme.vectors(x[size : size + run]) if run else ()
        normals = scheme.vectors(x[size + run : size + run + step])
        return x[:size], memory, *scheme.noise.variate(memory, normals)

    def _dosed(self, y: Vector, point: Count | int) -> Vector:
        return self.breakpoints.arrived(self.job.scheme, self.job.args, point, y)


def _conditioned(
    origin: Array, belief: Belief, datum: tuple[Array, NormalForm, Array]
) -> tuple[Belief, None]:
    """The Kalman update for one value, whose residual was linearised at `origin`."""
    slope, form, present = datum
    residual = form.residual + (slope * (belief.mean - origin)).sum()
    shared = (belief.covariance * slope[None, :]).sum(axis=1)
    variance = jnp.maximum((slope * shared).sum(), 0) + form.scale**2
    term = form.log_slope - (residual**2 / variance + jnp.log(2 * math.pi * variance)) / 2
    return Belief(
        belief.mean - shared * (residual / variance),
        belief.covariance - jnp.outer(shared, shared) / variance,
        belief.log_likelihood + jnp.where(present, jnp.where(form.scale > 0, term, -jnp.inf), 0),
    ), None
