"""From libSBML's trees to expressions, with the model's own functions written out."""

import itertools
import math
from collections.abc import Mapping

import libsbml

from ..expressions.graph import TIME, Expression, Graph
from ..expressions.operations import COMPARISONS
from .delays import Delayed

MAX_DEPTH, MAX_TERMS = 200, 500_000
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # The value that SBML fixes.
}


def rate_of(name: str) -> str:
    """The symbol for another's derivative in time."""
    return f"rateOf({name})"


class Translator:
    """Translates libSBML's trees into expressions of one graph.

    A call of `delay` becomes a symbol, which is listed in `delayed`.
    """

    def __init__(self, graph: Graph, functions: Mapping[str, libsbml.ASTNode]) -> None:
        self.graph, self.functions, self.terms = graph, functions, 0
        self.delayed: dict[Delayed, str] = {}

    def __call__(
        self, tree: libsbml.ASTNode, bound: Mapping[str, Expression] | None = None, depth: int = 0
    ) -> Expression:
        """The expression for `tree`, with calls of the model's functions written out.

        `bound` are the names that stand for something else here, such as local parameters.
        """
        self.terms, kind, graph, bound = self.terms + 1, tree.getType(), self.graph, bound or {}
        if depth > MAX_DEPTH or self.terms > MAX_TERMS:
            raise ValueError(
                f"with its functions written out, the model is nested over {MAX_DEPTH} deep, or "
                f"has over {MAX_TERMS:,} terms. A function may be calling itself."
            )
        if kind in _CONSTANTS or tree.isNumber():
            return graph.number(_CONSTANTS[kind] if kind in _CONSTANTS else tree.getValue())
        if kind == libsbml.AST_NAME_TIME:
            return graph.symbol(TIME)
        if kind == libsbml.AST_NAME:
            return (
                bound[tree.getName()] if tree.getName() in bound else graph.symbol(tree.getName())
            )
        parts = [self(x, bound, depth + 1) for x in _children(tree)]
        if kind == libsbml.AST_FUNCTION_DELAY and len(parts) == 2:
            name = f"delay({len(self.delayed)})"
            return graph.symbol(self.delayed.setdefault(Delayed(*parts), name))
        if kind == libsbml.AST_FUNCTION and tree.getName() in self.functions:
            return self._call(tree.getName(), parts, depth)
        if kind == libsbml.AST_FUNCTION_RATE_OF and len(parts) == 1:
            of = graph.nodes[parts[0]]
            return (
                graph.symbol(rate_of(str(of.content)))
                if of.operation == "symbol"
                else graph.number(0)
            )
        return self._applied(tree.getOperatorName() if tree.isOperator() else tree.getName(), parts)

    def _call(self, name: str, parts: list[Expression], depth: int) -> Expression:
        *arguments, body = _children(self.functions[name])
        if len(arguments) != len(parts):
            raise ValueError(f"`{name}` takes {len(arguments)} arguments, not {len(parts)}.")
        bound = dict(zip((x.getName() for x in arguments), parts, strict=True))
        return self(body, bound, depth + 1)

    def _applied(self, name: str, parts: list[Expression]) -> Expression:
        graph = self.graph
        if name in COMPARISONS and len(parts) != 2:
            return graph.apply("and", *(graph.apply(name, *x) for x in itertools.pairwise(parts)))
        if name == "root" and parts[:-1] in ([], [graph.number(2)]):
            return graph.apply("sqrt", *parts[-1:])
        if name == "log" and len(parts) == 1:
            return graph.apply("log", graph.number(10), *parts)
        return graph.apply(name, *parts)


def _children(tree: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The operands of a node of libSBML's tree.

    libSBML holds a long sum or product as a deep tree, which is made flat again.
    """
    kind, later = tree.getType(), list[libsbml.ASTNode]()
    while True:
        children = [tree.getChild(i) for i in range(tree.getNumChildren())]
        is_chain = kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and children
        if not (is_chain and children[0].getType() == kind and children[0].getNumChildren()):
            return children + later[::-1]
        tree, later = children[0], later + children[:0:-1]
