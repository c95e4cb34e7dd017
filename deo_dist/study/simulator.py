"""The `[simulator]` table of a study."""

import sys
from collections.abc import Callable
from typing import Any

from deo_dist.section import Section

UNNAMED = "<unnamed>"


class Simulator(Section):
    function: str | Callable[..., Any] | None = None
    """`module:name` or the function itself: (design, seed) -> {metric: value}."""
    gradient: str | Callable[..., Any] | None = None
    """Likewise, returning {metric: {decision: slope}}."""
    file: str | None = None
    """The module's source, if it is not installed. Filled in when the module lies beside the study."""
    metrics: tuple[str, ...] = ()
    monotone: bool = False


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
