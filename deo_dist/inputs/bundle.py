"""The code and files of a simulator or a method, identified by their contents."""

import hashlib
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError, MissingInputError
from deo_dist.inputs.imports import Modules, importable, is_installed, location, package_folder, root_of, tidy
from deo_dist.inputs.loading import SCRIPT_CLASSES, Code, activate, forget_loaded, load_module, pinned, pins
from deo_dist.inputs.objects import ObjectDigest
from deo_dist.inputs.reads import Reads, at_import, watching_reads, written

UNNAMED = "<unnamed>"
"""The placeholder for the module of a function that cannot be imported."""
CHANGED = "has changed since the run began; restore it, or start a new run"
_INSTALLED = "the installed package "
_DATA_SEEN: dict[Path, str] = {}


def digest(path: Path) -> str:
    """Return the SHA-256 of a file. Within a command, the file is read again only if it was touched."""
    try:
        with path.open("rb") as file:
            now = os.fstat(file.fileno())
            key = now.st_dev, now.st_ino, now.st_size, now.st_mtime_ns, now.st_ctime_ns, tidy(path)
            cache: dict[Any, str] = pins.cache if pins.users else {}
            if key not in cache:
                cache[key] = hashlib.file_digest(file, "sha256").hexdigest()
            return cache[key]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def mirrored(copy: Path, path: Path) -> Path:
    """Return the location of an absolute `path` inside `copy`, a folder that mirrors the file system."""
    return copy.joinpath(path.drive.strip(":\\"), *(part for part in path.parts[1:] if part != ".."))


@dataclass(frozen=True)
class Bundle:
    modules: Modules = field(default_factory=dict)
    sources: dict[Path, bytes] = field(default_factory=dict)
    """The contents of the modules' source files, and of any script."""
    data: dict[Path, str] = field(default_factory=dict)
    """The digest of each data file."""
    declared: tuple[Path, ...] = ()
    """The data files and folders, as the study names them."""
    objects: dict[str, str] = field(default_factory=dict)
    """The digests of code that is not copied: a script's functions and classes, and installed packages."""
    isolated: bool = False
    """Whether the study lists all files that the simulator reads, so that it needs no others."""

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the cached properties, because a worker changes the paths."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def digests(self) -> dict[Path, str]:
        return self.data | {file: hashlib.sha256(source).hexdigest() for file, source in self.sources.items()}

    @cached_property
    def depths(self) -> dict[Path, int]:
        """The depth of each source file below its import root."""
        roots = {place: root_of(name, place) for name, place in self.modules.items()}
        return {file: len(file.relative_to(roots.get(file, file.parent)).parts) - 1 for file in self.sources}

    @cached_property
    def roots(self) -> list[Path]:
        """The folders of the user's project."""
        folders = [file.parents[depth] for file, depth in self.depths.items()]
        return list(dict.fromkeys(folders + [path.parent for path in self.declared]))

    def contents(self) -> dict[str, str]:
        """Return a digest for each part, under a name that does not depend on where the project lies."""
        digests = self.digests
        named = {
            file.relative_to(file.parents[depth]).as_posix(): digests[file]
            for file, depth in self.depths.items()
        }
        return dict(sorted((named | self.objects).items()))

    def content(self, file: Path) -> tuple[bytes, int]:
        """Return the bytes and the permissions of one of the bundle's files."""
        if file in self.sources:
            return self.sources[file], 0o644
        if digest(file) != self.data[file]:
            raise InputError(f"{file} {CHANGED}")
        return file.read_bytes(), file.stat().st_mode & 0o777 | 0o600

    def require_unchanged(self) -> None:
        """Raise an InputError if a data file has changed since bundling, unless the simulator writes it."""
        for file, known in self.data.items():
            if file not in written and not (file.is_file() and digest(file) == known):
                raise InputError(f"{file} {CHANGED}")

    def listing(self) -> set[str]:
        """Return the path of each data file, starting from its declared file or folder."""
        inside = ((path, file) for path in self.declared for file in self.data if file.is_relative_to(path))
        return {file.relative_to(path.parent).as_posix() for path, file in inside}

    def activate(self) -> None:
        activate(self.modules, self.sources)

    def different_package(self) -> str | None:
        """Return a required package that is missing on this machine or has another version, if any."""
        packages = {name: known for name, known in self.objects.items() if name.startswith(_INSTALLED)}
        return next(
            (k for k, known in packages.items() if _installed(k.removeprefix(_INSTALLED)) != {k: known}), None
        )


