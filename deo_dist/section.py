"""The base of every table that users write, and its error messages."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from deo_dist.errors import InputError, suggest


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


Whole = Annotated[int, BeforeValidator(_not_boolean)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
"""It may be infinite."""
Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
NonNegative = Annotated[Real, Field(ge=0)]
Positive = Annotated[Real, Field(gt=0)]
Count = Annotated[Whole, Field(ge=1)]
Name = Annotated[str, Field(min_length=1, max_length=100)]


class Section(BaseModel):
    """An immutable table whose unknown keys are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if isinstance(table, Mapping):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in table:
                if key not in known:
                    raise ValueError(f"unknown key {key!r}; {suggest(str(key), known)}")
        return table


Table = TypeVar("Table", bound=Section)


def parse(kind: type[Table], table: Any, where: str = "") -> Table:
    """`table` as a `kind`, or an InputError that names the first bad field."""
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        raise InputError(explain(error, where)) from None


def explain(error: ValidationError, where: str = "") -> str:
    first = error.errors()[0]
    for part in first["loc"]:
        if isinstance(part, int):
            where += f"[{part + 1}]"
        elif not part.startswith(
            ("<", "function-before[")
        ):  # the tags that tell alternatives apart are written <so>
            where += f".{part}" if where else part
    if first["type"] == "missing":
        problem = "is required"
    elif first["type"] == "value_error":
        problem = first["msg"].removeprefix("Value error, ")
    elif first["type"] in ("tuple_type", "list_type"):
        problem = "should be a list; a list of tables takes double brackets, [[like.this]]"
    elif first["type"] in ("model_type", "dict_type"):
        problem = f"should be a table, got {first['input']!r:.60}"
    else:
        problem = f"{first['msg'].removeprefix('Input ')}, got {first['input']!r:.60}"
    return f"{where}: {problem}" if where else problem
