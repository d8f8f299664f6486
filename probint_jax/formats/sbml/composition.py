"""Flattens a model that is composed of others, with libSBML."""

import libsbml

MAX_ELEMENTS, MAX_LEVELS = 200_000, 50


def flatten(document: libsbml.SBMLDocument) -> None:
    """Merges a document's submodels into its main model, in place.

    The symbols of a submodel `sub` get names such as `sub__k`.
    """
    definitions, model = document.getPlugin("comp"), document.getModel()
    if definitions is None or not model.getPlugin("comp").getNumSubmodels():
        return
    if definitions.getNumExternalModelDefinitions():
        raise ValueError(
            "the model takes submodels from other files, which are not supported. Save it "
            "flattened, or with their definitions inside."
        )
    sizes: dict[str, int] = {}

    def size(model: libsbml.Model | None, level: int) -> int:
        if model is None or level > MAX_LEVELS:
            raise ValueError("a submodel has no definition, or contains itself.")
        if model.getId() not in sizes:
            names = (x.getModelRef() for x in model.getPlugin("comp").getListOfSubmodels())
            inner = sum(size(definitions.getModelDefinition(x), level + 1) for x in names)
            sizes[model.getId()] = 1 + inner + model.getListOfAllElements().getSize()
        return sizes[model.getId()]

    if size(model, 0) > MAX_ELEMENTS:
        raise ValueError(f"with its submodels, the model has over {MAX_ELEMENTS:,} elements.")
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        last = document.getError(document.getNumErrors() - 1) if document.getNumErrors() else None
        cause = " ".join(last.getMessage().split())[:400] if last else "no cause is given"
        raise ValueError(f"its submodels cannot be put together: {cause}")
