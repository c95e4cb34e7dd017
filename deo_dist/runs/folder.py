"""A run's folder: everything needed to read, check, continue or upload the run."""

import platform
import re
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from filelock import FileLock, Timeout

from deo_dist.errors import DeoError, InputError, InUseError, MissingInputError
from deo_dist.inputs.user_code import imported_from, own_modules, search_in
from deo_dist.runs.inputs import array_file, digest, find
from deo_dist.runs.storage import JsonLines, read_json, write_file, write_json, writing
from deo_dist.runtime.budget import Amount
from deo_dist.study.files import AnyPath, anchored, leaves, read_toml, transformed
from deo_dist.study.simulator import by_import_path

FORMAT = 2
"""Raise it whenever an older release would misread a folder. `legacy/` upgrades the older ones."""
RUNS = Path("runs")
_NOT_INHERITED = ("raised_limits", "case", "factors", "random", "largest", "optimum")


@cache
def versions() -> dict[str, str]:
    packages = ("deo-dist", "numpy", "numba", "scipy", "highspy", "ray", "mlflow", "polars")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def slug(name: str) -> str:
    """`name`, reduced to what is safe in a file name."""
    name = name.encode(sys.getfilesystemencoding(), "ignore").decode(sys.getfilesystemencoding())
    return re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "run"


class RunFolder:
    def __init__(self, path: AnyPath, shown: str | None = None) -> None:
        """`shown` is the path that results name, if `path` is only a worker's copy of that folder."""
        self.path, self.shown, self._held = Path(path), shown or str(Path(path)), False
        if not (self.path / "run.json").is_file():
            raise InputError(f"{self.path} is not a run folder: it has no run.json")
        self.info = read_json(self.path / "run.json")
        if self.info.get("format") not in range(1, FORMAT + 1):
            raise InputError(
                f"{self.path} has format {self.info.get('format')!r}, and this release reads 1 to {FORMAT}; "
                "upgrade deo-dist"
            )
        self.journal = JsonLines(self.path / "journal.jsonl")
        self.progress = JsonLines(self.path / "progress.jsonl")
        self.is_new = False
        """Whether this command made it."""

    @classmethod
    def create(
        cls, out: AnyPath | None, command: str, table: dict[str, Any], source: Path | None = None, **info: Any
    ) -> "RunFolder":
        """A new folder for `table`, a study or experiment, which was read from `source`."""
        identity = secrets.token_hex(16)
        stamp = f"{slug(table['name'])}-{time.strftime('%Y%m%d-%H%M%S')}-{identity[:10]}"
        path = RUNS / stamp if out is None else Path(out)
        if path.exists() and not path.is_dir():
            raise InputError(f"--out: {path} is a file, not a folder")
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
        with _exclusive(path):
            name = "experiment.toml" if command == "bench" else "study.toml"
            if (path / "run.json").exists():
                raise InputError(
                    f"{path} already holds a run; continue it with `deo resume`, or choose another --out"
                )
            for taken in (name, "result.json", "certificate.json", "journal.jsonl", "progress.jsonl"):
                if (path / taken).exists():
                    raise InputError(
                        f"{path} already has a {taken}, which would be lost; choose another --out"
                    )
            stored = _storable(anchored(table, Path()), path)
            files = {value for key, value in leaves(stored) if key.endswith(".file")}
            scripts = sorted(file for file in files if file.endswith(".py"))
            code = {
                str(file): depth for named in _named_code(stored, info) for file, depth in own_modules(named)
            }
            fingerprints = {file: digest(path / file) for file in sorted(files | code.keys())}
            write_file(path / name, tomli_w.dumps(stored))
            facts = {
                "format": FORMAT,
                "id": identity,
                "command": command,
                "name": table["name"],
                "started": time.time(),
                "versions": versions(),
                "sha256": fingerprints | {name: digest(path / name)},
                "modules": {file: _imported(Path(file)) for file in scripts},
                "code": code,
                "source": source and {"path": str(source.absolute()), "sha256": digest(source)},
            }
            write_json(path / "run.json", facts | info)
        folder = cls(path)
        folder.is_new = True
        return folder

    @contextmanager
    def held(self) -> Iterator[None]:
        """Be the only process that runs in this folder."""
        was_held = self._held
        with nullcontext() if was_held else _exclusive(self.path):
            self._held = True
            try:
                yield
            finally:
                self._held = was_held
                self.journal.close()
                self.progress.close()

    def raise_limits(self, total: Amount) -> None:
        """Record new limits on all the work in this folder, past and future."""
        self.info["raised_limits"] = list(total)
        write_json(self.path / "run.json", self.info)

    @property
    def in_use(self) -> bool:
        """Whether a run is going on in it."""
        try:
            with _exclusive(self.path):
                return False
        except DeoError as error:  # it may also be read-only
            return isinstance(error, InUseError)

    def child(self, number: int) -> Path:
        """The folder of one of the solves inside a benchmark or frontier."""
        return self.path / "runs" / f"{number:04}"

    def open_child(self, number: int, table: dict[str, Any], **info: Any) -> "RunFolder":
        """That folder, which is made for a solve of the study `table` if it is not there yet."""
        if ((path := self.child(number)) / "run.json").exists():
            return RunFolder(path)
        shutil.rmtree(path, ignore_errors=True)  # the driver was killed while making it
        return RunFolder.create(path, "solve", table, parent="../..", **info)

    def open_nested(
        self, number: int, title: str, settings: dict[str, Any], goals: dict[str, Any] | None = None
    ) -> "RunFolder":
        """Open or make the folder of a solve of this run's own study, with `goals` in place of its targets.

        It inherits the record of the inputs, so this also works on a worker, which does not have them.
        """
        path = self.child(number)
        if not (path / "run.json").exists():
            shutil.rmtree(path, ignore_errors=True)  # the driver was killed while making it
            with writing(path):
                path.mkdir(parents=True)
                for array in self.path.glob("times-*.npy"):
                    shutil.copyfile(array, path / array.name)
            write_file(path / "study.toml", tomli_w.dumps(self.table() | (goals or {})))
            inherited = {key: value for key, value in self.info.items() if key not in _NOT_INHERITED}
            own = {"id": secrets.token_hex(16), "command": "solve", "started": time.time(), "source": None}
            own |= {"sha256": self.info["sha256"] | {"study.toml": digest(path / "study.toml")}}
            write_json(
                path / "run.json", inherited | own | {"parent": "../..", "title": title, "settings": settings}
            )
        return RunFolder(path, str(Path(self.shown, path.relative_to(self.path))))

    def children(self) -> list["RunFolder"]:
        paths = [path.parent for path in self.path.glob("runs/*/run.json") if path.parent.name.isdecimal()]
        return [RunFolder(path) for path in sorted(paths, key=lambda path: int(path.name))]

    def require(self, *commands: str) -> None:
        if self.info["command"] not in commands:
            raise InputError(
                f"{self.path} holds a `deo {self.info['command']}`, not a {' or '.join(commands)}"
            )

    def inputs(self) -> dict[str, Path]:
        """Where each file that the run reads is now. Refuses one that is not what the run began with."""
        found = {}
        for file, fingerprint in self.info["sha256"].items():
            if (place := find(file, fingerprint, self.path)) is None:
                raise MissingInputError(
                    f"cannot find {file}, which the run reads; put it in {self.path}, or in a folder above "
                    "that"
                )
            found[file] = place.absolute()
        for file, modules in self.info.get("modules", {}).items():
            for module, fingerprint in modules.items():
                # An import finds a module only beside the file that is used.
                if digest(place := found[file].parent / module) != fingerprint:
                    raise InputError(
                        f"{place} has changed since the run began; restore it, or start a new run"
                    )
        for file in self.info.get("code", []):
            search_in(found[file].parents[self.info["code"][file]])
        return found

    def source(self) -> Path | None:
        """The file that the user wrote, if it is still to be found. Refuses it if it has changed."""
        if not (source := self.info["source"]):
            return None
        try:
            return find(source["path"], source["sha256"], self.path)
        except InputError:
            if Path(source["path"]).is_file():
                raise
            return None  # some other file of that name

    @property
    def _table_file(self) -> Path:
        return self.path / ("experiment.toml" if self.info["command"] == "bench" else "study.toml")

    def table(self) -> dict[str, Any]:
        """As it is stored."""
        return read_toml(self._table_file)

    def located_table(self) -> dict[str, Any]:
        """With every file where it is now."""
        inputs = self.inputs()

        def locate(value: Any) -> Any:
            if isinstance(value, dict) and isinstance(value.get("file"), str) and value["file"] in inputs:
                return value | {"file": str(inputs[value["file"]])}
            return value

        located: dict[str, Any] = transformed(self.table(), locate)
        return located

    def discard(self) -> None:
        """Take back a folder in which nothing was found, so that its name can be used again."""
        if any(path.stat().st_size for path in self.path.glob("**/journal.jsonl")) or self.result():
            return
        made = ["run.json", self._table_file.name, "journal.jsonl", "progress.jsonl", ".lock"]
        with suppress(OSError):
            for child in self.path.glob("runs/*/run.json"):
                RunFolder(child.parent).discard()
            for file in made + [file for file in self.info["sha256"] if file.startswith("times-")]:
                (self.path / file).unlink(missing_ok=True)
        for folder in (self.path / "runs", self.path):
            with suppress(OSError):  # it holds something of the user's
                folder.rmdir()

    def result(self) -> dict[str, Any] | None:
        path = self.path / "result.json"
        return read_json(path) if path.exists() else None


