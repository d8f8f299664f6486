"""A model's expressions as one graph, in which equal subexpressions are one node."""

from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from .operations import OPERATIONS

TIME = "<time>"
# A node's position in its graph.
Expression: TypeAlias = int
# The expression for which each symbol stands.
Definitions: TypeAlias = Mapping[str, Expression]


class Node(NamedTuple):
    """One operation in the graph of expressions.

    The operation "number" or "symbol" has a `content`, and the others have `parts`.
    """

    operation: str
    parts: tuple[Expression, ...] = ()
    content: float | str | None = None


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._positions: dict[Node, Expression] = {}

    def number(self, value: float) -> Expression:
        return self._added(Node("number", content=float(value)))

    def symbol(self, name: str) -> Expression:
        return self._added(Node("symbol", content=name))

    def apply(self, operation: str, *parts: Expression) -> Expression:
        if operation not in OPERATIONS:
            raise ValueError(f"the function `{operation}` is neither defined nor supported.")
        if len(parts) not in OPERATIONS[operation][0]:
            raise ValueError(f"`{operation}` cannot take {len(parts)} arguments.")
        is_idle = len(parts) == 1 and operation in ("plus", "times")
        return parts[0] if is_idle else self._added(Node(operation, parts))

    def replace(self, expression: Expression, operation: str, *parts: Expression) -> None:
        """Gives `expression` another form with the same value, wherever it is used."""
        self.nodes[expression] = Node(operation, parts)

    def sources(self, expression: Expression, definitions: Definitions) -> Sequence[Expression]:
        """An expression's operands, or its definition if it is a defined symbol."""
        node = self.nodes[expression]
        is_defined = node.operation == "symbol" and node.content in definitions
        return [definitions[str(node.content)]] if is_defined else node.parts

    def needed(self, wanted: Iterable[Expression], definitions: Definitions) -> list[Expression]:
        """The `wanted` expressions and all that they depend on, each after its sources.

        It uses no recursion.
        """
        done: dict[Expression, None] = {}
        stack, entered = list(wanted), set[Expression]()
        while stack:
            top = stack[-1]
            waiting = (
                [] if top in done else [x for x in self.sources(top, definitions) if x not in done]
            )
            if not waiting:
                done[stack.pop()] = None
            elif top in entered:
                names = {
                    self.nodes[x].content
                    for x in entered - done.keys()
                    if self.nodes[x].operation == "symbol"
                }
                raise ValueError(f"some of {sorted(map(str, names))[:8]} are defined in a circle.")
            else:
                entered.add(top)
                stack += waiting
        return list(done)

    def free_symbols(self, wanted: Iterable[Expression], definitions: Definitions) -> list[str]:
        nodes = (self.nodes[x] for x in self.needed(wanted, definitions))
        return [
            str(x.content)
            for x in nodes
            if x.operation == "symbol" and x.content not in definitions
        ]

    def substituted(
        self, expression: Expression, definitions: Definitions, changes: Definitions
    ) -> Expression:
        """The expression with its definitions written out, and with `changes` for some symbols."""
        made: dict[Expression, Expression] = {}
        for x in self.needed([expression], definitions):
            operation, parts, content = self.nodes[x]
            sources = [made[source] for source in self.sources(x, definitions)]
            leaf = sources[0] if sources else changes.get(str(content), x)
            made[x] = self.apply(operation, *sources) if parts else leaf
        return made[expression]

    def evaluate(
        self,
        xp: ModuleType,
        wanted: Sequence[Expression],
        definitions: Definitions,
        given: Mapping[str, ArrayLike],
    ) -> list:
        """The values of the `wanted` expressions, computed with the array module `xp`.

        A symbol's `given` value takes precedence over its definition.
        """
        values: dict[Expression, object] = {}
        definitions = {name: x for name, x in definitions.items() if name not in given}
        with np.errstate(all="ignore"):
            for expression in self.needed(wanted, definitions):
                node = self.nodes[expression]
                parts = [values[x] for x in self.sources(expression, definitions)]
                values[expression] = _value(xp, node, parts, given)
        return [values[x] for x in wanted]

    def _added(self, node: Node) -> Expression:
        if node not in self._positions:
            self._positions[node] = len(self.nodes)
            self.nodes.append(node)
        return self._positions[node]


def _value(xp: ModuleType, node: Node, parts: list, given: Mapping[str, ArrayLike]) -> object:
    if node.operation == "number":
        return node.content
    if node.operation == "symbol":
        if not parts and node.content not in given:
            raise ValueError(
                f"The model needs a value for {node.content!r}. Give it in `parameters`."
            )
        return parts[0] if parts else given[str(node.content)]
    # Arithmetic on plain numbers stays plain, so that it never sets the precision.
    if all(isinstance(x, float) for x in parts):
        return float(OPERATIONS[node.operation][1](np, *map(np.float64, parts)))  # type: ignore[arg-type]
    return OPERATIONS[node.operation][1](xp, *parts)
