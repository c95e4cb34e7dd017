"""The `[simulator]` table of a study, and its `[decisions]`."""

import sys
from collections.abc import Callable
from typing import Any, Literal, Self

from pydantic import model_validator

from deo_dist.section import NonNegative, Positive, Real, Section, Whole
from deo_dist.study.line import WIDEST_RANGE

UNNAMED = "<unnamed>"


class Grid(Section):
    """The values of a decision: whole numbers, or else `min` and every `step` after it."""

    min: Whole | Real = 0
    max: Whole | Real
    step: Positive | None = None
    cost: NonNegative = 1

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min}) is above max ({self.max})")
        if self.step is None and (self.min % 1 or self.max % 1):
            raise ValueError("min and max should be whole numbers, unless there is a `step`")
        if self.max - self.min > (WIDEST_RANGE + 1e-6) * (self.step or 1):
            raise ValueError(
                f"max may be at most {WIDEST_RANGE:,} steps above min; a larger `step` covers more"
            )
        return self


class Simulator(Section):
    function: str | Callable[..., Any] | None = None
    """`module:name` or the function itself: (design, seed) -> {metric: value}."""
    gradient: str | Callable[..., Any] | None = None
    """Likewise, returning {metric: {decision: slope}}."""
    file: str | None = None
    """The module's source, if it is not installed. Filled in when the module lies beside the study."""
    metrics: tuple[str, ...] = ()
    monotone: bool | Literal["mean"] = False


def by_import_path(table: dict[str, Any]) -> dict[str, Any]:
    """A `[simulator]` table as it can be stored, with names in place of functions."""
    stored = dict(table)
    for key in ("function", "gradient"):
        if callable(function := table.get(key)):
            module = sys.modules.get(getattr(function, "__module__", None) or "")
            name = getattr(function, "__qualname__", type(function).__name__)
            if module is None or module.__name__ == "__main__" or getattr(module, name, None) is not function:
                stored[key] = f"{UNNAMED}:{name}"
                continue
            stored[key] = f"{module.__name__}:{name}"
            if key == "function" and not module.__package__ and module.__file__:
                stored["file"] = module.__file__
    return stored
