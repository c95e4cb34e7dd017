"""The hook that results use to display themselves, so that they need not import the report package."""

from collections.abc import Callable
from typing import Any

notebook: Callable[[], Any]
"""Returns the module that has `text`, `html` and `plot`. The package sets this when it is imported."""
