"""Finding a user's function or class by its import path."""

import ast
import hashlib
import importlib
import re
import sys
import sysconfig
from collections.abc import Iterator
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from deo_dist.errors import InputError, MissingInputError, suggest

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
        raise MissingInputError(f"cannot import {module_name!r}: {type(error).__name__}: {error}") from None
    if not hasattr(module, name):
        public = [known for known in vars(module) if not known.startswith("_")]
        raise InputError(f"{module_name} has no {name!r}; {suggest(name, public)}")
    return getattr(module, name)


class _FormerNames(MetaPathFinder, Loader):
    """numba's cache imports a module by the name that it had when compiled, which may have another hash."""

    def __init__(self) -> None:
        self._by_stem: dict[str, ModuleType] = {}

    def add(self, stem: str, module: ModuleType) -> None:
        self._by_stem[stem] = module
        if self not in sys.meta_path:
            sys.meta_path.append(self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        stem = re.sub(r"(_[0-9a-f]{12})+$", "", name)
        if stem == name or stem not in self._by_stem:
            return None
        return ModuleSpec(name, self, loader_state=self._by_stem[stem])

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        present = vars(module.__spec__.loader_state)
        vars(module).update({key: value for key, value in present.items() if not key.startswith("__")})


_FORMER_NAMES = _FormerNames()


def _from_file(file: Path) -> ModuleType:
    """Named after its path and content, since two studies may each have a model.py."""
    source = file.read_bytes()
    name = f"{file.stem}_{hashlib.sha256(bytes(file) + source).hexdigest()[:12]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        _FORMER_NAMES.add(file.stem, module)
        module.__file__ = str(file)
        try:
            exec(compile(source, file, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def is_installed(path: Path) -> bool:
    """Whether a file belongs to Python, to an installed package or to deo-dist, and not to the user."""
    if path.is_relative_to(Path(__file__).parents[1] / "examples"):  # the shipped studies
        return False
    homes = [*map(Path, sysconfig.get_paths().values()), Path(__file__).parents[1]]
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(map(path.is_relative_to, homes))


def own_modules(name: str) -> list[tuple[Path, int]]:
    """The file of the user's module `name`, if it is loaded, and those that it imports.

    Each comes with how many folders it lies below the one that imports start from.
    """
    file = getattr(sys.modules.get(name), "__file__", None)
    if not file or not file.endswith(".py") or is_installed(path := Path(file).absolute()):
        return []
    root = path.parents[name.count(".") + (path.name == "__init__.py")]
    files = [path, *imported_from(path, root)] if path.is_file() else []
    return [(each, len(each.relative_to(root).parts) - 1) for each in files]


def imported_from(script: Path, root: Path) -> list[Path]:
    """The modules under `root` that `script` imports, directly or not, at the top or inside a function."""
    found, waiting = set(), [script]
    while waiting:
        for module in _imports(waiting.pop(), root):
            for file in (module.with_name(f"{module.name}.py"), module / "__init__.py"):
                if file.is_relative_to(root) and file != script and file not in found and file.is_file():
                    found.add(file)
                    waiting.append(file)
    return sorted(found)


def _imports(file: Path, root: Path) -> Iterator[Path]:
    """Each module or package that an import statement could mean, as a path without its ending."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return  # importing it will say what is wrong
    for node in ast.walk(tree):
        base, names = root, []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = file.parents[min(node.level, len(file.parents)) - 1] if node.level else root
            names = [f"{node.module}.{alias.name}" if node.module else alias.name for alias in node.names]
        for parts in (name.split(".") for name in names):
            yield from (base.joinpath(*parts[: k + 1]) for k in range(len(parts)))
