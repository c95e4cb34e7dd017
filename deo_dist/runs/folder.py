"""A run's folder: everything needed to read, check, continue or upload the run."""

import re
import secrets
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from filelock import FileLock, Timeout

from deo_dist.errors import DeoError, InputError, InUseError
from deo_dist.inputs.bundle import CHANGED, digest, mirrored
from deo_dist.inputs.loading import pinned, pins
from deo_dist.inputs.tables import named_files, transformed
from deo_dist.runs.identity import Inputs, array_file, hashed
from deo_dist.runs.storage import JsonLines, read_json, write_file, write_json, writing
from deo_dist.runs.stored_code import CODE, Locator, find, record
from deo_dist.runtime.budget import Amount
from deo_dist.runtime.provenance import git_commit, packages, this_release, user, versions
from deo_dist.study.files import AnyPath, anchored, read_toml
from deo_dist.study.simulator import by_import_path

FORMAT = 3
"""The folder format. Increase it if an older release would misread a folder. `legacy/` upgrades old ones."""
RUNS = Path("runs")
_SCRATCH = "the folder for stored code"
_NOT_INHERITED = (
    *("stored", "raised_limits", "case", "factors", "random", "largest", "optimum"),
    *("parts", "own_sample", "method_code", "reused_from", "origin", "borrowed", "undeclared"),
)


def slug(name: str) -> str:
    """Return `name`, reduced to the characters that are safe in a file name."""
    name = name.encode(sys.getfilesystemencoding(), "ignore").decode(sys.getfilesystemencoding())
    return re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "run"


