"""A run's folder: everything needed to read, check, continue or upload the run."""

import hashlib
import io
import platform
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from filelock import FileLock, Timeout

from deo_dist.errors import DeoError, InputError
from deo_dist.runs.storage import JsonLines, read_json, write_file, write_json, writing
from deo_dist.study.files import AnyPath, anchored, leaves, load_study, read_toml, transformed
from deo_dist.study.schema import Study
from deo_dist.study.simulator import by_import_path

FORMAT = 1
RUNS = Path("runs")


@cache
def versions() -> dict[str, str]:
    packages = ("deo-dist", "numpy", "numba", "scipy", "highspy", "ray", "mlflow", "polars")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def slug(name: str) -> str:
    """`name`, reduced to what is safe in a file name."""
    return re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "run"


class RunFolder:
    def __init__(self, path: AnyPath) -> None:
        self.path = Path(path)
        if not (self.path / "run.json").is_file():
            raise InputError(f"{self.path} is not a run folder: it has no run.json")
        self.info = read_json(self.path / "run.json")
        if self.info.get("format") != FORMAT:
            raise InputError(
                f"{self.path} has format {self.info.get('format')!r}, and this release reads {FORMAT}; "
                "upgrade deo-dist"
            )
        self.journal = JsonLines(self.path / "journal.jsonl")
        self.progress = JsonLines(self.path / "progress.jsonl")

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
            fingerprints = {file: digest(path / file) for file in sorted(files)}
            write_file(path / name, tomli_w.dumps(stored))
            facts = {
                "format": FORMAT,
                "id": identity,
                "command": command,
                "name": table["name"],
                "started": time.time(),
                "versions": versions(),
                "sha256": fingerprints | {name: digest(path / name)},
                "source": source and {"path": str(source.absolute()), "sha256": digest(source)},
            }
            write_json(path / "run.json", facts | info)
        return cls(path)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Be the only process that runs in this folder."""
        with _exclusive(self.path):
            try:
                yield
            finally:
                self.journal.close()
                self.progress.close()

    def child(self, number: int) -> Path:
        """The folder of one of a benchmark's runs."""
        return self.path / "runs" / f"{number:04}"

    def require(self, *commands: str) -> None:
        if self.info["command"] not in commands:
            raise InputError(
                f"{self.path} holds a `deo {self.info['command']}`, not a {' or '.join(commands)}"
            )

    def check_inputs(self) -> None:
        """Refuse to go on if the stored study, or a file that it reads, is not what the run began with."""
        for file, expected in self.info["sha256"].items():
            if digest(self.path / file) != expected:
                raise InputError(f"{self.path / file} has changed since the run began")

    def check_source(self) -> None:
        """Likewise for the file that the user wrote, if it is still there."""
        source = self.info["source"]
        if source and Path(source["path"]).is_file() and digest(Path(source["path"])) != source["sha256"]:
            raise InputError(
                f"{source['path']} has changed since the run began; restore it, or start a new run"
            )

    def table(self) -> dict[str, Any]:
        return read_toml(self.path / ("experiment.toml" if self.info["command"] == "bench" else "study.toml"))

    def study(self) -> Study:
        self.check_inputs()
        return load_study(self.path / "study.toml")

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
                raise DeoError(f"{path} is in use by another run") from None
        yield
    finally:
        lock.release()


def _storable(table: dict[str, Any], folder: Path) -> Any:
    """`table` with arrays saved as files, and functions named."""

    def save(value: Any) -> Any:
        if isinstance(value, dict) and "function" in value:
            return by_import_path(value)
        if not isinstance(value, np.ndarray):
            return value
        content = io.BytesIO()
        np.save(content, value)
        name = f"times-{hashlib.sha256(content.getvalue()).hexdigest()[:16]}.npy"
        write_file(folder / name, content.getvalue())
        return {"file": name}

    return transformed(table, save)
