"""Traverse nested tables and lists, such as those of a study."""

from collections.abc import Callable, Iterator
from typing import Any


def transformed(value: Any, change: Callable[[Any], Any]) -> Any:
    """Return a copy of nested tables and lists, with `change` applied to every table, list and value."""
    if isinstance(value, dict):
        value = {key: transformed(item, change) for key, item in value.items()}
    elif isinstance(value, list):
        value = [transformed(item, change) for item in value]
    return change(value)


def leaves(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted path and the value of every leaf in nested tables and lists. Lists count from 1."""
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from leaves(item, f"{path}.{key}" if path else str(key))
    else:
        yield path, value


def named_files(table: Any) -> list[str]:
    """Return the value of every key `file` in nested tables."""
    return [
        value for key, value in leaves(table) if key.rpartition(".")[2] == "file" and isinstance(value, str)
    ]
