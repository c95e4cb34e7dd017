"""The `[simulator]` table of a study, and its `[decisions]`."""

import math
import sys
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import Field, field_validator, model_validator

from deo_dist.errors import suggest
from deo_dist.inputs.bundle import UNNAMED, Bundle, bundle_of, import_path
from deo_dist.inputs.section import Name, NonNegative, Number, Positive, Real, Section, Whole
from deo_dist.inputs.tables import named_files
from deo_dist.study.parts import WIDEST_RANGE, require_on_a_step

_REACH = 4  # times the start: how far methods look first, towards an infinite end
LARGEST_WHOLE = 10**15
"""Whole numbers are simulated as floats, which are exact up to about nine times this."""
_LARGEST_REAL = 1e50  # the local search fits quadratics, whose terms must not overflow
_End = Whole | Number


class Grid(Section):
    """The values of a decision: whole numbers, `min` and every `step` after it, real numbers, or choices."""

    min: _End = 0
    max: _End | None = None
    step: Positive | None = None
    cost: NonNegative | tuple[NonNegative, ...] = 1
    """For a unit; or for each of `choices`."""
    real: bool | None = None
    choices: Annotated[tuple[Name, ...], Field(min_length=1, max_length=WIDEST_RANGE)] | None = None
    start: Whole | Real | str | None = None
    owned: Whole | Real | None = None
    """The amount that is there already, and costs nothing."""
    likely: tuple[Whole | Real, Whole | Real] | None = None
    """Where methods look first, if `min` or `max` is infinite."""

    @model_validator(mode="before")
    @classmethod
    def _choices_are_free(cls, table: Any) -> Any:
        return {"cost": 0, **table} if isinstance(table, Mapping) and table.get("choices") else table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.choices:
            self._check_choices(self.choices)
            return self
        if self.max is None:
            raise ValueError("needs a `max`, or else `choices`")
        if isinstance(self.cost, tuple):
            raise ValueError("a list of costs is for `choices`; otherwise cost is for a unit")
        if not self.min <= self.max or self.min == math.inf or self.max == -math.inf:
            raise ValueError(f"min ({self.min}) is above max ({self.max})")
        if self.real and self.step:
            raise ValueError("a decision is real or has a step, not both")
        if isinstance(self.start, str) or not (self.start is None or self.min <= self.start <= self.max):
            raise ValueError(f"start should be a number from {self.min} to {self.max}, got {self.start!r}")
        self._check_open_ends()
        self._check_size()
        low, high = self.box
        if not (self.real or self.step) and any(value % 1 for value in (low, high, self.start or 0)):
            raise ValueError(
                "min and max should be whole numbers, as should any start, unless there is a `step` or "
                "`real = true`"
            )
        if self.step:
            require_on_a_step("start", self.start, low, high, self.step)
        if not self.real:
            require_on_a_step("owned", self.owned, low, high, self.step or 1)
        if (self.real or self.is_open) and self.owned is not None and self.owned > self.min:
            raise ValueError("for a decision that is real or has no end, owned can be at most min")
        if not (self.real or self.is_open) and high - low > (WIDEST_RANGE + 1e-6) * (self.step or 1):
            raise ValueError(
                f"max may be at most {WIDEST_RANGE:,} steps above min; a larger `step` covers more"
            )
        return self

    def _check_choices(self, choices: tuple[str, ...]) -> None:
        if (
            self.min
            or self.max is not None
            or self.step
            or self.real
            or self.likely
            or self.owned is not None
        ):
            raise ValueError("beside `choices` there can be only `cost` and `start`")
        if len(set(choices)) < len(choices):
            raise ValueError("a choice is listed twice")
        if isinstance(self.cost, tuple) and len(self.cost) != len(choices):
            raise ValueError(f"there are {len(choices)} choices, and {len(self.cost)} costs")
        if self.start is not None and self.start not in choices:
            raise ValueError(f"start is not one of the choices; {suggest(str(self.start), choices)}")

    def _check_size(self) -> None:
        largest = _LARGEST_REAL if self.real or self.step else LARGEST_WHOLE
        numbers = [("min", self.min), ("max", self.max), ("start", self.start)]
        for key, value in numbers + [("likely", end) for end in self.likely or ()]:
            if isinstance(value, int | float) and largest < abs(value) < math.inf:
                raise ValueError(
                    f"{key} is {value:g}, and the largest size allowed is {largest:g}; use a larger unit"
                )

    def _check_open_ends(self) -> None:
        if not self.is_open:
            if self.likely:
                raise ValueError("`likely` is for a decision whose min or max is infinite")
            return
        if self.step:
            raise ValueError("a decision with a step needs a finite min and max")
        if self.start is None and not self.likely:
            raise ValueError("with an infinite min or max, give a `start`, or a `likely` range")
        if self.min == -math.inf and self.cost:
            raise ValueError("with min = -inf the cost has no least value; set cost = 0")
        if self.likely and not self.min <= self.likely[0] < self.likely[1] <= (self.max or 0):
            raise ValueError("likely should be [low, high], between min and max")

    @property
    def is_open(self) -> bool:
        return math.isinf(self.min) or math.isinf(self.max or 0)

    @property
    def box(self) -> tuple[float, float]:
        """`min` and `max`. An infinite one gives way to that of `likely`, or to a value near `start`."""
        assert self.max is not None and not isinstance(self.start, str)
        reach = _REACH * max(abs(self.start or 0), 1)
        low, high = self.likely or ((self.start or 0) - reach, (self.start or 0) + reach)
        if self.start is not None:
            low, high = min(low, self.start), max(high, self.start)
        return low if math.isinf(self.min) else self.min, high if math.isinf(self.max) else self.max

    @property
    def is_plain(self) -> bool:
        """Whether it is a finite range of whole numbers."""
        return not (self.step or self.real or self.choices or self.is_open)


