"""An SBML file as libSBML's document.

The text is screened first, so that libSBML never sees what could make it open another file or exhaust its stack.
"""

from __future__ import annotations

import codecs
import importlib
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from pyomo_bio.errors import InputError

# Genome-scale kinetic models have some MB. Far larger ones could not be integrated here in any case.
MAX_BYTES = 20_000_000
MAX_ELEMENTS = 500_000
MAX_DEPTH = 120  # of XML elements; it keeps every walk over a formula within Python's own limit
MAX_OPERANDS = 1000  # libSBML nests the terms of a sum, and recurses over them

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_WITHOUT_MATH = ("layout", "render", "groups")  # packages that leave the equations as they are
_PACKAGE_ADVICE = {
    "comp": "flatten its submodels first, as libSBML and COPASI can",
    "fbc": "a flux balance model has no rate laws; use a kinetic model",
}
_DELAY = "http://www.sbml.org/sbml/symbols/delay"
# libSBML's numbers for faults in notes and annotations, and for a package that is declared but unknown to it.
_HARMLESS = {*range(10401, 10405), *range(10801, 10806), 99107, 99108}


def optional(module: str) -> Any:
    """A module of the `sbml` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"SBML and PEtab files need the module {module!r}; install it with: pip install 'pyomo_bio[sbml]'"
        ) from None


def read_text(path: Path, most_bytes: int) -> str:
    """A file in the encoding that its byte-order mark or its XML declaration names, or else in UTF-8."""
    try:
        if not path.is_file():
            raise InputError("there is no such file; check the path")
        if path.stat().st_size > most_bytes:
            raise InputError(f"a file of this kind may have {most_bytes // 10**6} MB; make it smaller")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror})") from None
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']((?:iso-8859|windows|latin)[\w-]*)""", data, re.I):
        encoding = declared[1].decode()
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"the encoding {encoding!r} is not known; save the file as UTF-8") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def load(path: Path) -> Any:
    """The checked document. It owns its model, so keep it for as long as that is used."""
    libsbml = optional("libsbml")
    # The text is UTF-8 from here on, whatever it declares. Line numbers stay as they are.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A\s*<\?xml[^>]*>", "", read_text(path, MAX_BYTES))
    _Screen().read(text)
    document = libsbml.readSBMLFromString(text)
    if document.getLevel() == 1:
        raise InputError("SBML Level 1 is not supported; convert the file to Level 2 or 3")
    for index in range(document.getNumErrors()):
        fault = document.getError(index)
        serious = fault.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        if serious and fault.getErrorId() not in _HARMLESS and fault.getPackage() in ("core", ""):
            detail = " ".join(fault.getMessage().strip().rpartition("\n")[2].split())[:300]
            raise InputError(f"this is not valid SBML ({fault.getShortMessage()}): {detail}", f"line {fault.getLine()}")
    if document.getModel() is None:
        raise InputError("the file has no <model>; export the model again")
    return document


class _Screen:
    """One pass over the XML, which raises at the first thing that is not taken."""

    def __init__(self) -> None:
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._open
        self._parser.EndElementHandler = lambda _: self._path.pop()
        self._path: list[list[Any]] = []  # each open element's name, and its children so far
        self._elements = 0

    def read(self, text: str) -> None:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            reason = f"this is not valid XML ({expat.ErrorString(error.code)}); expected an SBML file, uncompressed"
            raise InputError(reason, f"line {error.lineno}") from None

    def _refusal(self, reason: str) -> InputError:
        return InputError(reason, f"line {self._parser.CurrentLineNumber}")

    def _doctype(self, *_: Any) -> None:
        raise self._refusal("a DOCTYPE can bring in other files, and SBML needs none; remove it")

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        space, _, name = tag.rpartition(" ")
        self._elements += 1
        if self._elements > MAX_ELEMENTS:
            raise self._refusal(f"a file may have {MAX_ELEMENTS:,} elements; reduce the model")
        if len(self._path) >= MAX_DEPTH:
            raise self._refusal(f"elements may be nested {MAX_DEPTH} deep; split the formula into assignment rules")
        if not self._path and name != "sbml":
            raise self._refusal(f"expected an SBML file, but this one begins with <{name[:40]}>")
        if self._path:
            self._path[-1][1] += 1
            parent, children = self._path[-1]
            if parent in ("apply", "piecewise", "lambda") and children > MAX_OPERANDS:
                raise self._refusal(f"an operation may have {MAX_OPERANDS} operands; split it into assignment rules")
        self._path.append([name, 0])
        if any(outer in ("annotation", "notes") for outer, _ in self._path):
            return
        if name == "csymbol" and attributes.get("definitionURL", "").strip() == _DELAY:
            raise self._refusal("a delay in a formula is not supported; replace it by a chain of first-order steps")
        if not name.startswith("listOf"):  # an empty list is no use of its package
            self._refuse_package(space)
        for attribute in attributes:
            space, _, name = attribute.rpartition(" ")
            if name not in ("required", "strict"):  # these only declare it
                self._refuse_package(space)

    def _refuse_package(self, space: str) -> None:
        found = _PACKAGE.fullmatch(space)
        if found and found[1] not in _WITHOUT_MATH:
            advice = _PACKAGE_ADVICE.get(found[1], "export the model as core SBML")
            raise self._refusal(f"the SBML package {found[1]} is not supported; {advice}")
