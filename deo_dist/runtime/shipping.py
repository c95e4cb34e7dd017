"""Getting the user's code and files to workers.

Modules that the driver has loaded travel by value, inside the pickle of what uses them. Beside that go the
sources of all the modules, for imports inside functions, and the declared files. A worker on another host
writes these into a copy of the driver's folders, and every path in the pickle is moved into that copy.
"""

import hashlib
import io
import os
import pickle
import platform
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import ray
from filelock import FileLock
from ray import cloudpickle

from deo_dist.errors import DeoError, InputError
from deo_dist.inputs import reads
from deo_dist.inputs.bundle import Bundle, digest, mirrored
from deo_dist.inputs.imports import is_installed, tidy
from deo_dist.inputs.loading import pins, search_in
from deo_dist.runtime import release, tasks
from deo_dist.runtime.cluster import is_private
from deo_dist.runtime.nodes import this_node
from deo_dist.runtime.provenance import this_release


def actor_maker(kind: type, **placing: Any) -> Callable[..., Any]:
    """Return a function that starts an actor of that class. Its methods are called through `call`."""
    cloudpickle.register_pickle_by_value(release)
    remote: Any = ray.remote(**placing)(
        type(kind.__name__, (release.Checked,), {"__module__": release.__name__})
    )
    return partial(remote.remote, this_release(), kind.__module__, kind.__name__)


class Shipment:
    """An object on its way to a worker, with the user's code and files that it needs."""

    def __init__(self, thing: Any, bundles: Sequence[Bundle], *, same_host: bool = False) -> None:
        self._home, self._cwd, self._off_limits = (this_node(), platform.node()), Path.cwd(), reads.off_limits
        self._digests = {file: known for bundle in bundles for file, known in bundle.digests.items()}
        self._folders = [path for bundle in bundles for path in bundle.declared if path.is_dir()]
        roots = [root for bundle in bundles for root in bundle.roots]
        roots += [self._cwd] if any(bundle != Bundle() for bundle in bundles) else []
        self._roots = {form: root for root in roots if root != root.parent for form in (root.resolve(), root)}
        self._prefixes = tuple(map(str, self._roots))
        self._same_host = same_host or is_private() or not self._roots
        self._files = {} if self._same_host else {k: v for each in bundles for k, v in _put(each).items()}
        self._send_modules_by_value()
        try:
            self._bundles, self._thing = self._pickled(list(bundles)), self._pickled(thing)
        except (TypeError, pickle.PicklingError) as reason:
            raise InputError(
                f"the simulator or method cannot be sent to a worker ({reason}); try --workers 0"
            ) from None

    def _send_modules_by_value(self) -> None:
        for name, module in list(sys.modules.items()) if self._roots else []:
            file = str(vars(module).get("__file__") or "") if hasattr(module, "__dict__") else ""
            source = file.startswith(self._prefixes) and file.endswith(".py") and not is_installed(Path(file))
            if source and name == module.__name__ != "__main__":
                cloudpickle.register_pickle_by_value(module)

    def _pickled(self, thing: Any) -> bytes:
        def path_in_project(value: Any) -> Any:
            if (type(value) is str or isinstance(value, Path)) and str(value).startswith(self._prefixes):
                with suppress(OSError, ValueError):
                    # A path that does not exist here is not an input. It may be meant for a shared log.
                    if self._in_copy(Path(), value) != value and (
                        tidy(value) in self._digests or Path(value).exists()
                    ):
                        return value
            return None

        pickler = type("Pickler", (cloudpickle.Pickler,), {"persistent_id": staticmethod(path_in_project)})
        (pickler if self._roots else cloudpickle.Pickler)(content := io.BytesIO()).dump(thing)
        return content.getvalue()

    def _in_copy(self, copy: Path, value: Any) -> Any:
        """Return the path or text `value`, moved into `copy` if it is a path in the project."""
        path = Path(value)
        form = max(
            (form for form in self._roots if path.is_relative_to(form)),
            key=lambda form: len(form.parts),
            default=None,
        )
        if form is None or is_installed(path) or (copy.is_absolute() and path.is_relative_to(copy)):
            return value
        moved = mirrored(copy, self._roots[form]) / path.relative_to(form)
        return moved if isinstance(value, Path) else str(moved) + os.sep * value.endswith(os.sep)

    def open(self) -> Any:
        """On a worker: set up the code and the files, and return the object."""
        tasks.on_worker, pins.users = True, 1
        pins.clear()
        at_home = self._same_host or (self._home == (this_node(), platform.node()) and self._cwd.is_dir())
        move = (lambda value: value) if at_home else partial(self._in_copy, copy := self._write_copy())
        reads.off_limits = self._off_limits if at_home else list(self._roots)
        if self._roots:
            sys.path[:] = map(move, sys.path)
            with suppress(OSError):
                os.chdir(self._cwd if at_home else mirrored(copy, self._cwd))

        def unpickled(content: bytes) -> Any:
            return type("Unpickler", (pickle.Unpickler,), {"persistent_load": staticmethod(move)})(
                io.BytesIO(content)
            ).load()

        for bundle in unpickled(self._bundles):
            if package := bundle.different_package():
                raise DeoError(f"{package} is missing or differs from the driver's")
            bundle.activate()
            for root in bundle.roots:
                search_in(root)
        return unpickled(self._thing)

    def _write_copy(self) -> Path:
        """The actors of a node share one copy, which Ray keeps with the files of its session."""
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


def _put(bundle: Bundle) -> dict[Path, tuple[Any, int]]:
    """Put the bundle's files into Ray's object store, once in each command. Returns references and modes."""
    files: dict[Path, tuple[Any, int]] = {}
    for file, known in bundle.digests.items():
        if (key := ("put", file, known)) not in pins.cache:
            content, mode = bundle.content(file)
            pins.cache[key] = ray.put(content), mode
        files[file] = pins.cache[key] if pins.users else pins.cache.pop(key)
    return files
