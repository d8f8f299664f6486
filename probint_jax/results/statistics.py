"""The statistics that ensembles and summaries share."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..backend import HostOrDevice, Times
from ..backend.vector import safe_power
from ..backend.xla.settings import own_settings
from ..checks import array_module, is_traced, optional_module, plotting
from ..model.precision import in_own_precision
from ..model.state import Structure
from .html import MAX_ROWS, html_table
from .provenance import Provenance


class SolverError(NamedTuple):
    """Sums over pairs of runs that differ in their noise alone, for each time and component.

    Attributes:
        squares: Of half the squared difference, which estimates one run's variance.
        weights: The number of members that those pairs stand for.
    """

    squares: Float[Array, "times size"]
    weights: Float[Array, "times size"]

    @classmethod
    def of(cls, first: HostOrDevice, second: HostOrDevice, members: int) -> "SolverError":
        """From the values of a sample of the `members`, as sample × times × components."""
        xp = array_module(first, second)
        first, second, weight = xp.asarray(first), xp.asarray(second), members / len(first)
        is_there = xp.isfinite(first) & xp.isfinite(second)
        gaps = xp.where(is_there, first, 0) - xp.where(is_there, second, 0)
        return cls((gaps**2).sum(0) * (weight / 2), is_there.sum(0).astype(gaps.dtype) * weight)

    def variances(self) -> Array:
        is_known = self.weights > 0
        return jnp.where(is_known, self.squares / jnp.where(is_known, self.weights, 1), jnp.nan)


class Statistics(eqx.Module):
    """Statistics over members.

    From the time of a member's failure on they are NaN, since the survivors are a biased sample.
    `skip_failed=True` gives those of the survivors.
    """

    ts: Float[Array, " times"]
    provenance: Provenance
    names: tuple[str, ...] = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    # In a sweep: from the members that have run twice.
    _solver_error: SolverError | None = eqx.field(default=None, kw_only=True)
    _keeps_survivors: bool = eqx.field(default=False, kw_only=True, static=True)

    @in_own_precision
    @own_settings()
    def mean(self, skip_failed: bool = False) -> PyTree:
        """The mean, in the form of the state with a leading axis of times."""
        return self.structure.unflatten(self._unless_failed(self._means(), skip_failed))

    @in_own_precision
    @own_settings()
    def std(self, skip_failed: bool = False) -> PyTree:
        """The sample standard deviation, shaped like the mean. It is 0 for a single member."""
        return _root(self.structure.unflatten(self._unless_failed(self._variances(), skip_failed)))

    @in_own_precision
    @own_settings()
    def solver_sd(self, skip_failed: bool = False) -> PyTree:
        """The solver's error alone, as a root mean square over the members, shaped like the mean.

        Without `PerMember` it is `std()`. In a sweep, a sample of members has run a second time.
        """
        variances = self._unless_failed(self._solver_variances(), skip_failed)
        return _root(self.structure.unflatten(variances))

    @in_own_precision
    @own_settings()
    def cov(self, skip_failed: bool = False) -> Float[Array, "times size size"]:
        """The sample covariance between the components, which are in the order of `names`."""
        covariances = jnp.moveaxis(self._covariances(), -1, 0)
        return jnp.moveaxis(self._unless_failed(covariances, skip_failed), 0, -1)

    @in_own_precision
    @own_settings()
    def quantile(self, q: Times, skip_failed: bool = False) -> PyTree:
        """The quantile `q` of each component. Several values of `q` add a leading axis."""
        values = self._quantiles(checked_levels(q))
        return self.structure.unflatten(self._unless_failed(values, skip_failed))

    @in_own_precision
    def plot(
        self, *, ax: Any = None, components: Any = None, level: float = 0.95, **style: Any
    ) -> Any:
        """Draw the median and a band against time, and return the axes.

        An array of 16 or more entries without `names` is a grid. Unless `ax`, `components` or
        `truth` is given, it gets a map of its median and one of its band.

        Args:
            ax: One axes for all components, or one for each. The default is a new figure.
            components: Names or positions. The default is the first six.
            level: The share of the members that the band holds.
            **style: `paths`, the number of sample paths; `truth`, values to draw for comparison,
                in the form of the mean; and `color` or `label`.
        """
        return plotting().bands(self, ax=ax, components=components, level=level, **style)

    @in_own_precision
    def plot_error(
        self, *, ax: Any = None, components: Any = None, level: float = 0.95, **style: Any
    ) -> Any:
        """Draw the solver's error against time on a logarithmic axis, and return the axes.

        That is the band's half-width, or in a sweep what it would be without the inputs' spread.

        Args:
            ax: One axes for all components, or one for each. The default is a new figure.
            components: Names or positions. The default is the first six.
            level: The share of the members that the band holds.
            **style: `truth`, values in the form of the mean, whose distance from the median is
                drawn too; and `color` or `label`.
        """
        return plotting().half_widths(self, ax=ax, components=components, level=level, **style)

    @abc.abstractmethod
    def _counts(self) -> tuple[Array | int, Array]:
        """Of the members, and of those that failed."""

    @abc.abstractmethod
    def _survivors(self) -> Int[Array, "times size"]:
        """The number of members that have a value, which are those behind the four below."""

    @abc.abstractmethod
    def _means(self) -> Float[Array, "times size"]: ...

    @abc.abstractmethod
    def _covariances(self) -> Float[Array, "times size size"]: ...

    @abc.abstractmethod
    def _variances(self) -> Float[Array, "times size"]: ...

    @abc.abstractmethod
    def _quantiles(self, q: HostOrDevice) -> Float[Array, "*q times size"]: ...

    def _solver_variances(self) -> Float[Array, "times size"]:
        if self.provenance.shares_inputs:
            return self._variances()
        if self._solver_error is None:
            raise ValueError(
                "These members' spread is that of their parameters and data too, and the solver's "
                "share cannot be told apart. For that, `solve` the problem at the fitted values."
            )
        return self._solver_error.variances()

    def _unless_failed(
        self, values: Float[Array, "... times size"], skip_failed: bool = False
    ) -> Array:
        if skip_failed or self._keeps_survivors:
            return values
        members = jnp.asarray(self._counts()[0])[..., None, None]
        return _masked(values, self._survivors(), members)

    def _dataset(self, variables: dict[str, Any], **coordinates: Any) -> Any:
        xarray = optional_module("xarray", "plot")
        arrays = {name: (dims, np.asarray(x)) for name, (dims, x) in variables.items()}
        coordinates = {"time": np.asarray(self.ts), "component": list(self.names), **coordinates}
        return xarray.Dataset(arrays, coordinates, self.provenance.attributes())

    @in_own_precision
    def __repr__(self) -> str:
        """Only the default noise measures the solver's error, so only its band is in here."""
        return self._described(self.provenance.noise_name == "LocalError")

    @in_own_precision
    def __str__(self) -> str:
        return self._described(with_band=True)

    @in_own_precision
    @own_settings()
    def _repr_html_(self) -> str | None:
        """A table of the first components: their last mean and band, and their widest band."""
        if not self._is_concrete:
            return None
        means, variances = (
            np.asarray(self._unless_failed(x))[:, :MAX_ROWS]
            for x in (self._means(), self._variances())
        )
        last, widths = np.argmax(self.ts), 1.96 * np.sqrt(variances)
        columns = self.names, means[last], widths[last], np.fmax.reduce(widths)
        rows = (
            (name, _to_its_digits(mean, width), f"± {width:.2g}", f"± {widest:.2g}")
            for name, mean, width, widest in zip(*columns, strict=False)
        )
        header = "", f"Mean at t = {self.ts[last]:g}", "95% band there", "Widest band"
        note = self._facts(with_state=False, with_band=True)
        return html_table(type(self).__name__, note, header, rows, len(self.names))

    @property
    def _knows_error(self) -> bool:
        is_apart = self.provenance.shares_inputs or self._solver_error is not None
        return is_apart and self.provenance.key is not None

    @property
    def _is_concrete(self) -> bool:
        return not is_traced(self) and self.ts.ndim == 1

    def _described(self, with_band: bool) -> str:
        if not self._is_concrete:
            return f"{type(self).__name__}(traced or batched, times of shape {self.ts.shape})"
        return f"{type(self).__name__}({self._facts(with_state=True, with_band=with_band)})"

    def _facts(self, with_state: bool, with_band: bool) -> str:
        ts = np.asarray(self.ts)
        times = (
            f"t = {ts[0]:g}" if len(ts) == 1 else f"{len(ts)} times in [{ts.min():g}, {ts.max():g}]"
        )
        names = self.names if len(self.names) <= 6 else (*self.names[:3], "…", self.names[-1])
        made, (members, failures) = self.provenance, map(int, self._counts())
        band = self._band() if with_band and members - failures > 1 else ""
        state = f"state ({', '.join(names)}), " * with_state
        return (
            f"{members:,} member{'s' * (members != 1)}, {failures:,} failed, "
            f"{times}, {state}{made.method_names}, noise={made.noise}{band}"
        )

    @own_settings()
    def _band(self) -> str:
        """The solver's widest 95% band in any component, as a share of that one's largest value.

        Where its share is unknown, it is the whole band.
        """
        made, knows_error = self.provenance, self._knows_error
        if made.shares_inputs and not knows_error:
            return ""
        spreads, means = np.asarray(self._variances()), np.asarray(self._means())
        is_apart = knows_error and not made.shares_inputs
        variances = np.asarray(self._solver_variances()) if is_apart else spreads
        widths = 1.96 * np.sqrt(np.fmax.reduce(variances))
        sizes = np.fmax.reduce(abs(means) if made.shares_inputs else np.hypot(means, spreads**0.5))
        share = np.fmax.reduce(widths[sizes > 0] / sizes[sizes > 0], initial=0)
        whose = "the solver's " * is_apart
        text = f", {whose}95% band within ±{share:.1e} of the solution's size"
        if not knows_error:
            return f"{text}, the members' own inputs included"
        if made.is_sampled:
            return f"{text}, if sampling has missed nothing where the field cannot be bounded"
        digits = int(np.clip(-np.log10(max(share, np.finfo(sizes.dtype).eps)), 0, None))
        return f"{text}: about {digits} digit{'s' * (digits != 1)}"


