"""The switches that depend on time alone, as jumps for a mesh to land on."""

import functools
from collections.abc import Callable

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..backend import HostOrDevice, Scalar, Vector
from ..backend.jaxprs.interpreter import bind, inputs_read, interpret, pruned
from ..backend.jaxprs.staging import aval_of, stage
from ..checks import is_traced
from .affine import is_affine
from .survey import Roughness, roughness_of
from .switches import Moment, Switches
from .variation import Varies, union, visit

_COMPARISONS = frozenset({"eq", "ge", "gt", "le", "lt", "ne"})
_ROUNDINGS = frozenset({"ceil", "floor", "rem"})


class Timetable:
    """The jumps at which a model's switches in time turn.

    The model's `args` are a dict of numbers, with some of these `names`.

    `function(t, y, args)` gives the field, and a vector of whatever else the model computes. A
    comparison that is affine in time has one root, which becomes a jump.

    Attributes:
        is_complete: Whether the jumps are all that a step of the field could pass over.
        has_others: Whether the field has switches in time that are no such comparisons.
    """

    def __init__(
        self,
        function: Callable[[Scalar, Vector, PyTree], tuple[Vector, Vector]],
        size: int,
        names: list[str],
    ) -> None:
        self._function, self._size, self._names = function, size, names
        self._staged: dict[np.dtype, list[_Gap]] = {}
        self.is_complete = self.has_others = False
        self._gaps()

    def jumps(self, args: dict[str, ArrayLike]) -> list[HostOrDevice]:
        """The time at which each affine comparison switches, or infinity if it never does.

        A value in `args` may have one entry a member.
        """
        return [gap.root(args) for gap in self._gaps()]

    def _gaps(self) -> list["_Gap"]:
        dtype = jnp.result_type(float)
        if dtype not in self._staged:
            number, state = (jax.ShapeDtypeStruct(x, dtype) for x in ((), (self._size,)))

            def gaps(values: list[Scalar], t: Scalar, y: Vector) -> list[Array]:
                args = dict(zip(self._names, values, strict=True))
                switches = Switches(lambda at: self._function(at.t, at.y, args), y)
                affine, self.has_others = _gaps_of(switches, Moment(t, t, y))
                field = stage(lambda t, y: self._function(t, y, args)[0], t, y)[0]
                is_listed = (id(x.equation) in affine for x in switches.all if x.in_field)
                self.is_complete = all(is_listed) and Roughness.PULSES not in roughness_of(field)
                return list(affine.values())

            jaxpr, constants, tree = stage(gaps, [number] * len(self._names), number, state)
            own = (_Gap(pruned(jaxpr, [x]), constants, self._names) for x in jaxpr.outvars)
            self._staged[dtype] = tree.unflatten(own)
        return self._staged[dtype]


class _Gap:
    """A function of time that is zero at a switch. The inputs of `jaxpr` end with t and y."""

    def __init__(self, jaxpr: core.Jaxpr, constants: list[Array], names: list[str]) -> None:
        fixed, (*named, time, _) = jaxpr.invars[: len(constants)], jaxpr.invars[len(constants) :]
        read = inputs_read(jaxpr)
        own = {name: x for name, x in zip(names, named, strict=True) if id(x) in read}
        self._jaxpr = jaxpr.replace(invars=[*fixed, *own.values(), time])
        self._constants, self._names, self._dtype = constants, list(own), aval_of(time).dtype

    def __call__(self, t: Scalar | float, args: PyTree) -> Scalar:
        inputs = (jnp.asarray(x, self._dtype) for x in (*(args[x] for x in self._names), t))
        return interpret(self._jaxpr, [*self._constants, *inputs], bind)[0]

    def root(self, args: PyTree) -> HostOrDevice:
        """The time at which this affine function is zero, or infinity if it is constant.

        It is known whenever the values that it needs are, even under a trace.
        """

        def root(*values: Scalar) -> Scalar:
            gap = functools.partial(self, args=dict(zip(self._names, values, strict=True)))
            slope = gap(1.0) - gap(0.0)
            rough = -gap(0.0) / (safe := jnp.where(slope == 0, 1, slope))
            # The slope is rounded, and one correction puts the time exactly on a plain number.
            return jnp.where(slope == 0, np.inf, rough - gap(rough) / safe)

        values = [args[name] for name in self._names]
        if any(map(np.ndim, values)):
            root = jax.vmap(root, [0 if np.ndim(x) else None for x in values])
        if is_traced(values):
            return root(*values)
        with jax.core.eval_context():
            return np.asarray(root(*values))


def _gaps_of(switches: Switches, at: Moment) -> tuple[dict[int, Scalar], bool]:
    """By `id`, the difference in each affine comparison in time, and whether there are others."""
    jaxpr, affine, has_others = switches.jaxpr, dict[int, Scalar](), False
    in_field, varies = set(map(id, pruned(jaxpr, jaxpr.outvars[:1]).eqns)), dict[int, Varies]()
    visit(jaxpr, switches.inputs, lambda x, inputs: varies.update({id(x): union(inputs)}))
    for equation in jaxpr.eqns:
        name, is_timed = equation.primitive.name, varies.get(id(equation), Varies.NOT)
        if name not in _COMPARISONS | _ROUNDINGS or Varies.WITH_TIME not in is_timed:
            continue
        inputs = pruned(jaxpr, equation.invars)
        if id(jaxpr.invars[-1]) in inputs_read(inputs):
            continue
        if name in _COMPARISONS and is_affine(inputs, len(switches.constants)):
            a, b = interpret(inputs, [*switches.constants, *at], bind)
            affine[id(equation)] = a - b
        else:
            has_others |= id(equation) in in_field
    return affine, has_others
