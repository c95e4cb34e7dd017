"""Loading a user's function or class by its import path.

A command reads each source file once, and imports it from those bytes. The code that it hashes, stores and
sends is therefore the code that runs, even if the file is edited in the meantime.
"""

import hashlib
import importlib
import importlib.util
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from deo_dist.errors import InputError, MissingInputError, suggest
from deo_dist.inputs.imports import (
    Closure,
    Modules,
    current_folder,
    is_installed,
    location,
    module_in,
    root_of,
    tidy,
)

log = logging.getLogger("deo_dist")

SCRIPT_CLASSES: dict[str, type] = {}
"""The classes from scripts and notebooks that this process has been given, by name."""


class _PinnedLoader(SourceFileLoader):
    def __init__(self, name: str, path: Path) -> None:
        super().__init__(name, str(path))
        self.source = read(path)

    def get_code(self, fullname: str) -> CodeType:
        return compile(self.source, self.path, "exec", dont_inherit=True)


@dataclass(eq=False)
class _Pins(MetaPathFinder):
    """The user's code as the current command first read it. This also acts as its import finder."""

    users: int = 0
    sources: dict[Path, bytes] = field(default_factory=dict)
    modules: Modules = field(default_factory=dict)
    folders: list[Path] = field(default_factory=list)
    """Where to look for a module that is named without a file."""
    recorded: dict[str, list[Path]] = field(default_factory=dict)
    """The locations of top-level modules, as fixed by a study, a stored run or the driver."""
    loading: Modules | None = None
    """The user modules that Python has found so far while loading a module. None at other times."""
    forbidden: list[Path] = field(default_factory=list)
    """Run folders, whose code must not be executed."""
    cache: dict[Any, Any] = field(default_factory=dict)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        top = name.partition(".")[0]
        if self.loading is not None and top not in self.recorded and top not in sys.stdlib_module_names:
            return self._as_python_finds(name, path, self.loading)
        if (place := self.modules.get(name)) is None:
            return None
        if place.suffix:
            loader = _PinnedLoader(name, place) if place.suffix == ".py" else None
            return importlib.util.spec_from_file_location(name, place, loader=loader)
        spec = ModuleSpec(name, None, is_package=True, loader_state=__name__)
        spec.submodule_search_locations = [str(place)]
        return spec

    @staticmethod
    def _as_python_finds(name: str, path: Any, found: Modules) -> ModuleSpec | None:
        """Find a module through sys.path, which the user's code may have changed, and pin only its source."""
        spec = PathFinder.find_spec(name, path)
        place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if not (spec and place) or is_installed(tidy(place)):
            return None
        if not spec.origin:
            spec.loader_state = __name__
        elif place.endswith(".py") and Path(place).is_file():
            spec.loader = _PinnedLoader(name, found.setdefault(name, tidy(place)))
        return spec

    def record(self, top: str, place: Path) -> None:
        self.recorded.setdefault(top, []).append(place)

    def clear(self) -> None:
        vars(self).update(vars(_Pins(self.users)))


pins = _Pins()
_APPENDED: list[str] = []
"""The folders that `search_in` has added to sys.path."""
_FIRST_SEEN: dict[Path, tuple[ModuleSpec | None, bytes]] = {}
"""The source of each module that the user's own program has imported."""


@contextmanager
def pinned() -> Iterator[None]:
    """Inside this block, each of the user's source files is read once. Blocks may be nested."""
    pins.users += 1
    try:
        yield
    finally:
        pins.users -= 1
        if not pins.users:
            pins.clear()


def is_forbidden(path: Path) -> bool:
    """Return whether `path` is in a run folder and is not code that the user has named in this command."""
    return path not in pins.sources and any(path.resolve().is_relative_to(each) for each in pins.forbidden)


def search_in(folder: Path) -> None:
    """Let imports find modules in `folder`: after everything that is installed, and before other projects."""
    pins.folders.append(folder := tidy(folder))
    if (str(folder) in _APPENDED or str(folder) not in sys.path) and not is_forbidden(folder):
        _APPENDED[:] = dict.fromkeys([str(folder), *(entry for entry in _APPENDED if entry in sys.path)])
        for entry in (entry for entry in _APPENDED if entry in sys.path):
            del sys.path[~sys.path[::-1].index(entry)]  # the user may have put it at the front as well
        sys.path.extend(_APPENDED)
    importlib.invalidate_caches()


def read(path: Path) -> bytes:
    if path not in pins.sources:
        if is_forbidden(path):
            raise MissingInputError(f"{path} lies in a run folder, and is executed only with --stored-code")
        pins.sources[path] = b""  # so that this read is not reported as that of an undeclared file
        try:
            pins.sources[path] = path.read_bytes()
        except OSError as error:
            del pins.sources[path]
            raise MissingInputError(f"cannot read {path}: {error.strerror}") from None
    return pins.sources[path]


def _loaded_here(module: ModuleType | None) -> _PinnedLoader | None:
    loader = vars(module).get("__loader__") if isinstance(module, ModuleType) else None
    return loader if isinstance(loader, _PinnedLoader) else None


