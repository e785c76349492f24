"""YAML without its surprises: `no`, `007` and `1.10` stay text, and a repeated key is an error."""

import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from spillover_assets.errors import SpilloverError

MAX_DEPTH = 20
MAX_VALUES = 100_000
"""Counted with aliases expanded, so that a small file cannot stand for a huge one."""

Location = tuple[str | int, ...]

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"-?(0|[1-9][0-9_]{0,30})")


@dataclass
class Document:
    label: str
    content: Any = None
    lines: dict[Location, int] = field(default_factory=dict)
    _values: int = 0

    def place(self, location: Location) -> str:
        """The file, and the line of the nearest key that it has."""
        while location and location not in self.lines:
            location = location[:-1]
        return f"{self.label}, line {self.lines[location]}" if location else self.label

    def _refuse(self, node: yaml.Node, reason: str) -> SpilloverError:
        return SpilloverError(f"{self.label}, line {node.start_mark.line + 1}: {reason}")

    def _build(self, node: yaml.Node, location: Location, depth: int = 0) -> Any:
        self._values += 1
        if self._values > MAX_VALUES:
            raise self._refuse(node, f"the file holds more than the limit of {MAX_VALUES:,} values.")
        if depth > MAX_DEPTH:
            raise self._refuse(node, f"nested deeper than the limit of {MAX_DEPTH} levels.")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, location, depth)
        if isinstance(node, yaml.SequenceNode):
            self.lines |= {(*location, n): item.start_mark.line + 1 for n, item in enumerate(node.value)}
            return [self._build(item, (*location, n), depth + 1) for n, item in enumerate(node.value)]
        if node.style:  # type: ignore[attr-defined]
            return node.value
        text = node.value
        return int(text.replace("_", "")) if _INTEGER.fullmatch(text) else _WORDS.get(text.lower(), text)

    def _mapping(self, node: yaml.MappingNode, location: Location, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._refuse(key, "a key must be plain text.")
            if key.value == "<<":
                shared = self._build(value, location, depth + 1)
                for other in shared if isinstance(shared, list) else [shared]:
                    if not isinstance(other, dict):
                        raise self._refuse(key, "<< takes a mapping.")
                    merged = other | merged
                continue
            if key.value in own:
                raise self._refuse(key, f'"{key.value}" is given twice. Keep one.')
            self.lines[*location, key.value] = key.start_mark.line + 1
            own[key.value] = self._build(value, (*location, key.value), depth + 1)
        return merged | own


def _refuse_deep_nesting(text: str, label: str) -> None:
    """Refuses deeply nested YAML from its events alone, before PyYAML's composer can recurse into it."""
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise SpilloverError(f"{label}, line {line}: nested deeper than the limit of {MAX_DEPTH} levels.")


def parse(text: str, label: str) -> Document:
    document = Document(label)
    try:
        _refuse_deep_nesting(text, label)
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = f", line {mark.line + 1}" if mark else ""
        problem = (error.problem or "").replace("'\\t'", "tab")
        hint = "Check the indentation, and put text with special characters such as * or : in quotes."
        raise SpilloverError(f"{label}{line}: this is not valid YAML ({problem}). {hint}") from None
    except yaml.YAMLError as error:
        raise SpilloverError(f"{label}: this is not valid YAML ({str(error).splitlines()[0]}).") from None
    document.content = None if root is None else document._build(root, ())
    return document