def _to_its_digits(value: float, error: float) -> str:
    """`value` down to the second digit of its `error`, or to six digits if it has none."""
    if not (error > 0 and 0 < abs(value) < np.inf):
        return f"{value:.6g}"
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2
    return f"{value:#.{int(np.clip(digits, 2, 16))}g}".removesuffix(".")


@jax.jit
def _masked(values: Array, survivors: Array, members: Array) -> Array:
    return jnp.where(jnp.broadcast_to(survivors < members, values.shape), jnp.nan, values)


@jax.jit
def _root(variance: PyTree) -> PyTree:
    return jax.tree.map(lambda x: safe_power(x.real + x.imag, 0.5), variance)


def checked_levels(q: Times) -> HostOrDevice:
    levels = jnp.asarray(q) if is_traced(q) else np.asarray(q, float)
    if not is_traced(q) and not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"`q` must lie between 0 and 1, but is {q}. The median is 0.5, not 50.")
    return levels


def centred(ys: Array, axis: int) -> tuple[Array, Array, Array]:
    """Over the members along `axis`: the number that are not NaN, their mean and their deviations.

    The first two keep that axis. Members that are NaN have deviation zero and no derivative.
    """
    alive = ~jnp.isnan(ys)
    count = alive.sum(axis, keepdims=True, dtype=jnp.int32)
    divisor = jnp.maximum(count, 1).astype(ys.dtype)
    values = jnp.where(alive, ys, 0)
    rough = values.sum(axis, keepdims=True) / divisor
    # A second pass removes the rounding of the first, which can exceed a small spread.
    deviations = jnp.where(alive, values - rough, 0)
    correction = deviations.sum(axis, keepdims=True) / divisor
    return count, rough + correction, jnp.where(alive, deviations - correction, 0)


def per_degree_of_freedom(squares: Array, count: Array) -> Array:
    """A sum of squared deviations as a sample variance, which is NaN where nobody is alive."""
    return jnp.where(count > 0, squares / jnp.maximum(count - 1, 1).astype(squares.dtype), jnp.nan)
