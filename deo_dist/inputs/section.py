"""The base of every table that users write, and its error messages."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    model_validator,
)

from deo_dist.errors import InputError, suggest

_MOST_SHOWN = 20  # errors listed in one message


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


Whole = Annotated[int, BeforeValidator(_not_boolean)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
"""A number that may be infinite."""
Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
NonNegative = Annotated[Real, Field(ge=0)]
Positive = Annotated[Real, Field(gt=0)]
Count = Annotated[Whole, Field(ge=1)]
Observations = Annotated[Whole, Field(ge=2, le=10**15)]
"""How many observations an input was estimated from."""
Name = Annotated[str, Field(min_length=1, max_length=100)]


class Section(BaseModel):
    """An immutable table whose unknown keys are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    _hints: ClassVar[dict[str, str]] = {}
    """Advice for unknown keys that users often try."""

    @model_validator(mode="wrap")
    @classmethod
    def _known_keys(cls, table: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        if isinstance(table, Section) and not isinstance(table, cls) and issubclass(cls, type(table)):
            table = {name: getattr(table, name) for name in table.model_fields_set}  # such as a plain Range
        known = [field.alias or name for name, field in cls.model_fields.items()]
        if not isinstance(table, Mapping) or all(key in known for key in table):
            return validate(table)
        causes = [
            ValueError(f"unknown key {key!r}; {cls._hints.get(key) or suggest(str(key), known)}")
            for key in table
            if key not in known
        ]
        errors: list[Any] = [{"type": "value_error", "input": table, "ctx": {"error": c}} for c in causes]
        try:
            validate({key: value for key, value in table.items() if key in known})
        except ValidationError as others:  # a missing key may be the misspelt one, so it is not reported
            errors += [each for each in others.errors() if len(each["loc"]) > (each["type"] == "missing")]
        raise ValidationError.from_exception_data(cls.__name__, errors)


Table = TypeVar("Table", bound=Section)


def parse(kind: type[Table], table: Any, where: str = "") -> Table:
    """Validate `table` as a `kind`, or raise an InputError that names the bad fields."""
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        raise InputError(explain(error, where)) from None


def explain(error: ValidationError, where: str = "") -> str:
    """Return a message that lists each validation error on its own line."""
    errors = error.errors()
    # Do not also report a list as too short when its items were rejected.
    places = {each["loc"][:k] for each in errors for k in range(len(each["loc"]))}
    errors = [each for each in errors if not (each["type"] == "too_short" and each["loc"] in places)]
    found = list(dict.fromkeys(_explained(each, where) for each in errors))
    if len(found) == 1:
        return found[0]
    more = [f"and {len(found) - _MOST_SHOWN} more"] * (len(found) > _MOST_SHOWN)
    return "\n  ".join([f"{len(found)} mistakes:", *found[:_MOST_SHOWN], *more])


def _explained(error: Mapping[str, Any], where: str) -> str:
    for part in error["loc"]:
        if isinstance(part, int):
            where += f"[{part + 1}]"
        elif not part.startswith(
            ("<", "function-")
        ):  # union tags are written in angle brackets, and are not part of the path
            where += f".{part}" if where else part
    if error["type"] == "missing":
        problem = "is required"
    elif error["type"] == "value_error":
        problem = error["msg"].removeprefix("Value error, ")
    elif error["type"] == "int_type" and isinstance(error["input"], list) and len(error["input"]) == 2:
        problem = "should be a number, or a range such as {{ min = {}, max = {} }}".format(*error["input"])
    elif error["type"] in ("tuple_type", "list_type"):
        problem = "should be a list; a list of tables takes double brackets, [[like.this]]"
    elif error["type"] in ("model_type", "dict_type"):
        problem = f"should be a table, got {error['input']!r:.60}"
    else:
        problem = f"{error['msg'].removeprefix('Input ')}, got {error['input']!r:.60}"
    return f"{where}: {problem}" if where else problem
