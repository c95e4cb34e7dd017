"""Getting the user's code and files to workers.

Modules that the driver has loaded travel by value, inside the pickle of the object that uses them. The
shipment also carries the declared files, and the sources of all the modules for imports inside functions. A
worker writes these into a copy of the driver's folders, and the paths in the pickle are rewritten to point
into that copy.

A simulator without `files` may read undeclared files, as in earlier releases. On the driver's own machine it
therefore stays in the project's folders, and stops if a declared file changes there.
"""

import hashlib
import io
import os
import pickle
import platform
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

import ray
from filelock import FileLock
from ray import cloudpickle

from deo_dist.errors import DeoError, InputError
from deo_dist.inputs import reads
from deo_dist.inputs.bundle import Bundle, digest, mirrored
from deo_dist.inputs.imports import current_folder, is_installed
from deo_dist.inputs.loading import pins, search_in
from deo_dist.runtime import release, tasks
from deo_dist.runtime.provenance import this_release

_moved_here: set[str] = set()
"""On a worker, the paths in the shipment it received. They are rewritten again if it forwards the model."""


def actor_maker(kind: type) -> Callable[..., Any]:
    """Return a function that starts an actor of that class. Its methods are called through `call`."""
    cloudpickle.register_pickle_by_value(release)
    checked = type(kind.__name__, (release.Checked,), {"__module__": release.__name__})
    remote: Any = ray.remote(num_cpus=1)(checked)
    return partial(remote.remote, this_release(), kind.__module__, kind.__name__)


def _machine(folder: Path) -> tuple[str, int, int] | None:
    """Return a value that is equal in two processes only if they see the very same folder."""
    with suppress(OSError):
        return platform.node(), folder.stat().st_dev, folder.stat().st_ino
    return None


