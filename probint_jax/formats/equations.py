"""What an SBML model means: which symbols are states, and the expression for everything else."""

from typing import NamedTuple

import libsbml

from .graph import TIME, Expression, Graph
from .limits import Mender
from .mathml import Translator, rate_of


class SbmlEvent(NamedTuple):
    """An SBML event. Its assignments are to symbols, in those symbols' own units."""

    test: Expression
    assignments: dict[str, Expression]
    fires_at_start: bool
    is_persistent: bool
    uses_trigger_values: bool


def amount_of(name: str) -> str:
    """The symbol for a species' amount, as opposed to its concentration."""
    return f"amount({name})"


class Equations:
    """A model's equations, as expressions in one graph.

    Attributes:
        symbols: Those that the model declares. It has `computed` ones by rules or as reactions.
        starts: The definitions that hold at the first time.
        rules: Those that hold throughout. Any other symbol is a state or a constant.
        rates: Each state's derivative. A species is held as an amount if its compartment changes.
        sizes: For each species whose symbol is a concentration, its compartment.
    """

    def __init__(self, model: libsbml.Model) -> None:
        self.graph = Graph()
        functions = (x for x in model.getListOfFunctionDefinitions() if x.isSetMath())
        self.translate = Translator(self.graph, {x.getId(): x.getMath() for x in functions})
        self.starts: dict[str, Expression] = {}
        self.species = {x.getId(): x.getCompartment() for x in model.getListOfSpecies()}
        self.sizes: dict[str, str] = {}
        self.symbols = {x.getId() for x in model.getListOfParameters()} | self.species.keys()
        rules = [x for x in model.getListOfRules() if x.isSetMath()]
        self.rules = {
            x.getVariable(): self.translate(x.getMath()) for x in rules if x.isAssignment()
        }
        self.rates = {x.getVariable(): self.translate(x.getMath()) for x in rules if x.isRate()}
        self.triggers = [
            self._trigger(x)
            for x in model.getListOfEvents()
            if x.isSetTrigger() and x.getTrigger().isSetMath()
        ]
        self._read_values(model)
        changes = self._read_reactions(model)
        assigned = {k for x in self.triggers for k in x.assignments}
        self.starts |= {
            x.getSymbol(): self.translate(x.getMath())
            for x in model.getListOfInitialAssignments()
            if x.isSetMath()
        }
        self.computed = set(self.rules)
        self._check_targets(model, assigned, len(rules))
        self.starts |= self.rules
        changing = assigned | self.rates.keys() | self.rules.keys()
        for name in [x for x in self.species if x not in self.rules and x not in self.rates]:
            self._hold(name, changes.get(name), name in assigned, self.species[name] in changing)
        self.rates |= {
            x: self.graph.number(0)
            for x in sorted(assigned - self.rules.keys() - self.rates.keys())
        }
        self._define_rates_of()
        self._check_symbols()
        self.mender = Mender(self.graph, {x: self.rules[x] for x in self.computed})
        self.mender.mend()

    def _trigger(self, event: libsbml.Event) -> SbmlEvent:
        trigger, is_old = event.getTrigger(), event.getLevel() < 3
        given = (x for x in event.getListOfEventAssignments() if x.isSetMath())
        return SbmlEvent(
            self.translate(trigger.getMath()),
            {x.getVariable(): self.translate(x.getMath()) for x in given},
            not (is_old or trigger.getInitialValue()),
            is_old or trigger.getPersistent(),
            event.getUseValuesFromTriggerTime(),
        )

    def _read_values(self, model: libsbml.Model) -> None:
        graph, starts = self.graph, self.starts
        for x in model.getListOfCompartments():
            starts[x.getId()] = graph.number(x.getSize() if x.isSetSize() else 1)
        starts |= {
            x.getId(): graph.number(x.getValue())
            for x in model.getListOfParameters()
            if x.isSetValue()
        }
        self.symbols |= starts.keys()
        for x in model.getListOfSpecies():
            if (place := model.getCompartment(x.getCompartment())) is None:
                raise ValueError(f"the species {x.getId()!r} is in no compartment of the model.")
            size, is_amount = graph.symbol(place.getId()), x.getHasOnlySubstanceUnits()
            if not (is_amount := is_amount or place.getSpatialDimensionsAsDouble() == 0):
                self.sizes[x.getId()] = place.getId()
            if x.isSetInitialAmount():
                value = graph.number(x.getInitialAmount())
                starts[x.getId()] = value if is_amount else graph.apply("divide", value, size)
            elif x.isSetInitialConcentration():
                value = graph.number(x.getInitialConcentration())
                starts[x.getId()] = graph.apply("times", value, size) if is_amount else value

    def _read_reactions(self, model: libsbml.Model) -> dict[str, Expression]:
        """Adds the reactions' rate laws, and returns the rate of change of each species' amount."""
        graph, terms = self.graph, dict[str, list[Expression]]()
        for reaction in model.getListOfReactions():
            law, speed = reaction.getKineticLaw(), graph.symbol(reaction.getId())
            own = {
                x.getId(): graph.number(x.getValue())
                for x in (*law.getListOfParameters(), *law.getListOfLocalParameters())
            }
            self.rules[reaction.getId()] = (
                self.translate(law.getMath(), own) if law.isSetMath() else graph.number(0)
            )
            self.symbols.add(reaction.getId())
            for sign, references in (
                ("minus", reaction.getListOfReactants()),
                ("plus", reaction.getListOfProducts()),
            ):
                for x in references:
                    if (species := model.getSpecies(x.getSpecies())) is None:
                        raise ValueError(
                            f"{reaction.getId()!r} uses the unknown species {x.getSpecies()!r}."
                        )
                    term = graph.apply(sign, graph.apply("times", *self._stoichiometry(x), speed))
                    if not (species.getBoundaryCondition() or species.getConstant()):
                        terms.setdefault(species.getId(), []).append(term)

        def change(name: str) -> Expression:
            factor = model.getSpecies(name).getConversionFactor() or model.getConversionFactor()
            return graph.apply(
                "times",
                graph.apply("plus", *terms[name]),
                *map(graph.symbol, [factor] * bool(factor)),
            )

        if both := sorted(terms.keys() & {*self.rules, *self.rates}):
            raise ValueError(f"the species {both[0]!r} is changed by both a rule and a reaction.")
        return {name: change(name) for name in terms}

    def _stoichiometry(self, reference: libsbml.SpeciesReference) -> list[Expression]:
        """A reactant's or product's stoichiometry as a list of factors, empty for a plain 1."""
        if reference.isSetStoichiometryMath():
            return [self.translate(reference.getStoichiometryMath().getMath())]
        is_known = reference.isSetStoichiometry() or reference.getLevel() < 3
        value = reference.getStoichiometry() / reference.getDenominator() if is_known else 1.0
        if not reference.isSetId():
            return [self.graph.number(value)] * (value != 1)
        self.starts[reference.getId()] = self.graph.number(value)
        self.symbols.add(reference.getId())
        return [self.graph.symbol(reference.getId())]

    def _check_targets(self, model: libsbml.Model, assigned: set[str], rules: int) -> None:
        targets = {*assigned, *self.rates, *self.rules, *self.starts}
        if unknown := sorted(targets - self.symbols):
            raise ValueError(f"the model assigns to {unknown[0]!r}, which it does not declare.")
        ruled = len({*self.rates, *self.rules}) - model.getNumReactions()
        if ruled < rules or assigned & self.rules.keys():
            raise ValueError("a symbol has two rules, or an assignment rule and an event.")

    def _hold(
        self, name: str, change: Expression | None, is_assigned: bool, size_changes: bool
    ) -> None:
        """Settles whether a species with no rule is held as an amount, and sets its rate if any."""
        graph, held = self.graph, name
        if name in self.sizes:
            size = graph.symbol(self.sizes[name])
            if size_changes:
                self.starts[held := amount_of(name)] = graph.apply(
                    "times", graph.symbol(name), size
                )
                self.rules[name] = graph.apply("divide", graph.symbol(held), size)
            elif change is not None:
                change = graph.apply("divide", change, size)
        if change is not None or is_assigned:
            self.rates[held] = graph.number(0) if change is None else change

    def _define_rates_of(self) -> None:
        graph, rate = self.graph, lambda name: self.graph.symbol(rate_of(name))
        found = {
            rate_of(x): self.rates.get(x, graph.number(0))
            for x in {*self.symbols, *self.starts} - self.rules.keys()
        }
        for name, size in self.sizes.items():
            if amount_of(name) in self.starts:
                dilution = graph.apply("times", graph.symbol(name), rate(size))
                change = graph.apply("minus", rate(amount_of(name)), dilution)
                found[rate_of(name)] = graph.apply("divide", change, graph.symbol(size))
        self.rules |= found
        self.starts |= found

    @property
    def dynamics(self) -> list[Expression]:
        """All the expressions that a solve evaluates."""
        in_events = (
            x for event in self.triggers for x in (event.test, *event.assignments.values())
        )
        return [*self.rates.values(), *in_events]

    def _check_symbols(self) -> None:
        used = self.graph.free_symbols(
            [*self.dynamics, *map(self.graph.symbol, self.symbols)], self.starts
        )
        if unknown := sorted(set(used) - self.symbols - {TIME}):
            raise ValueError(f"the model uses {unknown[0]!r}, which it does not define.")
