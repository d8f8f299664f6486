"""Small SBML models, written through libSBML from formulas in plain text."""

import libsbml


def model_file(
    path, species=None, parameters=None, reactions=(), rules=None, rates=None, events=(), edit=None
):
    """All is in one compartment of size 2. `edit` may change the model before it is written."""
    document = libsbml.SBMLDocument(3, 2)
    model, math = document.createModel(), libsbml.parseL3Formula
    _filled(model.createCompartment(), Id="cell", Size=2, Constant=False, SpatialDimensions=3)
    for name, start in (species or {}).items():
        flags = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        _filled(
            model.createSpecies(), Id=name, Compartment="cell", InitialConcentration=start, **flags
        )
    for name, value in (parameters or {}).items():
        _filled(model.createParameter(), Id=name, Value=value, Constant=False)
    for index, (used, made, law) in enumerate(reactions):
        reaction = _filled(model.createReaction(), Id=f"r{index}", Reversible=False)
        for name, create in (used, reaction.createReactant), (made, reaction.createProduct):
            if name:
                _filled(create(), Species=name, Stoichiometry=1, Constant=True)
        _filled(reaction.createKineticLaw(), Math=math(law))
    for formulas, create in (rules, model.createAssignmentRule), (rates, model.createRateRule):
        for name, formula in (formulas or {}).items():
            _filled(create(), Variable=name, Math=math(formula))
    for trigger, assignments in events:
        event = _filled(model.createEvent(), UseValuesFromTriggerTime=True)
        _filled(event.createTrigger(), Math=math(trigger), InitialValue=False, Persistent=True)
        for name, formula in assignments.items():
            _filled(event.createEventAssignment(), Variable=name, Math=math(formula))
    if edit:
        edit(model)
    libsbml.writeSBMLToFile(document, str(path))
    return path


def _filled(element, **attributes):
    for name, value in attributes.items():
        getattr(element, f"set{name}")(value)
    return element


CONVERSION = {
    "species": {"A": 1, "B": 0},
    "parameters": {"k": 0.5, "back": 0},
    "reactions": [("A", "B", "cell * (k * A - back * B)")],
}