class Code(Closure):
    """A set of user modules, with the sources that would run."""

    def __init__(self, *, in_memory: bool = False, guess: bool = False) -> None:
        """Set `in_memory` if the caller holds objects from these modules, so that none is reloaded."""
        super().__init__(self._source, pins.recorded, guess=guess)
        self._in_memory = in_memory

    def _source(self, path: Path) -> bytes:
        module = next((sys.modules.get(name) for name, place in self.modules.items() if place == path), None)
        source, loader = read(path), _loaded_here(module)
        if not module or location(module) != path or (loader and not self._in_memory):
            return source
        if not loader and _FIRST_SEEN.setdefault(path, (module.__spec__, source))[0] is not module.__spec__:
            _FIRST_SEEN[path] = module.__spec__, source  # the user has reloaded it
        if (running := loader.source if loader else _FIRST_SEEN[path][1]) != source:
            log.warning("%s has changed since it was imported. Reload it to use the new code.", path)
            pins.sources[path] = running
        return running

    def add_named(self, name: str, file: Path | None) -> Path | None:
        """Add the module that a study or a method names. Returns its file if that is a script."""
        top, folders = name.partition(".")[0], list[Path]()
        if file and not is_module_of(name, file):
            self.add_file(file.stem.replace(".", "_"), file, [])
            return file
        if file:
            pins.record(top, module_in(root_of(name, file), top) or file)
            folders = [root_of(name, file)]
        elif top not in pins.recorded and (top not in sys.modules or _is_ours(sys.modules[top])):
            folders = [*pins.folders, current_folder()]
        self.add(name, folders)
        return None


def is_module_of(name: str, file: Path) -> bool:
    """Whether `file` lies in a package, where importing `name` would find it."""
    parts = file.parent.parts if file.name == "__init__.py" else file.with_suffix("").parts
    steps = tuple(name.split("."))
    return parts[-len(steps) :] == steps and (len(steps) > 1 or file.name == "__init__.py")


def _is_ours(module: ModuleType | None) -> bool:
    """Return whether `module` was imported by this loader, rather than by the user's own program."""
    spec = vars(module).get("__spec__") if isinstance(module, ModuleType) else None
    return bool(_loaded_here(module)) or getattr(spec, "loader_state", None) == __name__


def forget_loaded() -> None:
    """Make the next import of each of the user's modules execute it again."""
    for name in [name for name, module in list(sys.modules.items()) if _is_ours(module)]:
        del sys.modules[name]


def activate(modules: Modules, sources: dict[Path, bytes], *, guess: bool = False) -> None:
    """Make imports return these modules, replacing any loaded modules of the same names.

    With `guess`, a module that the user's own program has imported is not replaced.
    """
    pins.sources.update(sources)
    pins.modules.update(modules)
    if pins not in sys.meta_path:
        sys.meta_path.insert(0, pins)
    for name, place in modules.items():
        module = sys.modules.get(name)
        if module and (not guess or _is_ours(module) or name.partition(".")[0] in pins.recorded):
            loader = _loaded_here(module)
            if location(module) != place or (loader and loader.source != sources[place]):
                forget_loaded()
                for other in [each for each in sys.modules if f"{each}.".startswith(f"{name}.")]:
                    del sys.modules[other]


def load_object(path: str, file: Path | None = None) -> Any:
    """Return the object at `module:name`. The module is `file`, installed, or in the current folder."""
    module_name, _, name = path.rpartition(":")
    if not module_name or not name:
        raise InputError(f"{path!r} should be an import path, module:name")
    try:
        ours = module_name.startswith("deo_dist.")
        module = importlib.import_module(module_name) if ours else load_module(module_name, file)[0]
    except InputError:
        raise
    except Exception as error:
        raise MissingInputError(f"cannot import {module_name!r}: {type(error).__name__}: {error}") from None
    if not hasattr(module, name):
        public = [known for known in vars(module) if not known.startswith("_")]
        raise InputError(f"{module_name} has no {name!r}; {suggest(name, public)}")
    return getattr(module, name)


@pinned()
def load_module(name: str, file: Path | None) -> tuple[ModuleType, Code]:
    """Import a module once per command, and return it together with all user code that it may run."""
    if (key := ("module", name, file := file and tidy(file))) not in pins.cache:
        script = (expected := Code(guess=True)).add_named(name, file)
        place = script or expected.modules.get(top := name.partition(".")[0])
        search_in(script.parent if script else root_of(top, place) if place else Path())
        activate(expected.modules, expected.sources, guess=True)
        outer, imported = pins.loading, Modules()
        pins.loading = imported
        try:
            module = _from_script(script) if script else importlib.import_module(name)
            (code := Code()).add_named(name, file)
            for other in [other for other in imported if other in sys.modules]:
                code.add(other, [])
        finally:
            pins.loading = outer
        activate(code.modules, code.sources)
        pins.cache[key] = module, code
    found: tuple[ModuleType, Code] = pins.cache[key]
    return found


class _FormerNames(MetaPathFinder, Loader):
    """Resolves a script's earlier module names, which contain other hashes. numba's cache imports by them."""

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


def _from_script(file: Path) -> ModuleType:
    """Load a script under a name that hashes its path and content, since two studies may have a model.py."""
    name = f"{file.stem}_{hashlib.sha256(bytes(file) + read(file)).hexdigest()[:12]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        _FORMER_NAMES.add(file.stem, module)
        module.__file__, module.__loader__ = str(file), (loader := _PinnedLoader(name, file))
        try:
            exec(loader.get_code(name), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
