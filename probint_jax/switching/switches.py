"""A field and its events' conditions, as functions of the modes in which switches are locked."""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend import Flag, Scalar, Vector, eps_of
from ..backend.jaxprs.interpreter import bind, interpret, pruned
from ..backend.jaxprs.primitives import ONE_SIDED
from ..backend.jaxprs.staging import aval_of, stage
from .inlining import KEEPING_RULES, inlined
from .selection import Switch, switches_in
from .variation import Varies

# The modes of all switches, as one vector of real numbers.
Modes: TypeAlias = Float[Array, " modes"]
# These have one entry for each switching function.
Values: TypeAlias = Float[Array, " functions"]
Flags: TypeAlias = Bool[Array, " functions"]


class Moment(NamedTuple):
    """A time and a state at which to evaluate the field and its switches.

    `field_time` is `t` as the field sees it, on its own side of any jump that was declared.
    """

    t: Scalar
    field_time: Scalar
    y: Vector


class _Evaluation(NamedTuple):
    rate: Vector
    conditions: Vector
    modes: Modes
    functions: list[Values]


class Switches:
    """The switches in `function(moment)`, which gives the field and the events' conditions.

    Attributes:
        jaxpr: The function, written out. Its inputs are the `constants`, and then the moment.
        owners: For each switching function, the number of its switch.
    """

    def __init__(
        self,
        function: Callable[[Moment], tuple[Vector, Vector]],
        state: Vector | jax.ShapeDtypeStruct,
        with_kinks: bool = True,
    ) -> None:
        t = jax.ShapeDtypeStruct((), state.dtype)
        self.example = Moment(t, t, jax.ShapeDtypeStruct(state.shape, state.dtype))  # type: ignore[arg-type]
        self.jaxpr, self.constants = inlined(KEEPING_RULES, function, self.example)
        moment = Varies.WITH_TIME, Varies.WITH_TIME, Varies.WITH_STATE
        self.inputs = [*[Varies.NOT] * len(self.constants), *moment]
        self.all: list[Switch] = switches_in(self.jaxpr, self.inputs, with_kinks)
        sizes = [x.functions for x in self.all]
        self.owners = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self._kinds = [x.mode for x in self.all]
        reals = (x.dtype for x in self._kinds if jnp.issubdtype(x.dtype, np.floating))
        self._dtype = jnp.result_type(state.dtype, *reals)
        self._past: Callable[[Scalar, Vector], Array] | None = None
        self._parts: dict[tuple[str, bool], tuple[Callable[..., list[Array]], list[Array]]] = {}

    def with_past(self, past: Callable[[Scalar, Vector], Array]) -> "Switches":
        """These switches, for a function whose state ends with what `past(t, y)` gives."""
        found = copy.copy(self)
        found._past = past
        return found

    def rate(self, t: Scalar, y: Vector, modes: Modes, is_free: Flags | None = None) -> Vector:
        """The field, in which each entry has its mode, unless it `is_free` to take its true one."""
        return self._part("rate", Moment(t, t, y), modes, is_free)[0]

    def conditions(self, at: Moment, modes: Modes) -> Vector:
        return self._part("conditions", at, modes, None)[0]

    def modes(self, at: Moment, modes: Modes | None = None, is_free: Flags | None = None) -> Modes:
        """The true modes, or with some entries locked in their `modes`, those that follow."""
        if modes is None:
            modes, is_free = jnp.asarray(self.example_inputs[1]), jnp.ones(len(self.owners), bool)
        return self._part("modes", lax.stop_gradient(at), modes, is_free)[0]

    def functions(self, at: Moment, modes: Modes, is_free: Flags | None = None) -> Values:
        """The switching functions."""
        parts = self._part("functions", at, modes, is_free)
        return jnp.concatenate([np.zeros(0, at.y.dtype), *parts])

    def function_arrays(self, at: Moment, modes: Modes) -> list[Values]:
        """The switching functions of each switch, with every entry locked."""
        return self._part("functions", at, modes, None)

    def chosen(self, flags: Flags, modes: Modes, otherwise: Modes) -> Modes:
        """The `modes` of the flagged entries, and for the rest the others."""
        return jnp.where(flags[self.function_of_mode], modes, otherwise)

    def have_changed(self, modes: Modes, others: Modes) -> Flags:
        differs = (modes != others) & (modes == modes)
        return jnp.zeros(len(self.owners), bool).at[self.function_of_mode].max(differs)

    def where(self, test: Callable[[Switch], bool]) -> Bool[np.ndarray, " functions"]:
        """Whether the switch of each switching function passes a test."""
        return np.array(list(map(test, self.all)), bool)[self.owners]

    @functools.cached_property
    def function_of_mode(self) -> np.ndarray | slice:
        """For each entry of the modes, its switching function. Only a loop's has several."""
        each = np.array([x.mode.size // x.functions for x in self.all], int)[self.owners]
        return slice(None) if (each == 1).all() else np.repeat(np.arange(len(each)), each)

    @property
    def example_inputs(self) -> tuple[Moment, np.ndarray, np.ndarray]:
        modes = np.zeros(sum(x.size for x in self._kinds), self._dtype)
        return self.example, modes, np.zeros(len(self.owners), bool)

    def _part(self, name: str, at: Moment, modes: Modes, is_free: Flags | None) -> list[Array]:
        """One field of the `_Evaluation`, from a function that is traced once."""
        if (key := (name, is_free is None)) not in self._parts:
            jaxpr, constants, tree = self._locked if is_free is None else self._partly_free
            outputs = jax.tree.leaves(getattr(tree.unflatten(jaxpr.outvars), name))
            own = pruned(jaxpr, outputs, keeps_effects=name == "rate")
            self._parts[key] = jax.jit(functools.partial(jax.core.eval_jaxpr, own, ())), constants
        function, constants = self._parts[key]
        at = Moment(*(jnp.asarray(x, self.example.y.dtype) for x in at))
        if self._past is not None:
            at = at._replace(y=jnp.concatenate([at.y, self._past(at.field_time, at.y).ravel()]))
        return function(*constants, *at, modes, *[is_free] * (is_free is not None))

    @functools.cached_property
    def _locked(self) -> tuple:
        return stage(self._evaluated, *self.example_inputs[:2])

    @functools.cached_property
    def _partly_free(self) -> tuple:
        return stage(self._evaluated, *self.example_inputs)

    def _evaluated(self, at: Moment, modes: Modes, is_free: Flags | None = None) -> _Evaluation:
        numbers = {id(x.equation): i for i, x in enumerate(self.all)}
        given = _split(modes, self._kinds)
        flags = None if is_free is None else _split(is_free[self.function_of_mode], self._kinds)
        found, functions = [modes[:0]], []
        # Whether any entry is locked past its switch. A guarded root would be NaN there.
        is_past: Flag | None = None

        def apply(equation: core.JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
            nonlocal is_past
            if (number := numbers.get(id(equation))) is None:
                if is_past is not None and equation.primitive.name in ONE_SIDED:
                    inputs[0] = _kept_positive(is_past, *inputs)
                return bind(equation, inputs)
            operation, kind = self.all[number].operation, self._kinds[number]
            mode = given[number].astype(kind.dtype)
            if flags is not None:
                own = operation.mode(equation, *lax.stop_gradient(inputs))
                mode = jnp.where(flags[number], own, mode)
                if kind.size == self.all[number].functions:
                    differs = (mode != own).any()
                    is_past = differs if is_past is None else is_past | differs
                found.append(jnp.ravel(mode).astype(modes.dtype))
            values = operation.switching(mode, equation, *inputs)
            functions.append(jnp.ravel(values).astype(at.y.dtype))
            result = operation.result(mode, equation, *inputs) if operation.result else mode
            results = result if isinstance(result, list) else [result]
            kinds = map(aval_of, equation.outvars)
            return [jnp.broadcast_to(x, k.shape) for x, k in zip(results, kinds, strict=True)]

        rate, conditions = interpret(self.jaxpr, [*self.constants, *at], apply)
        return _Evaluation(rate, conditions, jnp.concatenate(found), functions)


def _split(vector: Array, kinds: Sequence[jax.ShapeDtypeStruct]) -> list[Array]:
    ends = itertools.pairwise(itertools.accumulate((x.size for x in kinds), initial=0))
    return [
        lax.slice(vector, [a], [b]).reshape(x.shape) for (a, b), x in zip(ends, kinds, strict=True)
    ]


def _kept_positive(is_past: Flag, x: Array, exponent: Array | None = None) -> Array:
    """The input of a root, a power or a logarithm, raised to just above zero in place of NaN."""
    if jnp.iscomplexobj(x):
        return x
    is_outside = is_past & (x <= 0) & (exponent is None or exponent != jnp.round(exponent))
    return jnp.where(is_outside, eps_of(jnp.asarray(x)) ** 2, x)
