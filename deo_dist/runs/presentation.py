"""The hook through which a result shows itself. Reports import results, and never the reverse."""

from collections.abc import Callable
from typing import Any

notebook: Callable[[], Any]
"""Returns the module that has `text`, `html` and `plot`. The package sets this when it is imported."""
