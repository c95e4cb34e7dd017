"""Find the user modules that a module imports, without running any of them."""

import ast
import importlib.util
import os
import sys
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from itertools import pairwise
from pathlib import Path
from types import ModuleType

Modules = dict[str, Path]
"""The file of each module, by import name. A namespace package maps to its folder."""
_LIBRARIES = ("stdlib", "platstdlib", "purelib", "platlib", "scripts")
_HOMES = (*(Path(sysconfig.get_path(name)) for name in _LIBRARIES), Path(__file__).parents[1])


def tidy(path: str | Path) -> Path:
    """Return `path` as an absolute path without `..`. Links are resolved only where `..` follows one."""
    plain = Path(os.path.abspath(path))  # noqa: PTH100 (`resolve` would follow every link)
    return (
        plain
        if ".." not in Path(path).parts or plain.resolve() == Path(path).resolve()
        else Path(path).resolve()
    )


def current_folder() -> Path:
    """Return the current folder, even if it has been replaced, as Ray may do with that of a job."""
    try:
        return Path.cwd()
    except FileNotFoundError:
        return Path(os.environ.get("PWD", os.sep))


@lru_cache(4096)
def is_installed(path: Path) -> bool:
    """Whether a file belongs to Python, to an installed package or to deo-dist, and not to the user."""
    if ("deo_dist", "examples") in pairwise(path.parts):  # the shipped studies, which no import finds
        return False
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(map(path.is_relative_to, _HOMES))


def location(module: ModuleType | None) -> Path | None:
    found = vars(module) if isinstance(module, ModuleType) else {}
    place = found.get("__file__") or next(iter(found.get("__path__") or ()), None)
    return tidy(place) if isinstance(place, str) else None


def importable(top: str) -> Path | None:
    """Return the place from which Python would import the top-level module `top`."""
    if top in sys.modules:
        return location(sys.modules[top])
    with suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(top):
            place = (
                spec.origin if spec.has_location else next(iter(spec.submodule_search_locations or ()), None)
            )
            return tidy(place) if place else None
    return None


def module_in(folder: Path, name: str) -> Path | None:
    """Return the package, module or namespace package `name` that lies directly in `folder`."""
    files = [
        folder / name / "__init__.py",
        *(folder / f"{name}{end}" for end in (".py", *EXTENSION_SUFFIXES)),
    ]
    return next(
        (file for file in files if file.is_file()), folder / name if (folder / name).is_dir() else None
    )


def package_folder(place: Path) -> Path | None:
    """Return the folder that holds the submodules of the module at `place`, if that is a package."""
    return place.parent if place.name == "__init__.py" else None if place.suffix else place


def root_of(name: str, place: Path) -> Path:
    """Return the folder from which the module `name` at `place` is imported."""
    return place.parents[name.count(".") + (place.name == "__init__.py")]


class Closure:
    """Collects modules, and all the user's modules that they import, at the top or inside a function."""

    def __init__(
        self, read: Callable[[Path], bytes], recorded: dict[str, list[Path]], *, guess: bool
    ) -> None:
        """Start an empty collection.

        `recorded` gives the locations of top-level modules that are known to be in use, even if a module of
        the same name is installed. With `guess`, a module beside its importer is preferred to the one that
        Python would import now.
        """
        self._read, self._recorded, self._guess = read, recorded, guess
        self.modules: Modules = {}
        self.sources: dict[Path, bytes] = {}

    def add(self, name: str, folders: Sequence[Path]) -> None:
        """Add the module `name` and the packages above it, if they are the user's."""
        top, *below = name.split(".")
        place = self.modules.get(top) or self._find(top, folders)
        while place:
            if top not in self.modules:
                self.modules[top] = place
                self.add_file(top, place, folders)
            if not (below and (folder := package_folder(place))):
                return
            top, place = f"{top}.{below[0]}", module_in(folder, below.pop(0))

    def add_file(self, name: str, file: Path, folders: Sequence[Path]) -> None:
        if file in self.sources or not file.suffix:
            return
        source = self.sources[file] = self._read(file)
        package = name if file.name == "__init__.py" else name.rpartition(".")[0]
        folders = list(dict.fromkeys([root_of(name, file), *folders]))
        for imported in _imports(source, package) if file.suffix == ".py" else ():
            self.add(base := imported.removesuffix("*").removesuffix("."), folders)
            if imported.endswith("*"):
                self._add_all_in(base, folders)

    def _add_all_in(self, package: str, folders: Sequence[Path]) -> None:
        """Add every module of a package, or beside a script, since a computed import may name any of them."""
        place = self.modules.get(package) if package else folders[0]
        folder = place and package_folder(place) if package else place
        for path in sorted(folder.iterdir()) if folder else ():
            is_package = (path / "__init__.py").is_file() or (bool(package) and any(path.glob("*.py")))
            if (is_package or path.suffix == ".py") and path.stem.isidentifier() and path.stem != "__init__":
                self.add(name := f"{package}.{path.stem}".lstrip("."), folders)
                if is_package:
                    self._add_all_in(name, folders)

    def _find(self, top: str, folders: Sequence[Path]) -> Path | None:
        if not top or top in sys.stdlib_module_names or top in ("__main__", "deo_dist"):
            return None
        beside = [place for folder in folders if (place := module_in(folder, top))]
        if recorded := self._recorded.get(top):
            return next((place for place in beside if place in recorded), recorded[-1])
        if (usual := importable(top)) and is_installed(usual):
            return None
        if usual and usual.suffix:  # a module is found before any namespace package
            beside = [place for place in beside if place.suffix and self._guess]
        return next(iter(beside), usual)


@lru_cache(1024)
def _imports(source: bytes, package: str) -> list[str]:
    """Return every name that `source` might import. A name that ends in `*` stands for a whole package."""
    try:
        return [name for node in ast.walk(ast.parse(source)) for name in _imported_by(node, package)]
    except (SyntaxError, ValueError):
        return []  # importing the module will say what is wrong


def _imported_by(node: ast.AST, package: str) -> Iterator[str]:
    def absolute(name: str) -> str:
        with suppress(ImportError):
            return importlib.util.resolve_name(name, package)
        return ""

    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom) and (base := absolute("." * node.level + (node.module or ""))):
        yield from (f"{base}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
        name = node.args[0] if node.args else None
        if isinstance(name, ast.Constant):
            yield absolute(str(name.value))
            return
        # The name may begin with fixed text, as in f"policies.{name}" or "policies." + name.
        start = (
            name.values[0] if isinstance(name, ast.JoinedStr) and name.values else getattr(name, "left", None)
        )
        fixed = str(start.value).rpartition(".")[0] if isinstance(start, ast.Constant) else ""
        yield f"{absolute(fixed) if fixed else package.partition('.')[0]}.*"
