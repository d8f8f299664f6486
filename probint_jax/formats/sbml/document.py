"""Opens an SBML file, and refuses what is malformed, too large or not supported."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

import libsbml

from ...checks import warn
from ...data.reading.archives import DAMAGE, unpacked
from .composition import MAX_ELEMENTS, flatten
from .mathml import MAX_DEPTH

LARGEST_FILE, MAX_CHILDREN = 2**26, 5000
# The last three only draw or annotate a model.
_KNOWN = ("core", "comp", "layout", "render", "groups")


def contents_of(path: Path) -> bytes:
    """The bytes of a file, unpacked if it is compressed.

    Only files on this machine are read: a name is never taken for an address.
    """
    with path.open("rb") as file:
        data = file.read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise ValueError(f"the file is larger than the limit of {LARGEST_FILE >> 20} MB.")
    try:
        return unpacked(data, LARGEST_FILE)
    except DAMAGE as error:
        raise ValueError(f"the file is damaged ({error}).") from None


def read_document(path: Path) -> libsbml.SBMLDocument:
    """Reads and checks an SBML file, and flattens any submodels."""
    data = contents_of(path)
    _check_shape(data)
    document = libsbml.readSBMLFromString(data.decode("utf-8-sig", errors="replace"))
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isFatal() or (error.isError() and not _is_missing_attribute(error)):
            raise ValueError(
                f"line {error.getLine()}: {' '.join(error.getMessage().split())[:400]}"
            )
    if document.getModel() is None or document.getLevel() < 2:
        raise ValueError("the file holds no SBML model of level 2 or 3.")
    flatten(document)
    if features := list(dict.fromkeys(_unsupported(document.getModel()))):
        raise ValueError(f"the model has {' and '.join(features)}, which are not supported.")
    if document.getModel().getNumConstraints():
        warn("The model's constraints do not change its solution, and are not checked.")
    return document


def _is_missing_attribute(error: libsbml.SBMLError) -> bool:
    """Whether an error is only a missing attribute for which level 2 has a default.

    Published models often omit one, such as `constant`.
    """
    return bool(
        re.search(
            r"required attribute '(constant|reversible|fast|hasOnly\w+|boundary\w+)' is missing",
            error.getMessage(),
        )
    )


def _check_shape(data: bytes) -> None:
    """Refuses XML that is malformed, too large, deep or wide, or has entities or unknown packages.

    libSBML recurses without a limit, so a deep or wide expression could crash it.
    """
    parser, counts, elements = expat.ParserCreate(), [0], 0

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal elements
        elements += not {"id", "species", "symbol", "variable"}.isdisjoint(attributes)
        if elements > MAX_ELEMENTS:
            raise ValueError(f"the model has over {MAX_ELEMENTS:,} elements. Split it up.")
        counts[-1] += "listOf" not in name
        counts.append(0 if name.endswith("apply") else -(2**31))
        if len(counts) > MAX_DEPTH or counts[-2] > MAX_CHILDREN:
            raise ValueError(
                f"line {parser.CurrentLineNumber} is nested over {MAX_DEPTH} deep, or has over "
                f"{MAX_CHILDREN:,} terms. Split the expression with assignment rules."
            )
        for uri in attributes.values() if len(counts) == 2 else ():
            found = re.search(r"sbml/level3/version\d+/(\w+)", uri)
            if found and found[1] not in _KNOWN:
                raise ValueError(
                    f"the model uses the package `{found[1]}`, which is not supported."
                )

    def refuse_entities(*_: object) -> None:
        raise ValueError("the file declares XML entities, which SBML has no use for.")

    parser.StartElementHandler, parser.EndElementHandler = enter, lambda _: counts.pop()
    parser.EntityDeclHandler = refuse_entities
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise ValueError(f"the file is not well-formed XML ({error}).") from None


def _unsupported(model: libsbml.Model) -> Iterator[str]:
    for reaction in model.getListOfReactions():
        yield from ["fast reactions"] * (reaction.isSetFast() and reaction.getFast())
        yield from ["reactions with no kinetic law"] * (not reaction.isSetKineticLaw())