class Simulator(Section):
    function: str | Callable[..., Any] | None = None
    """`module:name` or the function itself: (design, seed) -> {metric: value}."""
    gradient: str | Callable[..., Any] | None = None
    """Likewise, returning {metric: {decision: slope}}."""
    file: str | None = None
    """The module's source, if it is not installed. Filled in when the module lies beside the study."""
    arguments: dict[str, Any] | None = None
    """Passed to both functions as keywords."""
    files: tuple[str, ...] | None = None
    """The files and folders that the simulator reads. They are hashed, and sent to the workers."""
    metrics: tuple[str, ...] = ()
    monotone: bool | Literal["mean"] = False

    @field_validator("arguments")
    @classmethod
    def _storable(cls, arguments: dict[str, Any] | None) -> dict[str, Any] | None:
        try:
            tomli_w.dumps(arguments or {})
        except TypeError as error:
            raise ValueError(
                f"a run's folder keeps them as TOML, so use numbers, text, lists and tables ({error})"
            ) from None
        return arguments


def by_import_path(table: dict[str, Any]) -> dict[str, Any]:
    """A `[simulator]` table as it can be stored, with names in place of functions."""
    stored = dict(table)
    for key in ("function", "gradient"):
        if callable(function := table.get(key)):
            stored[key] = import_path(function)
            module = None if stored[key].startswith(UNNAMED) else sys.modules[function.__module__]
            if key == "function" and module and not module.__package__ and module.__file__:
                stored["file"] = module.__file__
    return stored


def module_file(function: object, table: dict[str, Any]) -> str | None:
    """Return the table's `file`, if that holds the module of `function`."""
    module = str(function).partition(":")[0]
    return table.get("file") if module == str(table.get("function")).partition(":")[0] else None


def simulator_bundle(table: dict[str, Any]) -> Bundle:
    """Return the code and the files that a `[simulator]` table names."""
    functions = [
        (table[key], module_file(table[key], table)) for key in ("function", "gradient") if table.get(key)
    ]
    named = named_files(table.get("arguments"))
    return bundle_of(
        functions, [*named, *(table.get("files") or ())], isolated=table.get("files") is not None
    )
