"""An FMU's modelDescription.xml."""

from typing import NamedTuple
from xml.etree import ElementTree

from ..._checks import Array
from ..._report import shown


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
    times = {"startTime": "0", "stopTime": repr(100 * dt), "stepSize": repr(dt)}
    ElementTree.SubElement(root, "DefaultExperiment", times)
    listed = ElementTree.SubElement(root, "ModelVariables")
    outputs = ElementTree.SubElement(ElementTree.SubElement(root, "ModelStructure"), "Outputs")
    for index, (name, start) in enumerate(
        zip(_distinct(variables.names), variables.starts.tolist(), strict=True)
    ):
        own = {"name": name, "valueReference": str(index), "variability": "discrete"}
        if index < variables.given:
            own["causality"] = "input"
        else:  # a reading gives the next sample's input, so no output waits on an input
            own |= {"causality": "output", "initial": "exact"}
            ElementTree.SubElement(outputs, "Unknown", index=str(index + 1), dependencies="")
        variable = ElementTree.SubElement(listed, "ScalarVariable", own)
        ElementTree.SubElement(variable, "Real", start=repr(start))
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
