"""A large model's expressions as a few operations on arrays, so that its program does not grow.

All operations of one kind whose inputs are ready are done at once, on entries that are gathered
from the results so far. So the reactions of one form share each step of it. Sums take their signs
and stoichiometries as coefficients, and are added up a few terms at a time.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.vector import taken
from .graph import TIME, Definitions, Expression, Graph
from .operations import OPERATIONS

# The terms that are added in one operation.
TERMS = 4
# The others may be switches, each of which must stay one of its own to be found and followed.
_SMOOTH = frozenset({"times", "divide", "power", "steady_power", "over_expm1", "exp", "ln", "log",
                     "sqrt", "sin", "cos", "tanh"})  # fmt: skip
_POWERS = "power", "steady_power"

# A position among the results, which start with the numbers and the inputs.
_Place: TypeAlias = int
_Term: TypeAlias = tuple[float, _Place]


class _Entry(NamedTuple):
    """An operation. `numbers` are the coefficients of a "sum", or the exponent of a power."""

    operation: str
    parts: tuple[_Place, ...]
    numbers: tuple[float, ...] = ()


class ArrayProgram:
    """Evaluates the `wanted` expressions from a vector of the `states`, `constants` and `signals`.

    Attributes:
        signals: The expressions that depend on the time and on no state. The caller evaluates them
            one by one, so that a search for switches and pulses sees them for what they are.
    """

    def __init__(
        self,
        graph: Graph,
        wanted: Sequence[Expression],
        definitions: Definitions,
        states: Sequence[str],
        constants: Sequence[str],
    ) -> None:
        definitions = {k: x for k, x in definitions.items() if k not in {*states, *constants}}
        self._graph, self._definitions = graph, definitions
        needed = graph.needed(wanted, definitions)
        timed = self._reading(needed, {TIME}) - self._reading(needed, set(states))
        readers = (x for x in needed if x not in timed)
        read = {*wanted, *(part for x in readers for part in graph.sources(x, definitions))}
        self.signals = sorted(timed & read)
        numbers = [x for x in needed if graph.nodes[x].operation == "number"]
        self._numbers = np.array([0.0, *(graph.nodes[x].content for x in numbers)], float)
        inputs = [*numbers, *map(graph.symbol, [*states, *constants]), *self.signals]
        self._places = {x: place for place, x in enumerate(inputs, 1)}
        self._levels = [0] * (len(inputs) + 1)
        self._entries: dict[_Entry, _Place] = {}
        for x in needed:
            if x not in self._places and x not in timed and not self._is_term(x):
                self._places[x] = self._placed(x)
        self._wanted = np.array(list(map(self._place_of, wanted)))
        self._groups = self._grouped()

    def __call__(self, inputs: Float[Array, " inputs"]) -> Float[Array, " wanted"]:
        blocks = [jnp.asarray(self._numbers, inputs.dtype), inputs]
        # For each place, its block and its position there.
        owners, positions = np.zeros((2, len(self._levels)), int)
        first = len(self._numbers)
        owners[first : first + len(inputs)] = 1
        positions[: first + len(inputs)] = np.r_[:first, : len(inputs)]

        def gathered(places: np.ndarray) -> Array:
            used, which = np.unique(owners[places], return_inverse=True)
            starts = np.cumsum([0, *(len(blocks[x]) for x in used)])
            source = jnp.concatenate([blocks[x] for x in used])
            return taken(source, starts[which] + positions[places])

        for entries in self._groups:
            parts, numbers = (np.array([x[i] for x in entries]).T for i in (1, 2))
            columns = jnp.split(gathered(parts.ravel()), len(parts))
            if (operation := entries[0].operation) == "sum":
                block = sum(
                    x * factors.astype(x.dtype) for x, factors in zip(columns, numbers, strict=True)
                )
            else:
                block = OPERATIONS[operation][1](jnp, *columns, *entries[0].numbers)
            places = [self._entries[x] for x in entries]
            owners[places], positions[places] = len(blocks), np.arange(len(entries))
            blocks.append(jnp.asarray(block, inputs.dtype))
        return gathered(self._wanted)

    def _reading(self, needed: Sequence[Expression], symbols: set[str]) -> set[Expression]:
        """The `needed` expressions that depend on any of the `symbols`."""
        found: set[Expression] = set()
        for x in needed:
            sources = self._graph.sources(x, self._definitions)
            if self._graph.nodes[x].content in symbols or not found.isdisjoint(sources):
                found.add(x)
        return found

    def _is_term(self, x: Expression) -> bool:
        """Whether `x` is another expression times a number, which a sum can take as it is."""
        operation, parts, _ = self._graph.nodes[x]
        is_multiple = (
            operation == "times" and len(parts) == 2 and self._number(parts[0]) is not None
        )
        return is_multiple or (operation == "minus" and len(parts) == 1)

    def _number(self, x: Expression) -> float | None:
        node = self._graph.nodes[x]
        return float(node.content) if node.operation == "number" else None  # type: ignore[arg-type]

    def _term(self, x: Expression) -> _Term:
        factor = 1.0
        while x not in self._places:
            *coefficient, x = self._graph.nodes[x].parts
            factor *= self._number(*coefficient) if coefficient else -1  # type: ignore[operator]
        return factor, self._places[x]

    def _place_of(self, x: Expression) -> _Place:
        return self._places[x] if x in self._places else self._sum([self._term(x)])

    def _placed(self, x: Expression) -> _Place:
        operation, parts = self._graph.nodes[x].operation, self._graph.sources(x, self._definitions)
        if operation == "symbol":
            if not parts:
                raise KeyError(self._graph.nodes[x].content)
            return self._place_of(parts[0])
        if operation in ("plus", "minus"):
            terms = list(map(self._term, parts))
            return self._sum(
                terms if operation == "plus" else [terms[0], (-terms[1][0], terms[1][1])]
            )
        if operation in _POWERS and (exponent := self._number(parts[1])) is not None:
            return self._added(_Entry(operation, (self._place_of(parts[0]),), (exponent,)))
        if not parts:
            return self._sum([]) if operation in ("or", "xor") else self._added(_Entry("exp", (0,)))
        return self._added(_Entry(operation, tuple(map(self._place_of, parts))))

    def _sum(self, terms: list[_Term]) -> _Place:
        while len(terms) > TERMS:
            terms = [(1, self._sum(terms[i : i + TERMS])) for i in range(0, len(terms), TERMS)]
        padding = [(0.0, 0)] * ((2 if len(terms) <= 2 else TERMS) - len(terms))
        factors, places = zip(*terms, *padding, strict=True)
        return self._added(_Entry("sum", places, factors))

    def _added(self, entry: _Entry) -> _Place:
        if entry not in self._entries:
            self._entries[entry] = len(self._levels)
            self._levels.append(1 + max(self._levels[x] for x in entry.parts))
        return self._entries[entry]

    def _grouped(self) -> list[list[_Entry]]:
        """The operations in groups of one kind, in an order in which they can run.

        Each waits as long as it can, to meet others of its kind.
        """
        latest = [max(self._levels)] * len(self._levels)
        groups: dict[tuple[int, Hashable], list[_Entry]] = defaultdict(list)
        for entry, place in reversed(self._entries.items()):
            for part in entry.parts:
                latest[part] = min(latest[part], latest[place] - 1)
            is_sum = entry.operation == "sum"
            form = entry.operation, len(entry.parts), () if is_sum else entry.numbers
            groups[latest[place], form if is_sum or entry.operation in _SMOOTH else place].append(
                entry
            )
        return [groups[key][::-1] for key in sorted(groups, key=lambda key: key[0])]
