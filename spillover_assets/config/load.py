"""Reads spillover.yaml."""

import codecs
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from spillover_assets.config.consistency import conflicts
from spillover_assets.config.metrics import Metric
from spillover_assets.config.project import ProjectFile
from spillover_assets.config.yaml_text import Document, Location, parse
from spillover_assets.errors import SpilloverError

FILE_NAME = "spillover.yaml"
WAREHOUSE_NAME = "warehouse.duckdb"
MAX_BYTES = 256_000

_WORDING = {
    "missing": "this key is required.",
    "model_type": "this must be a mapping of keys to values.",
    "dict_type": "this must be a mapping of keys to values.",
    "tuple_type": "this must be a list, with a dash before each item.",
    "string_pattern_mismatch": "write the time of day as 06:00.",
    "too_short": "this must not be empty.",
}


@dataclass(frozen=True)
class Choices:
    """The names that a project file may use, of things that are declared with their code."""

    metric_types: Mapping[str, type[Metric]]
    blocking_checks: Collection[str]
    methods: Collection[str]


def read_project_file(folder: Path, choices: Choices) -> ProjectFile:
    """Reads and validates the folder's spillover.yaml. A mistake in it is an error that names its line."""
    folder = folder.resolve()
    document = parse(_read(folder / FILE_NAME), FILE_NAME)
    if not isinstance(document.content, dict):
        raise SpilloverError(f"{FILE_NAME} must hold keys and values, with at least start and sources.")
    # A section with nothing under it means its defaults.
    optional = {name for name, field in ProjectFile.model_fields.items() if not field.is_required()}
    content = {key: value for key, value in document.content.items() if value is not None or key not in optional}
    try:
        project = ProjectFile.model_validate(content, context=choices)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        raise _refusal(document, error["loc"], _reason(error)) from None
    for location, reason in conflicts(project, has_warehouse=(folder / WAREHOUSE_NAME).exists()):
        raise _refusal(document, location, reason)
    project._folder = folder
    return project


def refusal_at(project: ProjectFile, location: Location, reason: str) -> SpilloverError:
    """Returns an error that names a key's line, for a rule that can only be applied once the warehouse is open."""
    return _refusal(parse(_read(project.folder / FILE_NAME), FILE_NAME), location, reason)


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (FileNotFoundError, NotADirectoryError):
        raise SpilloverError(
            f"There is no {FILE_NAME} in {path.parent}. Choose the project's folder with -p, "
            "or make a project with spillover init or spillover demo."
        ) from None
    if len(data) > MAX_BYTES:
        raise SpilloverError(f"{FILE_NAME} is larger than the limit of {MAX_BYTES:,} bytes.")
    try:
        return data.decode("utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SpilloverError(f"{FILE_NAME}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None


def _reason(error: Any) -> str:
    if error["type"] in _WORDING:
        return _WORDING[error["type"]]
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    if things := {"too_long": "items", "string_too_long": "characters"}.get(error["type"]):
        return f"this has more than the limit of {error['ctx']['max_length']:,} {things}."
    given = error["input"]
    instead = f', not "{str(given)[:60]}"' if isinstance(given, str | int) else ""
    return f"{error['msg'].replace('Input should', 'this must')}{instead}."


def _refusal(document: Document, location: Location, reason: str) -> SpilloverError:
    keys = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location if part != "[key]")
    if reason.startswith('unknown key "'):
        location = (*location, reason.split('"')[1])
    return SpilloverError(f"{document.place(location)}: {keys[1:] + ': ' if keys else ''}{reason}")