class Shipment:
    """An object on its way to a worker, with the user's code and files that it needs."""

    def __init__(self, thing: Any, bundles: Sequence[Bundle]) -> None:
        self._cwd, self._machine, self._off_limits = (
            current_folder(),
            _machine(current_folder()),
            reads.off_limits,
        )
        roots = [root for bundle in bundles for root in bundle.roots]
        roots += [self._cwd] if any(bundle != Bundle() for bundle in bundles) else []
        self._roots = {form: root for root in roots for form in (root.resolve(), root)}
        self._unpacked = list(bundles)
        self._digests = {file: known for bundle in bundles for file, known in bundle.digests.items()}
        self._declared = [path for bundle in bundles for path in bundle.declared]
        self._folders = [path for path in self._declared if path.is_dir()]
        self._isolated = any(bundle.isolated for bundle in bundles)
        sources = b"".join(source for bundle in bundles for source in bundle.sources.values())
        movable = self._send_modules_by_value(sources) | _moved_here
        movable |= {str(path) for bundle in bundles for path in (*bundle.digests, *bundle.modules.values())}
        try:
            self._bundles, self._thing = self._pickled(list(bundles), movable), self._pickled(thing, movable)
        except (TypeError, pickle.PicklingError) as reason:
            raise InputError(
                f"the simulator or method cannot be sent to a worker ({reason}); try --workers 0"
            ) from None

    def packed(self) -> Self:
        """Put the files into Ray's object store. This must come before the shipment is sent."""
        self._files = {file: stored for bundle in self._unpacked for file, stored in _put(bundle).items()}
        self._unpacked = []
        return self

    def _send_modules_by_value(self, source: bytes) -> set[str]:
        """Register the user's modules to be pickled by value, and return the paths that they computed.

        A module's own folder is one such path. A path that is written out in `source` is left alone, since it
        may be that of a shared log.
        """
        prefixes, paths = tuple(map(str, self._roots)), set[str]()
        for name, module in list(sys.modules.items()) if prefixes else []:
            file = str(vars(module).get("__file__") or "") if hasattr(module, "__dict__") else ""
            if file.startswith(prefixes) and file.endswith(".py") and not is_installed(Path(file)):
                if name == module.__name__ != "__main__":
                    cloudpickle.register_pickle_by_value(module)
                paths.update(_texts_in(vars(module), 3))
        return {path for path in paths if path.startswith(prefixes) and os.fsencode(path) not in source}

    def _pickled(self, thing: Any, movable: set[str]) -> bytes:
        prefixes = tuple(map(str, self._declared))

        def path_to_move(value: Any) -> Any:
            if type(value) is not str and not isinstance(value, Path):
                return None
            text = str(value)
            is_declared = text.startswith(prefixes) and any(map(Path(text).is_relative_to, self._declared))
            return value if text in movable or is_declared else None

        moving = type("Pickler", (cloudpickle.Pickler,), {"persistent_id": staticmethod(path_to_move)})
        (moving if self._roots else cloudpickle.Pickler)(content := io.BytesIO()).dump(thing)
        return content.getvalue()

    def open(self) -> Any:
        """Set up the code and the files on a worker, and return the shipped object."""
        tasks.on_worker, pins.users = True, 1
        pins.clear()
        _moved_here.clear()
        at_home = self._machine == _machine(self._cwd)
        whole = bool(self._roots) and (self._isolated or not at_home)
        copy = self._write_copy() if whole else Path()

        def move(value: Any) -> Any:
            path = Path(value)
            forms = [form for form in self._roots if path.is_relative_to(form)]
            if not (whole and forms) or is_installed(path) or path.is_relative_to(copy):
                return value
            moved = mirrored(copy, self._roots[forms[0]]) / path.relative_to(forms[0])
            return moved if isinstance(value, Path) else str(moved) + os.sep * value.endswith(os.sep)

        def arrive(value: Any) -> Any:
            _moved_here.add(str(moved := move(value)))
            return moved

        def unpickled(content: bytes) -> Any:
            moving = type("Unpickler", (pickle.Unpickler,), {"persistent_load": staticmethod(arrive)})
            return moving(io.BytesIO(content)).load()

        reads.off_limits = self._off_limits + ([] if at_home else list(self._roots))
        if self._roots:
            os.chdir(mirrored(copy, self._cwd) if whole else self._cwd)
            sys.path[:] = map(move, sys.path)
        for bundle in unpickled(self._bundles):
            if package := bundle.different_package():
                raise DeoError(f"{package} is missing or differs from the driver's")
            bundle.activate()
            for root in bundle.roots:
                search_in(root)
            for name, place in bundle.modules.items():
                pins.record(name, place)
        return unpickled(self._thing)

    def _write_copy(self) -> Path:
        """Write the files, and return their folder.

        The actors of a node share one copy, which Ray keeps with the files of its session.
        """
        name = hashlib.sha256(repr(sorted(self._digests.items())).encode()).hexdigest()[:16]
        node: Any = ray._private.worker._global_node
        copy = Path(node.get_session_dir_path(), "deo", name)
        for folder in (self._cwd, *self._folders):
            mirrored(copy, folder).mkdir(parents=True, exist_ok=True)
        with FileLock(copy.with_suffix(".lock")):
            for file, (content, mode) in self._files.items():
                if not (path := mirrored(copy, file)).is_file() or digest(path) != self._digests[file]:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(ray.get(content))
                    path.chmod(mode)
        return copy


def _texts_in(value: Any, depth: int) -> Iterator[str]:
    """Yield the paths and strings in a module's variables, including those in small lists and dicts."""
    if isinstance(value, str | Path):
        yield str(value)
    elif depth and isinstance(value, dict | list | tuple) and len(value) < 1000:
        for item in list(value.values() if isinstance(value, dict) else value):
            yield from _texts_in(item, depth - 1)


def _put(bundle: Bundle) -> dict[Path, tuple[Any, int]]:
    """Put the bundle's files into Ray's object store, once per command. Return references and modes."""
    cache, ray_id = pins.cache if pins.users else {}, ray.get_runtime_context().get_worker_id()
    for file, known in bundle.digests.items():
        if (ray_id, file, known) not in cache:
            content, mode = bundle.content(file)
            cache[ray_id, file, known] = ray.put(content), mode
    return {file: cache[ray_id, file, known] for file, known in bundle.digests.items()}
