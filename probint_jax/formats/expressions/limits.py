"""Rewrites a model's expressions so that they have their limits, and finite slopes.

As written, x / (1 - exp(-x)) is NaN at zero. So is the slope of a root in the branch of a
`piecewise` that is not taken, and that of a power of zero.
"""

from collections import Counter
from typing import NamedTuple, TypeAlias

from .graph import TIME, Definitions, Expression, Graph

# Products are taken apart this deep, and no more nodes than this are copied for the branches.
MAX_DEPTH, MAX_COPIES = 12, 100_000
# The operations that have no value, or no finite slope, for some finite inputs.
_SINGULAR = frozenset(
    """
    arccos arccosh arccot arccoth arccsc arccsch arcsec arcsech arcsin arctanh cot coth csc csch
    divide exp ln log power root sqrt steady_power
    """.split()  # noqa: SIM905
)
# Those that pass no slope on, or that switch, and so are never copied.
_KEPT = frozenset("ceiling eq floor geq gt leq lt neq quotient rem sign".split())  # noqa: SIM905

# A sum, as its terms with their weights. None stands for the constant term.
_Sum: TypeAlias = tuple[tuple[Expression | None, float], ...]


class _Product(NamedTuple):
    """`scale` times some factors, each with its power. Each is a sum, led by a weight of 1."""

    scale: float
    powers: Counter[_Sum]


