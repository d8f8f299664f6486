"""Writes a function in LLVM's assembly language: registers, loops, branches and memory.

A register that `varies` is a vector with one lane for each member of a group. Control flow is
always the same for all lanes. An operation is written once however often it is asked for, and
outside every loop on which it does not depend.
"""

import contextlib
import itertools
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

FLAG, INT, LONG = np.dtype(bool), np.dtype(np.int32), np.dtype(np.int64)
POINTER = np.dtype("V8")
TYPES = {FLAG: "i1", np.dtype("f4"): "float", np.dtype("f8"): "double", POINTER: "ptr"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}
# Where a loop's length is unknown, its work is guessed from this many iterations.
USUAL_ITERATIONS = 16
# The most instructions between two branches.
MAX_BLOCK = 6000

# One number of each member: a `Register`, a NumPy scalar if it is known, or a `Complex` of those.
Value: TypeAlias = Any


class UnsupportedError(Exception):
    """The program is not one for a kernel. The message says why."""


@contextlib.contextmanager
def failing_closed() -> Iterator[None]:
    """Turns a fault of this compiler into a warning and a refusal, so that the run goes on."""
    try:
        yield
    except UnsupportedError:
        raise
    except Exception as error:
        message = f"No kernel could be made ({error!r}), so the run is slower. Please report this."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        raise UnsupportedError("a fault in its kernel") from error


def _operator(name: str, is_reflected: bool = False) -> Callable[["Register", Value], Value]:
    def method(self: "Register", other: Value) -> Value:
        other = other if type(other) is Register else self.dtype.type(other)
        return self.function.apply(name, *((other, self) if is_reflected else (self, other)))

    return method


class Register:
    """A number that is known when the code runs. `depth` is that of the scope that defines it."""

    __slots__ = "depth", "dtype", "function", "name", "varies"
    __array_ufunc__ = None

    def __init__(
        self, function: "Function", name: str, dtype: np.dtype, varies: bool, depth: int
    ) -> None:
        self.function, self.name, self.dtype = function, name, dtype
        self.varies, self.depth = varies, depth

    __add__, __sub__, __mul__, __truediv__ = map(_operator, ("add", "sub", "mul", "div"))
    __radd__, __rsub__ = _operator("add", True), _operator("sub", True)
    __rmul__, __rtruediv__ = _operator("mul", True), _operator("div", True)
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("lt", "le", "gt", "ge"))
    __and__, __or__, __xor__ = map(_operator, ("and", "or", "xor"))
    __rand__, __ror__ = _operator("and", True), _operator("or", True)
    __lshift__, __rshift__ = _operator("shift_left"), _operator("shift_right_logical")

    def __neg__(self) -> Value:
        return self.function.apply("neg", self)

    def __abs__(self) -> Value:
        return self.function.apply("abs", self)

    def __invert__(self) -> Value:
        return self.function.apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("A register has no value until the code runs.")


class Complex:
    __slots__ = "dtype", "imag", "real", "varies"

    def __init__(self, real: Value, imag: Value) -> None:
        self.real, self.imag, self.varies = real, imag, varies(real) or varies(imag)
        self.dtype = np.promote_types(real.dtype, np.complex64)


def varies(x: Value) -> bool:
    return getattr(x, "varies", False)


def is_known(x: Value) -> bool:
    return type(x) is not Register and type(x) is not Complex


def parts_of(x: Value) -> tuple[Value, ...]:
    return (x.real, x.imag) if type(x) is Complex else (x,)


def _regrouped(parts: Iterable[Value], like: Sequence[Value]) -> list[Value]:
    parts = iter(parts)
    return [Complex(next(parts), next(parts)) if type(x) is Complex else next(parts) for x in like]


@dataclass
class Module:
    """What the functions of one kernel share.

    Attributes:
        is_for_cpu: A GPU has no C library and no cells of the host, and too few registers to move
            work out of loops.
    """

    lanes: int
    is_for_cpu: bool = True
    definitions: dict[str, str] = field(default_factory=dict)
    calls: dict[str, int] = field(default_factory=dict)


@dataclass
class _Scope:
    """A loop's body, a branch or the whole function.

    Attributes:
        homes: For operands of each depth, the scope in which their operation is written.
    """

    label: str
    homes: list[int]
    lines: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    inner_work: float = 0