def files_in(path: Path) -> Iterator[Path]:
    """Yield a declared file, or the files in a declared folder.

    Hidden files, bytecode, virtual environments and the output of runs are left out of a folder.
    """
    if not path.is_dir():
        if not path.exists():
            raise MissingInputError(f"cannot read {path}: No such file or directory")
        yield path
        return
    for folder, inner, names in os.walk(path, followlinks=True):
        real, above = (
            Path(folder).resolve(),
            Path(folder).parents[: len(Path(folder).parts) - len(path.parts)],
        )
        is_loop = real in map(Path.resolve, above)
        if is_loop or (above and (real == Path("runs").resolve() or {"run.json", "pyvenv.cfg"} & set(names))):
            inner.clear()
            continue
        inner[:] = sorted(name for name in inner if name[0] != "." and name != "__pycache__")
        yield from (
            file for name in sorted(names) if name[0] != "." and (file := Path(folder, name)).is_file()
        )


def data_bundle(paths: Iterable[str]) -> Bundle:
    declared = tuple(dict.fromkeys(map(tidy, paths)))
    return Bundle(
        data={file: digest(file) for path in declared for file in files_in(path)}, declared=declared
    )


@pinned()
def bundle_of(
    functions: Sequence[tuple[Any, str | None]], data: Sequence[str] = (), *, isolated: bool = False
) -> Bundle:
    """Return the bundle for some functions or classes. The result is cached for the current command.

    Each entry of `functions` is an object or an import path, paired with its module's file if that is known.
    """
    key = (
        "bundle",
        isolated,
        *((each if isinstance(each, str) else id(each), file) for each, file in functions),
        *data,
    )
    if key not in pins.cache:
        pins.cache[key] = (
            _find(functions, replace(data_bundle(data), isolated=isolated)),
            functions,
        )  # keeping the functions alive keeps their ids unique
    bundle: Bundle = pins.cache[key][0]
    return bundle


def method_bundle(name: str) -> Bundle:
    if name in SCRIPT_CLASSES:
        return bundle_of([(SCRIPT_CLASSES[name], None)])
    return bundle_of([(name, None)]) if ":" in name else Bundle()


def import_path(function: Any) -> str:
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    name = getattr(function, "__qualname__", type(function).__name__)
    if module is None or module.__name__ == "__main__" or getattr(module, name, None) is not function:
        return f"{UNNAMED}:{name}"
    return f"{module.__name__}:{name}"


def _find(functions: Sequence[tuple[Any, str | None]], data: Bundle) -> Bundle:
    if any(_DATA_SEEN.get(file, known) != known for file, known in data.data.items()):
        forget_loaded()  # a module may have read the file when it was imported
    _DATA_SEEN.update(data.data)
    code, objects = Code(in_memory=not all(isinstance(each, str) for each, _ in functions)), dict[str, str]()
    read: Reads = {}
    for function, file in functions:
        module, _, name = (function if isinstance(function, str) else import_path(function)).rpartition(":")
        if module == UNNAMED and not isinstance(function, str):
            found = ObjectDigest(function)
            objects[f"the script's {name}"] = found.digest
            for used in sorted(found.modules):
                code.add_named(used, None)
        elif module not in ("", UNNAMED) and not module.startswith("deo_dist."):
            place = tidy(file) if file else None
            if isinstance(function, str):
                try:
                    with watching_reads([place.parent] if place else [], data.data, found=read):
                        loaded = load_module(module, place)[1]
                except Exception:  # the error is reported where the code is used
                    (loaded := Code(guess=True)).add_named(module, place)
                at_import.update(dict.fromkeys(loaded.sources, read) if read else {})
                code.modules.update(loaded.modules)
                code.sources.update(loaded.sources)
            else:
                code.add(module, [])
                if (own := location(sys.modules[module])) and not is_installed(
                    own
                ):  # however it was imported
                    code.add_file(own.stem.replace(".", "_"), own, [])
            objects |= {} if code.sources.get(place or Path()) else _installed(module.partition(".")[0])
    return replace(data, modules=code.modules, sources=code.sources, objects=objects)


def _installed(top: str) -> dict[str, str]:
    """Return the digest of an installed package's sources. Such packages are compared, but never sent."""
    if top in sys.stdlib_module_names or not ((place := importable(top)) and is_installed(place)):
        return {}
    files = sorted(folder.rglob("*.py")) if (folder := package_folder(place)) else [place]
    return {_INSTALLED + top: hashlib.sha256("".join(map(digest, files)).encode()).hexdigest()}
