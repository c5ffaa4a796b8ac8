"""An FMU's modelDescription.xml."""

from typing import NamedTuple
from xml.etree import ElementTree

from ..._base.checks import Array
from ..._base.text import shown


class Variables(NamedTuple):
    """The readings and the cost's parameters, and then the plant's inputs."""

    names: list[str]
    starts: Array
    given: int  # how many are the FMU's inputs


def description(identifier: str, guid: str, dt: float, variables: Variables, source: str) -> bytes:
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        description=f"A data-driven controller. Step it every {dt:g} s.",
        generationTool="ddoco-control",
        variableNamingConvention="flat",
    )
    unit = ElementTree.SubElement(
        root,
        "CoSimulation",
        modelIdentifier=identifier,
        canHandleVariableCommunicationStepSize="false",
        canGetAndSetFMUstate="true",
        canNotUseMemoryManagementFunctions="true",
    )
    ElementTree.SubElement(ElementTree.SubElement(unit, "SourceFiles"), "File", name=source)
    categories = ElementTree.SubElement(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        ElementTree.SubElement(categories, "Category", name=category)
    times = {"startTime": "0", "stopTime": repr(100 * dt), "stepSize": repr(dt)}
    ElementTree.SubElement(root, "DefaultExperiment", times)
    listed = ElementTree.SubElement(root, "ModelVariables")
    structure = ElementTree.SubElement(root, "ModelStructure")
    unknowns = [ElementTree.SubElement(structure, kind) for kind in ("Outputs", "InitialUnknowns")]
    for index, (name, start) in enumerate(
        zip(_distinct(variables.names), variables.starts.tolist(), strict=True)
    ):
        own = {"name": name, "valueReference": str(index), "variability": "discrete"}
        variable = ElementTree.SubElement(listed, "ScalarVariable", own)
        real = ElementTree.SubElement(variable, "Real")
        if index < variables.given:
            variable.set("causality", "input")
            real.set("start", repr(start))
            continue
        variable.attrib |= {"causality": "output", "initial": "calculated"}
        for kind in unknowns:  # a reading gives the next sample's input, so none waits on an input
            ElementTree.SubElement(kind, "Unknown", index=str(index + 1), dependencies="")
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)


def _distinct(names: list[str]) -> list[str]:
    """XML cannot hold a control character, and two names may differ in nothing else."""
    found: list[str] = []
    for name in map(shown, names):
        while name in found:
            name += "_"
        found.append(name)
    return found