@contextmanager
def _exclusive(path: Path) -> Iterator[None]:
    lock = FileLock(path / ".lock", blocking=False)
    try:
        with writing(path):
            try:
                lock.acquire()
            except Timeout:
                raise InUseError(f"{path} is in use by another run") from None
        yield
    finally:
        lock.release()


def _imported(script: Path) -> dict[str, str]:
    """The fingerprints of the modules beside a user's `script` that it imports."""
    return {
        str(file.relative_to(script.parent)): digest(file) for file in imported_from(script, script.parent)
    }


def _named_code(table: dict[str, Any], info: dict[str, Any]) -> set[str]:
    """The modules that are given by import path alone: users' methods, and simulators in packages."""
    paths = [
        info.get("settings", {}).get("method", ""),
        *(each.get("name", "") for each in table.get("method", [])),
    ]
    modules = {path.partition(":")[0] for path in paths if ":" in path}
    studies = [table, *(each.get("study", {}) for each in [table, *table.get("problem", [])])]
    for simulator in filter(None, (study.get("simulator") for study in studies)):
        scripted = str(simulator.get("function")).partition(":")[0] if "file" in simulator else None
        named = (simulator.get(key, "") for key in ("function", "gradient"))
        modules |= {path.partition(":")[0] for path in named if ":" in path} - {scripted}
    return modules


def _storable(table: dict[str, Any], folder: Path) -> Any:
    """`table` with arrays saved as files, and functions named."""

    def save(value: Any) -> Any:
        if isinstance(value, dict) and "function" in value:
            return by_import_path(value)
        if not isinstance(value, np.ndarray):
            return value
        content, fingerprint = array_file(value)
        name = f"times-{fingerprint[:16]}.npy"
        write_file(folder / name, content)
        return {"file": name}

    return transformed(table, save)
