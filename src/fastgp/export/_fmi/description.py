"""An FMU's variables, and the XML files that describe it."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from fastgp._core.config import version
from fastgp._util.typing import Array
from fastgp._util.validation import Names
from fastgp.dynamics._system import System


class Variable(NamedTuple):
    """Its value reference is its place in the list, as instance.h has it."""

    name: str
    causality: str
    start: float | None
    description: str


def variables_of(system: System) -> list[Variable]:
    """The start state, the inputs, the outputs and the time."""
    size, taken = system.n_out * system.q, {"time"}
    inputs = _unique(_labels(system.input_names, "u", system.n_inputs), taken)
    outputs = _unique(_labels(system.output_names, "y", system.n_outputs), taken)
    states = _unique((f"x0_{i + 1}" for i in range(size)), taken)
    usual = _usual_point(system)
    if system.state_mean is not None:
        usual[:size] = system.state_mean
    if system.observation is None:
        lags = range(system.n_out - 1, -1, -1)
        meanings = [f"{y}, {lag} rows before the start" for lag in lags for y in outputs]
    else:
        meanings = [f"hidden state {i + 1} at the start" for i in range(size)]
    return [
        *map(Variable, states, itertools.repeat("parameter"), usual.tolist(), meanings),
        *(Variable(u, "input", float(usual[size + j]), "an input") for j, u in enumerate(inputs)),
        *(Variable(y, "output", None, "the predicted mean") for y in outputs),
        Variable("time", "independent", None, "in seconds"),
    ]


def _usual_point(system: System) -> Array:
    """A point amid the training data. Zero may lie far from them."""
    centers = np.vstack([expansion.centers for expansion in system.posterior.expansions])
    point = centers.mean(axis=0) if len(centers) else system.posterior.mean.origin
    size = system.n_out * system.q
    newest = point[size - system.q : size], point[len(point) - system.n_inputs :]
    return np.concatenate([np.tile(newest[0], system.n_out), newest[1]])


def _labels(names: Names, letter: str, count: int) -> list[str]:
    """XML cannot hold every character, so those that do not print are spelled as escapes."""
    plain = [letter] if count == 1 else [f"{letter}{i + 1}" for i in range(count)]
    return [
        "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name).strip() or default
        for name, default in zip(names or plain, plain, strict=True)
    ]


def _unique(names: Iterable[str], taken: set[str]) -> list[str]:
    found = []
    for name in names:
        numbered = itertools.chain([name], (f"{name}_{i}" for i in itertools.count(2)))
        found.append(next(choice for choice in numbered if choice not in taken))
        taken.add(found[-1])
    return found


@dataclass(frozen=True)
class Description:
    """What modelDescription.xml says. `token` ties it to the binary."""

    identifier: str
    token: str
    dt: float
    variables: list[Variable]
    reads_own_input: bool
    sources: list[str]

    def files(self, major: int) -> dict[str, bytes]:
        if major == 2:
            return {"modelDescription.xml": _text(self._version_2())}
        return {
            "modelDescription.xml": _text(self._version_3()),
            "sources/buildDescription.xml": _text(self._build()),
        }

    def _version_2(self) -> Element:
        root, interface = self._root("2.0", "guid")
        for flag in (
            "canNotUseMemoryManagementFunctions",
            "canGetAndSetFMUstate",
            "canSerializeFMUstate",
        ):
            interface.set(flag, "true")
        files = SubElement(interface, "SourceFiles")
        for name in self.sources:
            SubElement(files, "File", name=name)
        listed = SubElement(root, "ModelVariables")
        for reference, variable in enumerate(self.variables):
            element = SubElement(listed, "ScalarVariable", _attributes(reference, variable))
            SubElement(element, "Real", _start(variable))
        structure = SubElement(root, "ModelStructure")
        for tag, is_initial in (("Outputs", False), ("InitialUnknowns", True)):
            unknowns, causes = SubElement(structure, tag), self._causes(is_initial, first=1)
            for index in self._places("output", first=1):
                SubElement(unknowns, "Unknown", index=index, dependencies=causes)
        return root

    def _version_3(self) -> Element:
        root, interface = self._root("3.0", "instantiationToken")
        interface.set("canGetAndSetFMUState", "true")
        interface.set("canSerializeFMUState", "true")
        interface.set("fixedInternalStepSize", repr(self.dt))
        listed = SubElement(root, "ModelVariables")
        for reference, variable in enumerate(self.variables):
            SubElement(listed, "Float64", _attributes(reference, variable) | _start(variable))
        structure = SubElement(root, "ModelStructure")
        for tag, is_initial in (("Output", False), ("InitialUnknown", True)):
            causes = self._causes(is_initial, first=0)
            for place in self._places("output", first=0):
                SubElement(structure, tag, valueReference=place, dependencies=causes)
        return root

    def _root(self, fmi_version: str, token_key: str) -> tuple[Element, Element]:
        root = Element(
            "fmiModelDescription",
            {"fmiVersion": fmi_version, "modelName": self.identifier, token_key: self.token},
            description=f"A Gaussian-process model with a sample time of {self.dt:g} s",
            generationTool=f"fastgp {version()}",
            variableNamingConvention="flat",
        )
        interface = SubElement(root, "CoSimulation", modelIdentifier=self.identifier)
        interface.set("canHandleVariableCommunicationStepSize", "true")
        SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
        times = {"startTime": "0", "stopTime": repr(100 * self.dt), "stepSize": repr(self.dt)}
        SubElement(root, "DefaultExperiment", times)
        return root, interface

    def _build(self) -> Element:
        root = Element("fmiBuildDescription", fmiVersion="3.0")
        build = SubElement(root, "BuildConfiguration", modelIdentifier=self.identifier)
        files = SubElement(build, "SourceFileSet", language="C99")
        for name in self.sources:
            SubElement(files, "SourceFile", name=name)
        return root

    def _places(self, *causalities: str, first: int) -> list[str]:
        """Version 2 counts variables from 1, and version 3 by their references."""
        found = enumerate(self.variables, first)
        return [str(place) for place, variable in found if variable.causality in causalities]

    def _causes(self, is_initial: bool, first: int) -> str:
        """What the outputs depend on directly. Without inputs there, a loop is not algebraic."""
        causalities = ["parameter"] * is_initial + ["input"] * self.reads_own_input
        return " ".join(self._places(*causalities, first=first))


def _attributes(reference: int, variable: Variable) -> dict[str, str]:
    return {
        "name": variable.name,
        "valueReference": str(reference),
        "description": variable.description,
        "causality": variable.causality,
        "variability": "fixed" if variable.causality == "parameter" else "continuous",
    }


def _start(variable: Variable) -> dict[str, str]:
    return {} if variable.start is None else {"start": repr(variable.start)}


def _text(root: Element) -> bytes:
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'.encode()