class Function:
    apply: Callable[..., Value]

    def __init__(self, module: Module) -> None:
        self.module, self.lanes, self.length = module, module.lanes, 0
        self._types = TYPES, {k: f"<{self.lanes} x {name}>" for k, name in TYPES.items()}
        self._scopes = [_Scope("entry", [0])]
        self._known: dict[str, Register] = {}
        self._numbers, self._block_start = itertools.count(), 0

    @property
    def work(self) -> float:
        """About how many operations one call takes."""
        return len(self._scopes[-1].lines) + self._scopes[-1].inner_work

    def finished(self, signature: str) -> str:
        return "\n".join([f"define {signature} {{", "entry:", *self._scopes[0].lines, "}"])

    def argument(self, name: str, dtype: np.dtype, varies: bool = False) -> Register:
        return Register(self, f"%{name}", dtype, varies, 0)

    def symbol(self, name: str) -> Register:
        return Register(self, f"@{name}", POINTER, False, 0)

    def type(self, dtype: np.dtype, varies: bool) -> str:
        return self._types[varies][dtype]

    def name(self, x: Value, varies: bool) -> str:
        """`x` as an operand, which is a vector if it `varies`."""
        if type(x) is not Register:
            is_float = x.dtype.kind == "f"
            text = f"0x{struct.pack('>d', x).hex().upper()}" if is_float else str(int(x))
            return f"splat ({TYPES[x.dtype]} {text})" if varies else text
        if x.varies == varies:
            return x.name
        assert varies, "A value differs by member where the analysis says that it cannot."
        wide = self.type(x.dtype, True)
        first = self.pure(f"insertelement {wide} poison, {self.typed(x)}, i64 0", x.dtype, True, x)
        zeros = f"<{self.lanes} x i32> zeroinitializer"
        text = f"shufflevector {wide} {first.name}, {wide} poison, {zeros}"
        return self.pure(text, x.dtype, True, first).name

    def typed(self, x: Value, varies: bool = False) -> str:
        return f"{self._types[varies][x.dtype]} {self.name(x, varies)}"

    def pure(self, text: str, dtype: np.dtype, varies: bool, *operands: Value) -> Register:
        """The result of an instruction that depends on its `operands` alone, and cannot trap."""
        if (found := self._known.get(text)) is None:
            depth = 0
            for x in operands:
                if type(x) is Register and x.depth > depth:
                    depth = x.depth
            depth = self._scopes[-1].homes[depth]
            found = self._known[text] = self._defined(text, dtype, varies, depth)
            self._scopes[depth].texts.append(text)
        return found

    def impure(self, text: str, dtype: np.dtype, varies: bool = False) -> Register:
        return self._defined(text, dtype, varies, len(self._scopes) - 1)

    def write(self, text: str) -> None:
        self._scopes[-1].lines.append(text)
        self.length += 1

    def _defined(self, text: str, dtype: np.dtype, varies: bool, depth: int) -> Register:
        name = f"%v{next(self._numbers)}"
        self._scopes[depth].lines.append(f"{name} = {text}")
        self.length += 1
        return Register(self, name, dtype, varies, depth)

    def call(self, name: str, dtype: np.dtype, *xs: Value, wide: bool | None = None) -> Register:
        """Calls a pure function. The result is `wide`, or else as its arguments are."""
        is_vector = any(map(varies, xs))
        wide = is_vector if wide is None else wide
        types, result = ", ".join(self.type(x.dtype, is_vector) for x in xs), self.type(dtype, wide)
        if name.startswith("llvm.") and xs:  # LLVM puts the right suffix in the place of this one.
            name = f'"{name}.{result}.{types}"'
        if name not in self.module.definitions:
            self.module.definitions[name] = f"declare {result} @{name}({types}) #0"
        arguments, before = ", ".join(self.typed(x, is_vector) for x in xs), self.length
        found = self.pure(f"call {result} @{name}({arguments})", dtype, wide, *xs)
        self.module.calls[name] = self.module.calls.get(name, 0) + (self.length > before)
        return found

    def lane(self, x: Value, number: int) -> Value:
        if not varies(x):
            return x
        return self.pure(f"extractelement {self.typed(x, True)}, i64 {number}", x.dtype, False, x)

    def from_lanes(self, xs: Sequence[Value]) -> Register:
        dtype, before = xs[0].dtype, None
        for number, x in enumerate(xs):
            vector = f"{self.type(dtype, True)} {'poison' if before is None else before.name}"
            text = f"insertelement {vector}, {self.typed(x)}, i64 {number}"
            before = self.pure(text, dtype, True, x, before)
        assert before is not None
        return before

    def any_lane(self, flag: Value) -> Value:
        return self.call("llvm.vector.reduce.or", FLAG, flag, wide=False) if varies(flag) else flag

    def loop(
        self,
        start: Sequence[Value],
        wide: Sequence[bool],
        test: Callable[[list[Value]], Value],
        body: Callable[[list[Value]], Sequence[Value]],
        iterations: int = USUAL_ITERATIONS,
    ) -> list[Value]:
        """`while test(carry): carry = body(carry)`. `wide` says which of the carry varies."""
        n, outer = next(self._numbers), self._scopes[-1]
        kinds = [(p.dtype, w) for x, w in zip(start, wide, strict=True) for p in parts_of(x)]
        firsts = self._operands(start, wide)
        scope = self._entered(f"test{n}", is_loop=True)
        carry = _regrouped((self.impure("phi", *kind) for kind in kinds), start)
        self.write(f"br {self.typed(test(carry))}, label %body{n}, label %end{n}")
        self._labelled(f"body{n}")
        nexts = self._operands(body(carry), wide)
        for i, (kind, first, following) in enumerate(zip(kinds, firsts, nexts, strict=True), 1):
            scope.lines[i] += (
                f" {self.type(*kind)} [{first}, %{outer.label}], [{following}, %{scope.label}]"
            )
        outer.lines.append(f"br label %test{n}")
        self._left(f"test{n}", iterations)
        self._labelled(f"end{n}")
        depth, parts = len(self._scopes) - 1, (p for x in carry for p in parts_of(x))
        return _regrouped((Register(self, p.name, p.dtype, p.varies, depth) for p in parts), start)

    def repeat(
        self,
        count: int | Value,
        body: Callable[..., Sequence[Value] | None],
        start: Sequence[Value] = (),
        wide: Sequence[bool] = (),
    ) -> list[Value]:
        """`for i in range(count): carry = body(i, *carry)`."""
        if isinstance(count, int) and count <= 1:
            return list(body(np.int64(0), *start) or ()) if count else list(start)

        def counted(carry: list[Value]) -> list[Value]:
            rest = body(*carry) or ()
            return [carry[0] + 1, *rest]

        iterations = count if isinstance(count, int) else 1
        first, flags = [np.int64(0), *start], [False, *wide]
        return self.loop(first, flags, lambda x: x[0] < count, counted, iterations)[1:]

    def switch(
        self, index: Value, branches: Sequence[Callable[[], Sequence[Value]]], wide: Sequence[bool]
    ) -> list[Value]:
        """The results of the branch with this `index`, or of the last if there is none such."""
        n, last = next(self._numbers), len(branches) - 1
        cases = " ".join(f"{TYPES[index.dtype]} {i}, label %case{n}.{i}" for i in range(last))
        jump = f"switch {self.typed(index)}, label %case{n}.{last} [{cases}]"
        outer = self._scopes[-1]
        scopes, results = [], []
        for number, branch in enumerate(branches):
            scopes.append(self._entered(f"case{n}.{number}", is_loop=False))
            results.append(self._operands(found := branch(), wide))
            self._closed(f"end{n}")
        outer.lines += [jump, *(line for scope in scopes for line in scope.lines)]
        self._labelled(f"end{n}")
        kinds = [(p.dtype, w) for x, w in zip(found, wide, strict=True) for p in parts_of(x)]

        def merged(kind: tuple[np.dtype, bool], *names: str) -> Register:
            sources = (f"[{x}, %{scope.label}]" for x, scope in zip(names, scopes, strict=True))
            return self.impure(f"phi {self.type(*kind)} {', '.join(sources)}", *kind)

        return _regrouped(list(map(merged, kinds, *results)), found)

    def when(self, flag: Value, action: Callable[[], object]) -> None:
        def branch() -> list[Value]:
            action()
            return []

        if not is_known(flag):
            self.switch(flag, [list, branch], [])
        elif flag:
            action()

    def end_long_block(self) -> None:
        """Branches, on a flag that LLVM cannot know, since its time grows as a block's square."""
        if self.length - self._block_start > MAX_BLOCK and self.module.is_for_cpu:
            self.module.definitions["trap"] = "declare void @llvm.trap()"
            zero = self.impure('call i32 asm sideeffect "", "=r,0"(i32 0)', INT)
            self.when(zero > 0, lambda: self.write("call void @llvm.trap()"))

    def leave(self, status: int) -> None:
        self.write(f"ret i32 {status}")
        self._labelled(f"never{next(self._numbers)}")

    def _operands(self, values: Sequence[Value], wide: Sequence[bool]) -> list[str]:
        return [self.name(p, w) for x, w in zip(values, wide, strict=True) for p in parts_of(x)]

    def _labelled(self, label: str) -> None:
        self._scopes[-1].lines.append(f"{label}:")
        self._scopes[-1].label, self._block_start = label, self.length

    def _entered(self, label: str, is_loop: bool) -> _Scope:
        self._block_start = self.length
        depth, stays = len(self._scopes), is_loop and self.module.is_for_cpu
        homes = [x if x < depth - 1 or stays else depth for x in self._scopes[-1].homes]
        self._scopes.append(scope := _Scope(label, [*homes, depth], [f"{label}:"]))
        return scope

    def _closed(self, target: str) -> _Scope:
        scope = self._scopes.pop()
        scope.lines.append(f"br label %{target}")
        for text in scope.texts:
            del self._known[text]
        self._scopes[-1].inner_work += scope.inner_work
        return scope

    def _left(self, target: str, iterations: int) -> None:
        work, scope = self.work, self._closed(target)
        self._scopes[-1].lines += scope.lines
        self._scopes[-1].inner_work += work * max(iterations - 1, 0)
