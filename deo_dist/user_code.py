"""Finding a user's function or class by its import path."""

import importlib
import sys
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError, suggest


def load_object(path: str, folder: Path | None = None) -> Any:
    """The object at `module:name`. Modules are also looked for in `folder` and the current folder."""
    module_name, _, name = path.rpartition(":")
    if not module_name or not name:
        raise InputError(f"{path!r} should be an import path, module:name")
    if not module_name.startswith("deo_dist."):
        for place in map(str, filter(None, (folder, Path.cwd()))):
            if place not in sys.path:
                sys.path.append(place)
        importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"cannot import {module_name!r}: {type(error).__name__}: {error}") from None
    if not hasattr(module, name):
        public = [known for known in vars(module) if not known.startswith("_")]
        raise InputError(f"{module_name} has no {name!r}; {suggest(name, public)}")
    return getattr(module, name)
