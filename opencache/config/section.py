"""What every block of a settings or workload file has in common."""

import difflib
import os
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, model_validator

Location = tuple[str | int, ...]


class BadValue(ValueError):
    """A fault at `location`, a path of keys below whatever is being checked."""

    def __init__(self, location: Location, cause: str) -> None:
        super().__init__(cause)
        self.location = location


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)
    # What people write for a key, where it is spelled nothing like it.
    hints: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        for key in given:
            if key not in cls.model_fields:
                near = difflib.get_close_matches(str(key).lower(), cls.model_fields, n=1)
                near = [cls.hints[key]] if key in cls.hints else near
                hint = f"did you mean {near[0]}?" if near else f"use {', '.join(cls.model_fields)}"
                raise BadValue((key,), f"unknown key; {hint}")
        # A key with no value, such as a block that is all comments, counts as left out.
        return {key: value for key, value in given.items() if value is not None}


def listed(value: Any) -> Any:
    """Lets a single value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    # A store that is already in a folder named ~ must go on opening.
    is_home = str(path).startswith("~") and not os.path.lexists(folder / path)
    return folder / (os.path.expanduser(path) if is_home else path)  # noqa: PTH111, as it never raises


RelativePath = Annotated[Path, AfterValidator(beside_the_file)]
