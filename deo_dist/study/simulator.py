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

_REACH = 4  # towards an infinite end, methods first search this many times the size of `start`
LARGEST_WHOLE = 10**15
"""Whole numbers are simulated as floats, which are exact up to about nine times this."""
_LARGEST_REAL = 1e50  # the local search fits quadratics, whose terms must not overflow
_End = Whole | Number


class Grid(Section):
    """A decision of a simulator or event model: whole numbers, fixed steps, real numbers or named choices."""

    min: _End = 0
    """The smallest value. For a simulator it can be -inf."""
    max: _End | None = None
    """The largest value, which is required unless there are `choices`. For a simulator it can be inf."""
    step: Positive | None = None
    """The spacing of the values, counted from `min`. By default the values are whole numbers."""
    cost: NonNegative | tuple[NonNegative, ...] = 1
    """The cost per unit, or a list with the cost of each choice. By default choices are free."""
    real: bool | None = None
    """If true, the decision can take any real value in its range."""
    choices: Annotated[tuple[Name, ...], Field(min_length=1, max_length=WIDEST_RANGE)] | None = None
    """The names to choose from, as an alternative to a numeric range."""
    start: Whole | Real | str | None = None
    """The value at which methods begin their search."""
    owned: Whole | Real | None = None
    """The amount that already exists and therefore costs nothing."""
    likely: tuple[Whole | Real, Whole | Real] | None = None
    """The range (low, high) that methods search first, if `min` or `max` is infinite."""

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
                "min and max should be whole numbers, and so should start, unless there is a `step` or "
                "`real = true`"
            )
        if self.step:
            require_on_a_step("start", self.start, low, high, self.step)
        if not self.real:
            require_on_a_step("owned", self.owned, low, high, self.step or 1)
        if (self.real or self.is_open) and self.owned is not None and self.owned > self.min:
            raise ValueError("for a decision that is real or unbounded, owned can be at most min")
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
            raise ValueError("a decision with `choices` can have only `cost` and `start` as other keys")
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
        """The finite range to search first. An infinite end is replaced by `likely`, or from `start`."""
        assert self.max is not None and not isinstance(self.start, str)
        reach = _REACH * max(abs(self.start or 0), 1)
        low, high = self.likely or ((self.start or 0) - reach, (self.start or 0) + reach)
        if self.start is not None:
            low, high = min(low, self.start), max(high, self.start)
        return low if math.isinf(self.min) else self.min, high if math.isinf(self.max) else self.max

    @property
    def is_plain(self) -> bool:
        """Whether the decision is a finite range of whole numbers."""
        return not (self.step or self.real or self.choices or self.is_open)


class Simulator(Section):
    """A user's own simulation model, given as a function of a design and a seed."""

    function: str | Callable[..., Any] | None = None
    """A function (design, seed) -> {metric: value}, or its import path as `module:name`."""
    gradient: str | Callable[..., Any] | None = None
    """An optional function with the same arguments, which returns {metric: {decision: slope}}."""
    file: str | None = None
    """The module's source file, if it is not installed. A file beside the study is found automatically."""
    arguments: dict[str, Any] | None = None
    """Keyword arguments that are passed to `function` and `gradient`."""
    files: tuple[str, ...] | None = None
    """The files and folders that the simulator reads. They are hashed, and sent to the workers."""
    metrics: tuple[str, ...] = ()
    """Metrics to report in addition to those that the targets name."""
    monotone: bool | Literal["mean"] = False
    """True declares that more of a decision never worsens a target. "mean" declares it only on average."""

    @field_validator("arguments")
    @classmethod
    def _storable(cls, arguments: dict[str, Any] | None) -> dict[str, Any] | None:
        try:
            tomli_w.dumps(arguments or {})
        except TypeError as error:
            raise ValueError(
                "a run's folder stores the arguments as TOML, so use numbers, text, lists and tables "
                f"({error})"
            ) from None
        return arguments


def by_import_path(table: dict[str, Any]) -> dict[str, Any]:
    """Return a `[simulator]` table that can be stored, with import paths in place of functions."""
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
