"""What a function computes, as a key: its jaxpr, its constants and its derivative rules.

Two functions with the same fingerprint can share a compiled program, whatever they are in Python.
"""

import contextlib
import dataclasses
import functools
import hashlib
import sys
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Generic, NoReturn, TypeVar

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..jaxprs.interpreter import AnyJaxpr, bind, opened, recogniser
from ..jaxprs.primitives import CUSTOM_RULES
from ..jaxprs.staging import aval_of, is_inexact, of_some

# A custom rule is Python code, so it is traced too. So are the rules that it calls, this deep.
RULE_DEPTH = 2
MAX_REMEMBERED = 256

Value = TypeVar("Value")

_has_custom_rule = recogniser(CUSTOM_RULES)
_PLAIN = int, float, complex, str, bytes, np.dtype, types.NoneType


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """A digest, and the objects that cannot be digested, which compare as JAX compares them.

    Attributes:
        is_passing: Whether it equals no other, as when the function has closed over a tracer.
    """

    digest: bytes
    objects: tuple[Hashable, ...] = ()
    is_passing: bool = False

    @classmethod
    def of(cls, *parts: AnyJaxpr | object) -> "Fingerprint":
        """The fingerprint of `parts`: jaxprs, arrays, plain values, or tuples of those."""
        return _Reader(RULE_DEPTH).read(parts)

    @classmethod
    def unique(cls) -> "Fingerprint":
        return cls(b"", (Same(object()),), is_passing=True)


class ByFingerprint(Generic[Value]):
    """Remembers what has been found out about the last few hundred functions."""

    def __init__(self) -> None:
        self._values: dict[Fingerprint, Value] = {}

    def get(self, fingerprint: Fingerprint, find: Callable[[], Value]) -> Value:
        if (value := self._values.get(fingerprint)) is None:
            self.set(fingerprint, value := find())
        return value

    def set(self, fingerprint: Fingerprint, value: Value) -> None:
        if len(self._values) >= MAX_REMEMBERED:
            self._values.clear()
        if not fingerprint.is_passing:
            self._values[fingerprint] = value


class Unchanging:
    """Marks an object whose methods always compute the same, so that it can stand for them."""


