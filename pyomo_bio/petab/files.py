"""A PEtab problem's YAML file, and the tables that it names."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo_bio.errors import InputError, located, unknown
from pyomo_bio.sbml.document import optional, read_text

MAX_YAML_BYTES = 1_000_000
MAX_TABLE_BYTES = 20_000_000
MAX_FILES = 1000
_MAX_YAML_DEPTH = 20

# The columns that each kind of table must have, by format.
_COLUMNS = {
    1: {
        "parameter": ("parameterId", "parameterScale", "estimate"),
        "observable": ("observableId", "observableFormula", "noiseFormula"),
        "measurement": ("observableId", "simulationConditionId", "time", "measurement"),
        "condition": ("conditionId",),
    },
    2: {
        "parameter": ("parameterId", "estimate"),
        "observable": ("observableId", "observableFormula", "noiseFormula"),
        "measurement": ("observableId", "time", "measurement"),
        "condition": ("conditionId", "targetId", "targetValue"),
        "experiment": ("experimentId", "time", "conditionId"),
        "mapping": ("petabEntityId", "modelEntityId"),
    },
}
_NEEDED = ("parameter", "observable", "measurement")


@dataclass(frozen=True)
class Row:
    """One line of a table. A cell that is absent, empty or NaN reads as an empty text."""

    cells: Mapping[str, str]
    file: str
    line: int

    def __getitem__(self, column: str) -> str:
        text = self.cells.get(column, "")
        return "" if text.lower() == "nan" else text

    @contextmanager
    def at(self, column: str) -> Iterator[str]:
        """The cell, with its place given to any InputError."""
        with located(f"line {self.line}, {column}", self.file):
            yield self[column]

    def id(self, column: str, taken: Collection[str] = ()) -> str:
        with self.at(column) as text:
            if not re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII):
                raise InputError(f"expected an id of letters, digits and '_', not {text[:60]!r}")
            if text in taken:
                raise InputError(f"{text!r} is listed twice; remove one")
            return text

    def reference(self, column: str, kind: str, known: Collection[str]) -> str:
        with self.at(column) as text:
            if text not in known:
                raise unknown(kind, text[:60], known)
            return text

    def number(self, column: str, default: float | None = None, infinite: Collection[float] = ()) -> float:
        with self.at(column) as text:
            return default if default is not None and not text else number(text, infinite)


def number(text: str, infinite: Collection[float] = ()) -> float:
    try:
        value = float(text)
    except ValueError:
        hint = "; write a decimal point" if re.fullmatch(r"-?\d+,\d+", text) else ""
        raise InputError(f"expected a number, not {text[:60]!r}{hint}") from None
    if not (math.isfinite(value) or value in infinite):
        raise InputError(f"expected a finite number, not {text[:60]!r}")
    return value


@dataclass(frozen=True)
class Files:
    """`tables` holds the rows of each kind, such as "measurement", from all its files."""

    version: int
    model: Path
    tables: dict[str, list[Row]]


def read_files(path: Path) -> Files:
    with located(file=str(path)):
        top = _read_yaml(path)
        version = str(top.get("format_version")).partition(".")[0] if _is_scalar(top.get("format_version")) else ""
        if version not in ("1", "2"):
            raise InputError("expected a PEtab problem of format 1 or 2; state which", "format_version")
        for name, extension in _mapping(top.get("extensions") or {}, "extensions").items():
            if _mapping(extension, "extensions").get("required", True):
                raise InputError(f"the PEtab extension {name!r} is not supported", "extensions")
        listed = _listed_in_format_1(top) if version == "1" else _listed_in_format_2(top)
        models = _paths(path.parent, listed, "model")
        if len(models) != 1:
            raise InputError(f"expected one model, not {len(models)}; several models in one problem are not supported")
        paths = {kind: _paths(path.parent, listed, kind) for kind in _COLUMNS[int(version)]}
        tables: dict[str, list[Row]] = {kind: [] for kind in _COLUMNS[2]}
        for kind, columns in _COLUMNS[int(version)].items():
            tables[kind] = [row for file in paths[kind] for row in _read_table(file, columns)]
            if kind in _NEEDED and not paths[kind]:
                raise InputError(f"a problem needs a {kind} table; name its file", f"{kind}_files")
    return Files(int(version), models[0], tables)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | int | float)


def _mapping(value: Any, key: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError("expected keys with values here, as the PEtab specification shows", key)
    return value


def _read_yaml(path: Path) -> dict[str, Any]:
    yaml, text = optional("yaml"), read_text(path, MAX_YAML_BYTES)
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_YAML_DEPTH:
                raise InputError(f"entries may be nested {_MAX_YAML_DEPTH} deep; this is no PEtab problem")
            if isinstance(event, yaml.ScalarEvent) and event.value == "<<":  # merges can grow without bound
                raise InputError("YAML's merge key << is not taken; write the entries out")
        return _mapping(yaml.safe_load(text), "")
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"this is not valid YAML: {' '.join(str(error).split())[:200]}") from None


def _listed_in_format_1(top: dict[str, Any]) -> dict[str, Any]:
    problems = top.get("problems")
    if not isinstance(problems, list) or len(problems) != 1:
        raise InputError("expected a list of one problem; several models in one problem are not supported", "problems")
    listed = _mapping(problems[0], "problems")
    return {**listed, "parameter_files": top.get("parameter_file"), "model_files": listed.get("sbml_files")}


def _listed_in_format_2(top: dict[str, Any]) -> dict[str, Any]:
    models = [_mapping(entry, "model_files") for entry in _mapping(top.get("model_files"), "model_files").values()]
    for entry in models:
        language = entry.get("language")
        if language != "sbml":
            named = f"the model language {language!r}" if _is_scalar(language) else "a model with no language"
            raise InputError(f"{named} is not supported; convert the model to SBML", "model_files")
    return {**top, "model_files": [entry.get("location") for entry in models]}


def _paths(folder: Path, listed: dict[str, Any], kind: str) -> list[Path]:
    key = f"{kind}_files"
    names = listed.get(key) or []
    names = names if isinstance(names, list) else [names]
    if len(names) > MAX_FILES or not all(isinstance(name, str) and "\0" not in name for name in names):
        raise InputError(f"expected the names of at most {MAX_FILES} files", key)
    if len(set(names)) < len(names):
        raise InputError("a file is listed twice; remove one", key)
    for name in names:
        if "://" in name or name.startswith(("//", "\\\\")):
            raise InputError(f"{name[:80]!r} is an address, and none is opened; save the file beside this one", key)
    return [folder / name for name in names]


def _read_table(path: Path, needed: Collection[str]) -> list[Row]:
    with located(file=str(path)):
        reader = csv.reader(io.StringIO(read_text(path, MAX_TABLE_BYTES)), delimiter="\t")
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"this is no table with tabs ({error})", f"line {reader.line_num}") from None
        lines = [(line, cells) for line, cells in lines if any(cells)]
        header = lines[0][1] if lines else []
        for column in needed:
            if column not in header:
                hint = "separate the columns by tabs" if len(header) == 1 else "add it, with just this spelling"
                raise InputError(f"the first line names no column {column!r}; {hint}")
        named = [column for column in header if column]
        if len(set(named)) < len(named):
            raise InputError(f"the column {max(named, key=named.count)!r} is there twice; remove one")
        rows = []
        for line, cells in lines[1:]:
            if any("\n" in cell for cell in cells):
                raise InputError("a quotation mark above this line is not closed in its own; close it", f"line {line}")
            if any(cells[len(header) :]):
                raise InputError("a cell stands in a column that has no name; look for a tab too many", f"line {line}")
            rows.append(
                Row({column: cell for column, cell in zip(header, cells, strict=False) if column}, str(path), line)
            )
        return rows
