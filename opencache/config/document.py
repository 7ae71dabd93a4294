"""A YAML file that remembers the line of every key."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from opencache.config.section import BadValue, Location
from opencache.config.text import read_text
from opencache.errors import UserError

Model = TypeVar("Model", bound=BaseModel)

MAX_VALUES = 500_000
MAX_DEPTH = 32
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_CAUSES = {
    "missing": "is required",
    "model_type": "should be a block of keys and values",
    "dict_type": "should be a block of keys and values",
    "list_type": "should be a list",
    "tuple_type": "should be a list",
    "string_type": "should be a single value",
    "path_type": "should be a path",
    "too_short": "should not be empty",
    "string_too_short": "should not be empty",
    "bool_parsing": "should be true or false",
}


class Document:
    """Scalars stay text until a model reads them, so `no` is a name and `1:30` no number."""

    def __init__(self, path: Path, read: Callable[[Path], str] = read_text) -> None:
        self.path = path
        self._lines: dict[Location, int] = {}
        self._values = 0
        # Values that a word processor has quoted.
        self.curly_quotes: list[Location] = []
        text = read(path)
        try:
            root = yaml.compose(text, Loader=_LOADER)
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error, text) from None
        except (yaml.YAMLError, RecursionError):
            raise UserError(f"{path}: not YAML: it holds control characters") from None
        self._data = {} if root is None else self._convert(root, ())

    def parse(self, model: type[Model]) -> Model:
        try:
            return model.model_validate(self._data, context={"folder": self.path.parent})
        except ValidationError as error:
            faults = error.errors()
            # pydantic also calls a list empty when its only member is bad.
            lists = {fault["loc"][:-1] for fault in faults}
            faults = [f for f in faults if f["type"] != "too_short" or f["loc"] not in lists]
            raise UserError("\n".join(map(self._explain, faults))) from None

    def describe(self, location: Location, cause: str) -> str:
        """`file:line: key: cause`"""
        known = location
        while known and known not in self._lines:
            known = known[:-1]
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
        place = f"{self.path}:{self._lines.get(known, 1)}"
        return f"{place}: {key.removeprefix('.') or 'the file'}: {cause}"

    def _explain(self, fault: ErrorDetails) -> str:
        raised = fault.get("ctx", {}).get("error")
        location = fault["loc"] + (raised.location if isinstance(raised, BadValue) else ())
        cause = _CAUSES.get(fault["type"], fault["msg"].removeprefix("Input "))
        return self.describe(location, str(raised or cause))

    def _syntax_error(self, error: yaml.MarkedYAMLError, text: str) -> UserError:
        mark = error.problem_mark
        line = mark.line if mark else 0
        cause = f"not YAML: {error.problem}"
        if error.context and error.context_mark:
            cause += f" {error.context} from line {error.context_mark.line + 1}"
        written = "".join(text.split("\n")[line : line + 1])
        if "\t" in written:
            cause += "; indent with spaces, not tabs"
        elif "*" in written or "::" in written:
            cause += '; put quotes around values such as "*.example" and "::1"'
        return UserError(f"{self.path}:{line + 1}: {cause}")

    def _convert(self, node: yaml.Node, location: Location) -> Any:
        self._values += 1
        if self._values > MAX_VALUES or len(location) > MAX_DEPTH:
            raise UserError(self.describe(location[:1], "too many or too deeply nested values"))
        self._lines.setdefault(location, node.start_mark.line + 1)
        if isinstance(node, yaml.MappingNode):
            return self._convert_mapping(node, location)
        if isinstance(node, yaml.SequenceNode):
            return [self._convert(item, (*location, i)) for i, item in enumerate(node.value)]
        if node.value.startswith(tuple("\u201c\u201d\u2018\u201e")):
            self.curly_quotes.append(location)
        return None if node.tag.endswith(":null") else node.value

    def _convert_mapping(self, node: yaml.MappingNode, location: Location) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = key_node.value if isinstance(key_node, yaml.ScalarNode) else "?"
            here = (*location, key)
            first_line = self._lines.get(here)
            self._lines[here] = key_node.start_mark.line + 1
            if key in mapping:
                raise UserError(self.describe(here, f"repeated key; first on line {first_line}"))
            mapping[key] = self._convert(value_node, here)
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise UserError(self.describe((*location, "<<"), "can merge only blocks of keys"))
            mapping = defaults | mapping
        return mapping
