"""What an SBML model means: which symbols are states, and the expression for everything else."""

import libsbml
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from ..expressions.graph import TIME, Expression, Graph
from ..expressions.limits import Mender
from .delays import before_start, past_of, shifted, states_read
from .mathml import Translator, rate_of
from .queues import SbmlEvent, queued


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
        algebraic: The states whose entry among the `rates` is a constraint.
        solved: Those of them that algebraic rules set. The others are delayed values.
        lags: The distinct delays of those.
        queues: More states, with no rate, in which delayed events wait.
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
        rules = [x for x in model.getListOfRules() if x.isSetMath() and not x.isAlgebraic()]
        self.rules = {
            x.getVariable(): self.translate(x.getMath()) for x in rules if x.isAssignment()
        }
        self.rates = {x.getVariable(): self.translate(x.getMath()) for x in rules if x.isRate()}
        events = [
            x for x in model.getListOfEvents() if x.isSetTrigger() and x.getTrigger().isSetMath()
        ]
        self.triggers = list(map(self._trigger, events))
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
        self.solved = self._read_algebraic_rules(model, {*assigned, *changes})
        self.starts |= self.rules
        changing = assigned | self.rates.keys() | self.rules.keys()
        for name in [x for x in self.species if x not in self.rules and x not in self.rates]:
            self._hold(name, changes.get(name), name in assigned, self.species[name] in changing)
        self.rates |= {
            x: self.graph.number(0)
            for x in sorted(assigned - self.rules.keys() - self.rates.keys())
        }
        self.queues = self._queue_delayed(events)
        self._define_rates_of()
        self.algebraic = {*self.solved, *self.translate.delayed.values()}
        self.lags = self._define_delayed_values()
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
            self._optional(event.getPriority()),
        )

    def _optional(self, part: libsbml.Priority | libsbml.Delay | None) -> Expression | None:
        return self.translate(part.getMath()) if part is not None and part.isSetMath() else None

    def _queue_delayed(self, events: list[libsbml.Event]) -> list[str]:
        """Gives each delayed event a queue, and returns the states of all those."""
        states: list[str] = []
        for index, event in enumerate(events):
            if (delay := self._optional(event.getDelay())) is not None:
                name = event.getId() or f"event {index}"
                self.triggers[index], *more = queued(self.graph, name, self.triggers[index], delay)
                self.triggers += more
                states += more[0].assignments
        return states

    def _read_algebraic_rules(self, model: libsbml.Model, changed: set[str]) -> list[str]:
        """Matches each algebraic rule with a symbol that nothing else sets, and returns those."""
        given = (x for x in model.getListOfRules() if x.isAlgebraic() and x.isSetMath())
        if not (residuals := [self.translate(x.getMath()) for x in given]):
            return []
        graph, unset = self.graph, self.symbols - {*changed, *self.rules, *self.rates}
        reads = [set(graph.free_symbols([x], self.rules)) for x in residuals]
        for read in reads:  # A concentration changes with its compartment.
            read.update(self.sizes[x] for x in read & self.sizes.keys())
        found = unset & set().union(*reads)
        free = sorted(x for x in found if not model.getElementBySId(x).getConstant())
        free.sort(key=lambda x: x in self.sizes.values())
        pattern = np.array([[x in read for x in free] for read in reads], bool)
        matches = maximum_bipartite_matching(sparse.csr_array(pattern), "column")
        if (matches < 0).any():
            raise ValueError(
                "an algebraic rule has no symbol left to determine, so the model is "
                "overdetermined. "
                "That symbol must not be constant, nor be set by a reaction, an event or a rule."
            )
        names = [free[x] for x in matches]
        self.rates |= zip(names, residuals, strict=True)
        self.starts = dict.fromkeys(names, graph.number(1)) | self.starts
        return names

    def _define_delayed_values(self) -> list[Expression]:
        """Adds the constraint and the start of each delayed value, and returns the lags."""
        graph, rules, calls = self.graph, self.rules, self.translate.delayed
        lags = list(dict.fromkeys(x.lag for x in calls))
        for call, name in calls.items():
            read = states_read(graph, call, rules, self.starts, self.rates, self.algebraic)
            past = shifted(graph, call, rules, {x: past_of(x, lags.index(call.lag)) for x in read})
            self.rates[name] = graph.apply("minus", past, graph.symbol(name))
            self.starts[name] = shifted(graph, call, rules, {})
            self.starts |= {before_start(x): graph.symbol(x) for x in read}
        return lags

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
            for x in {*self.symbols, *self.starts} - {*self.rules, *self.solved}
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
        parts = ((x.test, x.priority, *x.assignments.values()) for x in self.triggers)
        in_events = (x for own in parts for x in own if x is not None)
        return [*self.rates.values(), *in_events, *self.lags]

    def _check_symbols(self) -> None:
        used = self.graph.free_symbols(
            [*self.dynamics, *map(self.graph.symbol, self.symbols)], self.starts
        )
        past = (past_of(x, i) for x in self.rates for i in range(len(self.lags)))
        if unknown := sorted(set(used) - self.symbols - {TIME, *self.queues, *past}):
            raise ValueError(f"the model uses {unknown[0]!r}, which it does not define.")
