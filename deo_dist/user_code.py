"""Finding a user's function or class by its import path."""

import hashlib
import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from deo_dist.errors import InputError, suggest

FOLDERS: set[Path] = set()
"""Where a user's modules have been looked for."""


def search_in(folder: Path) -> None:
    """Let imports find modules in `folder`, after everything that is installed."""
    FOLDERS.add(folder := folder.absolute())
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()


def load_object(path: str, file: Path | None = None) -> Any:
    """The object at `module:name`. The module is `file`, or else is installed or in the current folder."""
    module_name, _, name = path.rpartition(":")
    if not module_name or not name:
        raise InputError(f"{path!r} should be an import path, module:name")
    if not module_name.startswith("deo_dist."):
        search_in(file.parent if file else Path())
    try:
        module = _from_file(file) if file else importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"cannot import {module_name!r}: {type(error).__name__}: {error}") from None
    if not hasattr(module, name):
        public = [known for known in vars(module) if not known.startswith("_")]
        raise InputError(f"{module_name} has no {name!r}; {suggest(name, public)}")
    return getattr(module, name)


def _from_file(file: Path) -> ModuleType:
    """Named after its path and content, since two studies may each have a model.py."""
    source = file.read_bytes()
    name = f"{file.stem}_{hashlib.sha256(bytes(file) + source).hexdigest()[:12]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(file)
        try:
            exec(compile(source, file, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