class RunFolder:
    def __init__(self, path: AnyPath, shown: str | None = None) -> None:
        """Open the folder at `path`. If that is a worker's copy, `shown` is the path that results name."""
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
        """Whether the current command created the folder."""

    @classmethod
    def create(
        cls,
        out: AnyPath | None,
        command: str,
        table: dict[str, Any],
        source: Path | None = None,
        inputs: Inputs | None = None,
        **info: Any,
    ) -> "RunFolder":
        """Create a folder for `table`, a study or experiment that was read from `source`.

        For a study, `inputs` is computed if it is not given.
        """
        inputs, key = inputs or Inputs.of(table, info["settings"]), secrets.token_hex(16)
        stamp = f"{slug(table['name'])}-{time.strftime('%Y%m%d-%H%M%S')}-{key[:10]}"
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
            has_code = any(bundle.digests for bundle in (*inputs.simulators, *inputs.methods))
            for taken in (
                name,
                "result.json",
                "certificate.json",
                "journal.jsonl",
                "progress.jsonl",
                "packages.txt",
                *[CODE] * has_code,
            ):
                if (path / taken).exists():
                    raise InputError(
                        f"{path} already has a {taken}, which would be overwritten; choose another --out"
                    )
            stored = _storable(anchored(table, Path()), path)
            write_file(path / name, tomli_w.dumps(stored))
            write_file(path / "packages.txt", "".join(f"{k}=={v}\n" for k, v in packages().items()))
            recorded = record(inputs, path, with_data="parent" not in info)
            arrays = {file for file in named_files(stored) if file.startswith("times-")}
            recorded["sha256"] |= {file: digest(path / file) for file in (*sorted(arrays), name)}
            roots = [root for bundle in inputs.bundles for root in bundle.roots]
            facts = {
                "format": FORMAT,
                "id": key,
                "command": command,
                "name": table["name"],
                "started": time.time(),
                "identity": inputs.identity(command),
                "fingerprints": inputs.fingerprints(),
                "versions": versions(),
                "user": user(),
                "git": next(
                    filter(None, map(git_commit, [*roots, (source or Path("study")).absolute().parent])), None
                ),
                "source": source and {"path": str(source.absolute()), "sha256": digest(source)},
            }
            write_json(path / "run.json", facts | recorded | info)
        folder = cls(path)
        folder.is_new = True
        return folder

    @contextmanager
    def held(self) -> Iterator[None]:
        """Lock the folder, so that no other process runs in it."""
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
        self._amend({"raised_limits": list(total)})

    def note_release(self) -> None:
        """Record this release of deo-dist if it differs from the one that began the run."""
        version, source = this_release()
        if self.info.get("fingerprints", {}).get("deo_dist") != source:
            others = self.info.get("continued_by", {})
            if source not in others:
                self._amend({"continued_by": others | {source: version}})

    def note_reads(self, files: dict[str, str | None]) -> None:
        """Record the undeclared files that the simulator reads. None marks a file that it also writes."""
        known = self.info.get("undeclared", {})
        if new := {
            file: value
            for file, value in files.items()
            if known.get(file, "") != value and not (value and file in known)
        }:
            self._amend({"undeclared": known | new})

    def require_same_reads(self) -> None:
        for file, known in self.info.get("undeclared", {}).items():
            if known and Path(file).is_file() and digest(Path(file)) != known:
                raise InputError(f"{file}, which the simulator reads, {CHANGED}")

    def _amend(self, facts: dict[str, Any]) -> None:
        """Add facts that affect the result to run.json, and update the run's identity to match."""
        identity = {"identity": hashed([self.info["identity"], facts])} if "identity" in self.info else {}
        self.annotate(facts | identity)

    def annotate(self, facts: dict[str, Any]) -> None:
        """Add facts that do not affect the result to run.json."""
        self.info = read_json(self.path / "run.json") | facts
        write_json(self.path / "run.json", self.info)

    @property
    def in_use(self) -> bool:
        """Whether a run is in progress in this folder."""
        try:
            with _exclusive(self.path):
                return False
        except DeoError as error:  # the folder may just be read-only
            return isinstance(error, InUseError)

    def child(self, number: int) -> Path:
        """Return the path of one of the solves inside a benchmark or frontier."""
        return self.path / "runs" / f"{number:04}"

    def open_child(self, number: int, table: dict[str, Any], inputs: Inputs, **info: Any) -> "RunFolder":
        """Open a child's folder, creating it for a solve of the study `table` if it does not exist."""
        if ((path := self.child(number)) / "run.json").exists():
            return RunFolder(path)
        shutil.rmtree(path, ignore_errors=True)  # the driver was killed while making it
        return RunFolder.create(path, "solve", table, None, inputs, parent="../..", **info)

    def open_nested(
        self, number: int, title: str, settings: dict[str, Any], goals: dict[str, Any] | None = None
    ) -> "RunFolder":
        """Open or make the folder of a solve of this run's own study, with `goals` in place of its targets.

        The folder inherits this run's record of the inputs, so it can be made on a worker that lacks the
        input files.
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
            own: dict[str, Any] = {
                "id": secrets.token_hex(16),
                "command": "solve",
                "started": time.time(),
                "source": None,
            }
            if "identity" in self.info:
                own["identity"] = hashed([self.info["identity"], number])
            own |= {"sha256": self.info["sha256"] | {"study.toml": digest(path / "study.toml")}}
            write_json(
                path / "run.json", inherited | own | {"parent": "../..", "title": title, "settings": settings}
            )
        return RunFolder(path, str(Path(self.shown, path.relative_to(self.path))))

    def children(self) -> list["RunFolder"]:
        paths = [path.parent for path in self.path.glob("runs/*/run.json") if path.parent.name.isdecimal()]
        return [RunFolder(path) for path in sorted(paths, key=lambda path: int(path.name))]

    def extensions(self) -> list["RunFolder"]:
        return [RunFolder(path.parent) for path in sorted(self.path.glob("extensions/*/run.json"))]

    def lineage(self) -> list["RunFolder"]:
        """Return this folder, followed by the run folders that contain it."""
        above = self.path.resolve().parent.parent
        is_inside = (self.info.get("parent") or self.path.resolve().parent.name == "extensions") and (
            above / "run.json"
        ).is_file()
        return [self, *(RunFolder(above).lineage() if is_inside else [])]

    def require(self, *commands: str) -> None:
        if self.info["command"] not in commands:
            has_solves = "solve" in commands and self.info["command"] in ("bench", "frontier")
            raise InputError(
                f"{self.path} holds a `deo {self.info['command']}`, not a {' or '.join(commands)}"
                + (f"; each of its runs is a solve, such as {self.child(1)}" if has_solves else "")
            )

    def inputs(self, *, with_method: bool = True) -> dict[str, Path]:
        """Return the current location of each file that the run reads. Raise if a file has changed."""
        self.require_same_reads()
        copies = {
            each.info["sha256"][file]: each.path / CODE / name
            for folder in self.lineage()
            for each in (folder, *folder.extensions())
            for file, name in each.info.get("stored", {}).items()
            if (each.path / CODE / name).is_file()
        }
        return Locator(self.path, self.info, copies, pins.cache.get(_SCRATCH)).locate(with_method=with_method)

    def source(self) -> Path | None:
        """Return the user's original file, or None if it cannot be found. Raise if it has changed."""
        if not (source := self.info["source"]) or _SCRATCH in pins.cache:
            return None
        try:
            return find(source["path"], source["sha256"], self.path)
        except InputError:
            if Path(source["path"]).is_file():
                raise
            return None  # only an unrelated file of that name was found

    @property
    def _table_file(self) -> Path:
        return self.path / ("experiment.toml" if self.info["command"] == "bench" else "study.toml")

    def table(self) -> dict[str, Any]:
        """Return the study or experiment as it is stored."""
        return read_toml(self._table_file)

    def located_table(self, *, with_method: bool = True) -> dict[str, Any]:
        """Return the study or experiment, with each file's path replaced by its current location."""
        inputs = self.inputs(with_method=with_method)

        def now(name: str) -> str:
            """Return the current location of a file or folder. A folder is located through a file in it."""
            inside = (
                (Path(file).relative_to(name), place)
                for file, place in inputs.items()
                if Path(file).is_relative_to(name)
            )
            return next((str([place, *place.parents][len(tail.parts)]) for tail, place in inside), name)

        def locate(value: Any) -> Any:
            if isinstance(value, dict) and isinstance(value.get("file"), str):
                return value | {"file": now(value["file"])}
            if isinstance(value, dict) and isinstance(own := value.get("simulator"), dict) and "files" in own:
                return value | {"simulator": own | {"files": list(map(now, own["files"]))}}
            return value

        located: dict[str, Any] = transformed(self.table(), locate)
        return located

    def discard(self) -> None:
        """Delete the folder if the run produced nothing, so that its name can be used again."""
        if any(path.stat().st_size for path in self.path.glob("**/journal.jsonl")) or self.result():
            return
        made = ["run.json", self._table_file.name, "journal.jsonl", "progress.jsonl", "packages.txt", ".lock"]
        with suppress(OSError):
            for child in self.path.glob("runs/*/run.json"):
                RunFolder(child.parent).discard()
            for file in made + [file for file in self.info["sha256"] if file.startswith("times-")]:
                (self.path / file).unlink(missing_ok=True)
        if self.info.get("stored"):
            shutil.rmtree(self.path / CODE, ignore_errors=True)
        for folder in (self.path / "runs", self.path):
            with suppress(OSError):  # the folder also holds the user's files
                folder.rmdir()

    def result(self) -> dict[str, Any] | None:
        path = self.path / "result.json"
        return read_json(path) if path.exists() else None


@contextmanager
def opened(run: AnyPath, *, stored_code: bool = False) -> Iterator[RunFolder]:
    """Open a stored run in order to simulate its study.

    Code that lies in the folder is executed only with `stored_code`. The project is then rebuilt from it in a
    temporary folder, which is the current folder inside this block.
    """
    folder = RunFolder(run)
    with pinned(), ExitStack() as stack:
        if not stored_code:
            pins.forbidden.append(folder.lineage()[-1].path.resolve())
        elif "cwd" in folder.info:
            scratch = pins.cache[_SCRATCH] = Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="deo"))
            )
            (here := mirrored(scratch, Path(folder.info["cwd"]))).mkdir(parents=True, exist_ok=True)
            folder = RunFolder(folder.path.absolute(), folder.shown)
            stack.enter_context(chdir(here))
        yield folder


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


def _storable(table: dict[str, Any], folder: Path) -> Any:
    """Return `table` with its arrays saved as files, and its functions replaced by import paths."""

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