class Mender:
    """Rewrites expressions so that they have their limits and finite derivatives.

    It changes the graph in place. `rules` are the definitions that always hold.
    """

    def __init__(self, graph: Graph, rules: Definitions) -> None:
        self.graph, self.rules, self._done, self._copies = graph, rules, 0, 0
        self._products: dict[Expression, _Product] = {}
        self._written: dict[_Sum, tuple[Expression, float]] = {}

    def mend(self) -> None:
        """Rewrites every expression that has been added since the last call."""
        graph, new = self.graph, range(self._done, len(self.graph.nodes))
        is_timed = dict[Expression, bool]()
        order = graph.needed(new, self.rules)
        for x in order:
            sources = graph.sources(x, self.rules)
            is_timed[x] = graph.nodes[x].content == TIME or any(map(is_timed.get, sources))
        order = [x for x in order if x in new]
        has_exponential = any(x.operation == "exp" for x in graph.nodes)
        limits = {x: self._limit(x) for x in order if has_exponential}
        for x in order:
            name, parts, _ = graph.nodes[x]
            if (limit := limits.get(x)) is not None:
                graph.replace(x, "plus", limit)
            elif name == "piecewise":
                graph.replace(x, name, *self._guarded_branches(parts))
            elif name in ("power", "sqrt") and self._may_be_steep(parts, is_timed[parts[0]]):
                graph.replace(x, "steady_power", *[*parts, graph.number(0.5)][:2])
        self._done = len(graph.nodes)

    def _may_be_steep(self, parts: tuple[Expression, ...], is_timed: bool) -> bool:
        """Whether a power or a root needs a guard against an infinite derivative at zero.

        An unguarded power of the time stays in plain view, since it may be a narrow pulse.
        """
        base, exponent = (self.graph.nodes[x] for x in (parts[0], parts[-1]))
        is_smooth = len(parts) == 2 and exponent.operation == "number" and exponent.content >= 1  # type: ignore[operator]
        return not is_smooth and (not is_timed or base.operation in ("abs", "max", "piecewise"))

    def _guarded_branches(self, parts: tuple[Expression, ...]) -> list[Expression]:
        """The parts of a `piecewise`, with each branch passing derivatives on only while taken."""
        apply, tests, found = self.graph.apply, parts[1::2], list(parts)
        for index in range(0, len(parts), 2):
            earlier = [apply("not", x) for x in tests[: index // 2]]
            found[index] = self._guarded(parts[index], [*earlier, *tests[index // 2 :][:1]])
        return found

    def _guarded(self, branch: Expression, tests: list[Expression]) -> Expression:
        graph, copies = self.graph, dict[Expression, Expression]()

        def source(x: Expression) -> Expression:
            if x in copies or graph.nodes[x].operation == "number":
                return copies.get(x, x)
            return graph.apply("only_while", x, graph.apply("and", *tests))

        for x in graph.needed([branch], self.rules) if self._copies < MAX_COPIES else ():
            (name, parts, _), sources = graph.nodes[x], graph.sources(x, self.rules)
            is_safe = name == "divide" and graph.nodes[parts[1]].operation == "number"
            is_singular = name in _SINGULAR and not is_safe
            if name not in _KEPT and (is_singular or not copies.keys().isdisjoint(sources)):
                copies[x] = graph.apply(name, *map(source, parts)) if parts else copies[sources[0]]
        self._copies += len(copies)
        return copies.get(branch, branch)

    def _limit(self, expression: Expression) -> Expression | None:
        """A product rewritten with u / (exp(u) - 1) as one operation, which is finite at u = 0.

        It is None unless it divides by exp(u) - 1 and the rest has a factor in common with u.
        """
        graph = self.graph
        if graph.nodes[expression].operation not in ("divide", "times"):
            return None
        scale, powers = self._product(expression)
        for factor in (x for x, power in powers.items() if power < 0 and len(x) == 2):
            (term, _), (constant, weight) = factor
            if term is None or constant is not None or weight != -1:
                continue
            if graph.nodes[term].operation != "exp":
                continue
            argument = self._product(u := graph.nodes[term].parts[0])
            if any(power > 0 and powers[x] > 0 for x, power in argument.powers.items()):
                rest = powers.copy()
                rest.subtract({**argument.powers, factor: -1})
                others = self._expression(_Product(scale / argument.scale, rest))
                return graph.apply("times", others, graph.apply("over_expm1", u))
        return None

    def _product(self, expression: Expression, depth: int = 0) -> _Product:
        if expression not in self._products:
            self._products[expression] = self._factored(self._defined(expression), depth)
        return self._products[expression]

    def _factored(self, expression: Expression, depth: int) -> _Product:
        name, parts, content = self.graph.nodes[expression]
        if name == "number" and content:
            return _Product(float(content), Counter())
        terms = self._terms(parts[1], depth) if name == "power" else {}
        exponent = terms[None] if terms.keys() == {None} else None
        signs = {"times": [1] * len(parts), "divide": [1, -1]}.get(name, [])
        signs = [int(exponent)] if exponent in (-2, -1, 2) else signs  # type: ignore[arg-type]
        signs = [1] if name == "minus" and len(parts) == 1 else signs
        if signs and depth < MAX_DEPTH:
            scale, powers = -1.0 if name == "minus" else 1.0, Counter[_Sum]()
            for part, sign in zip(parts, signs, strict=False):
                own = self._product(part, depth + 1)
                scale *= own.scale**sign
                powers.update({x: power * sign for x, power in own.powers.items()})
            return _Product(scale, powers)
        terms = self._terms(expression, depth)
        terms = {x: terms[x] for x in sorted(terms, key=lambda x: (x is None, x)) if terms[x]}
        lead = next(iter(terms.values()), 1.0)
        factor = tuple((x, float(f"{weight / lead:.14g}")) for x, weight in terms.items())
        self._written.setdefault(factor, (expression, lead))
        return _Product(lead, Counter({factor: 1}))

    def _terms(self, expression: Expression, depth: int) -> dict[Expression | None, float]:
        """The expression as a sum of others, with numbers as their weights."""
        name, parts, content = self.graph.nodes[expression := self._defined(expression)]
        nodes = [self.graph.nodes[x] for x in parts]
        numbers = [x.content if x.operation == "number" else None for x in nodes]
        weighted: list[tuple[Expression, float]]
        match name, numbers:
            case "number", _:
                return {None: float(content or 0)}
            case _ if depth >= MAX_DEPTH:
                return {expression: 1.0}
            case "plus" | "minus", _:
                weighted = [(x, 1.0) for x in parts[:-1]]
                weighted += [(x, -1.0 if name == "minus" else 1.0) for x in parts[-1:]]
            case "times", [float(number), None] | [None, float(number)]:
                weighted = [(parts[numbers.index(None)], number)]
            case "divide", [_, float(number)] if number:
                weighted = [(parts[0], 1 / number)]
            case _:
                return {expression: 1.0}
        total: dict[Expression | None, float] = {}
        for part, weight in weighted:
            for term, own in self._terms(part, depth + 3).items():
                total[term] = total.get(term, 0.0) + weight * own
        return total

    def _defined(self, expression: Expression) -> Expression:
        """What a symbol stands for, through any chain of rules."""
        graph = self.graph
        while graph.nodes[expression].operation == "symbol" and graph.sources(
            expression, self.rules
        ):
            (expression,) = graph.sources(expression, self.rules)
        return expression

    def _expression(self, product: _Product) -> Expression:
        graph, scale, sides = self.graph, product.scale, (list[Expression](), list[Expression]())
        for factor, power in product.powers.items():
            written, lead = self._written[factor]
            sides[power < 0].extend([written] * abs(power))
            scale /= lead**power
        above = graph.apply("times", graph.number(scale), *sides[0])
        return graph.apply("divide", above, graph.apply("times", *sides[1])) if sides[1] else above