class Same:
    """A key that is equal for one object alone, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __reduce__(self) -> NoReturn:
        raise TypeError("An object's identity means nothing to another process.")

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


@dataclasses.dataclass(frozen=True, eq=False)
class _Unchanged:
    """A key that equals no other once a function's closure differs from what it was `then`.

    A compiled callback reads its closure as it runs, so it no longer serves the old values.
    """

    function: Callable[..., object]
    then: Fingerprint

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        both = self, other
        return all(
            isinstance(x, _Unchanged) and _Reader(-1).read(x.function) == x.then for x in both
        )


# Jaxprs and JAX's arrays never change, so each is read once, at each depth, while it lives.
_known: dict[tuple[int, int], Fingerprint] = {}


def _remembered(value: object, depth: int, read: Callable[[], Fingerprint]) -> Fingerprint:
    if (found := _known.get(key := (id(value), depth))) is None:
        found = read()
        if not found.is_passing:
            _known[key] = found
            weakref.finalize(value, _known.pop, key, None).atexit = False
    return found


class _Reader:
    def __init__(self, depth: int) -> None:
        self.depth, self.is_passing = depth, False
        self.words: list[object] = []
        self.objects: list[Hashable] = []
        self.functions: set[int] = set()

    def read(self, value: object) -> Fingerprint:
        self._add(value)
        return self._finished()

    def _finished(self) -> Fingerprint:
        digest = hashlib.sha256(repr(self.words).encode()).digest()
        return Fingerprint(digest, tuple(self.objects), self.is_passing)

    def _add(self, value: object) -> None:
        if type(value) in _PLAIN or isinstance(value, bool | np.dtype):
            self.words.append(value)
        elif isinstance(value, tuple):
            self.words.append((type(value).__name__, len(value)))
            for part in value:
                self._add(part)
        elif isinstance(value, Fingerprint):
            self.words.append(value.digest)
            self.objects += value.objects
            self.is_passing |= value.is_passing
        elif isinstance(value, jax.core.Tracer):
            self._add(Fingerprint.unique())
        elif isinstance(value, jax.Array):
            self._add(_remembered(value, 0, functools.partial(_of_array, value)))
        elif isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            jaxpr, constants = opened(value)
            self._add(_remembered(jaxpr, self.depth, lambda: _Reader(self.depth)._of_code(jaxpr)))
            self._add(tuple(constants))
        elif isinstance(value, int | float | complex | np.generic) or _is_numbers(value):
            self._add(_of_array(value))  # type: ignore[arg-type]
        else:
            self._add_object(value)

    def _add_object(self, value: object) -> None:
        """Adds any other Python object to the fingerprint: a function by its code and closure.

        A callback is often made anew at each trace, and it reads its globals as it runs.
        """
        self.words.append(type(value).__name__)
        if isinstance(value, types.FunctionType) and id(value) not in self.functions:
            self.functions.add(id(value))
            self.objects += value.__code__, Same(value.__globals__)
            self._add(_captured(value))
            if self.depth >= 0 and len(self.functions) == 1:
                self.objects.append(_Unchanged(value, _Reader(-1).read(value)))
            self.functions.remove(id(value))
        elif isinstance(value, functools.partial):
            self._add((value.func, value.args, tuple(value.keywords.items())))
        elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
            self._add(tuple(getattr(value, x.name) for x in dataclasses.fields(value)))
        else:
            try:
                hash(value)
            except TypeError:
                value = Same(value)
            self.objects.append(value)

    def _of_code(self, jaxpr: core.Jaxpr) -> Fingerprint:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers, words = {x: i for i, x in enumerate(inputs)}, self.words
        words += (_form(x) for x in inputs)

        def add_atoms(atoms: list[core.Var | core.Literal]) -> None:
            for x in atoms:
                if isinstance(x, core.Var):
                    words.append(numbers[x])
                else:
                    words.append(_form(x))
                    self._add(float(x.val) if isinstance(x.val, float) else x.val)

        for equation in jaxpr.eqns:
            words.append(equation.primitive.name)
            if not _is_known(equation.primitive):
                self.objects.append(Same(equation.primitive))
            add_atoms(equation.invars)
            if _has_custom_rule(equation):
                rule = _rule_of(equation, self.depth) if self.depth > 0 else None
                self._add((equation.params["call_jaxpr"], rule))
            else:
                for name, value in equation.params.items():
                    if value is not None:
                        words.append(name)
                        self._add(value)
            for x in equation.outvars:
                numbers[x] = len(words)
                words.append(None)
        add_atoms(jaxpr.outvars)
        return self._finished()


@functools.lru_cache(maxsize=1024)
def _is_known(primitive: core.Primitive) -> bool:
    """Whether a primitive is JAX's or the package's, so that its name tells what it does."""
    owners = "jax._src.lax.", "jax._src.", f"{__name__.partition('.')[0]}."
    modules = (
        x for start in owners for name, x in list(sys.modules.items()) if name.startswith(start)
    )
    return any(x is primitive for module in modules for x in list(vars(module).values()))


def _form(atom: core.Var | core.Literal) -> tuple[str, bool]:
    return atom.aval.str_short(), getattr(atom.aval, "weak_type", False)


def _is_numbers(value: object) -> bool:
    """Whether `value` is a NumPy array of plain data, or one that JAX has wrapped in a class."""
    is_wrapped = type(value).__module__.startswith("jax.") and hasattr(value, "__array__")
    return is_wrapped or (isinstance(value, np.ndarray) and not value.dtype.hasobject)


def _of_array(array: Array | np.ndarray) -> Fingerprint:
    kind = getattr(array, "dtype", None)
    if kind is not None and jnp.issubdtype(kind, jax.dtypes.prng_key):
        with jax.core.eval_context():
            array = jax.random.key_data(array)  # type: ignore[arg-type]
    values = np.asarray(array)
    digest = hashlib.sha256(f"{kind} {values.dtype} {values.shape}".encode())
    digest.update(values.tobytes())
    return Fingerprint(digest.digest())


def _captured(function: types.FunctionType) -> tuple[object, ...]:
    keywords = tuple((function.__kwdefaults__ or {}).items())
    return tuple(map(_held, function.__closure__ or ())), function.__defaults__, keywords


def _held(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # It has yet to be assigned.
        return None


def _rule_of(equation: core.JaxprEqn, depth: int) -> Fingerprint:
    """The fingerprint of an equation's custom derivative rule, found by tracing that rule.

    A rule may refuse a derivative in some of its inputs, and then each is tried alone.
    """
    kinds, fixed = list(map(aval_of, equation.invars)), equation.params["num_consts"]
    real = [i for i, x in enumerate(kinds) if i >= fixed and jnp.issubdtype(x.dtype, np.inexact)]

    def traced(moved: list[int]) -> AnyJaxpr | None:
        def derivative(*inputs: Array) -> PyTree:
            function = of_some(functools.partial(bind, equation), inputs, moved)
            primals = [inputs[i] for i in moved]
            if equation.primitive.name == "custom_jvp_call":
                return jax.jvp(function, primals, primals)
            outputs, pull = jax.vjp(lambda *x: list(filter(is_inexact, function(*x))), *primals)
            return outputs, pull(outputs)

        with contextlib.suppress(Exception):
            return jax.make_jaxpr(derivative)(*kinds)
        return None

    return _Reader(depth - 1).read(traced(real) or tuple(traced([i]) for i in real))
