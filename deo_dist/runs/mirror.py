"""A scratch copy of a run folder on a worker, whose changes are sent back to the driver's folder."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from deo_dist.runs.folder import RunFolder
from deo_dist.runs.storage import write_file, writing

Changes = dict[str, bytes | tuple[int, bytes] | None]
"""For each relative path: a whole file, a journal's offset and the lines from there, or None to delete."""

_LAST = ("run.json", "result.json")  # written last, since each tells a reader that its folder is complete


def run_files(folder: Path) -> list[Path]:
    """Return the files that a run reads or writes, with those in `_LAST` at the end."""
    found = [path for ending in ("jsonl", "toml", "npy", "json") for path in folder.rglob(f"*.{ending}")]
    ours = [path for path in found if path.relative_to(folder).parts[0] != "code"]
    return sorted(ours, key=lambda path: path.name in _LAST)


def packed(folder: RunFolder, *, with_arrays: bool) -> dict[str, bytes]:
    paths = [path for path in run_files(folder.path) if with_arrays or path.suffix != ".npy"]
    return {path.relative_to(folder.path).as_posix(): path.read_bytes() for path in paths}


def apply(folder: Path, changes: Changes) -> None:
    for name, change in changes.items():
        with writing(path := folder / name):
            path.parent.mkdir(parents=True, exist_ok=True)
            if change is None:
                path.unlink(missing_ok=True)
            elif isinstance(change, bytes):
                write_file(path, change)
            else:
                with path.open("ab") as journal:
                    journal.truncate(change[0])  # a killed driver may have left half a line
                    journal.write(change[1])


class Mirror:
    def __init__(self, files: dict[str, bytes], shown: str) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="deo")
        self._path = Path(self._scratch.name)
        apply(self._path, dict(files))
        self.folder = RunFolder(self._path, shown)
        self._sent: dict[str, object] = {}
        self.changes()

    def changes(self) -> Changes:
        """Return what has changed since the last call. The run may be writing at the same time."""
        # The files in `_LAST` are read first and sent last, so they never arrive ahead of the others.
        last = self._read([path for path in run_files(self._path) if path.name in _LAST])
        others = self._read([path for path in run_files(self._path) if path.name not in _LAST])
        gone = [name for name in self._sent if not (self._path / name).exists()]
        self._sent = {name: mark for name, mark in self._sent.items() if name not in gone}
        return others | dict.fromkeys(gone) | last

    def _read(self, paths: list[Path]) -> Changes:
        changes: Changes = {}
        for path in paths:
            mark = self._sent.get(name := path.relative_to(self._path).as_posix())
            with suppress(FileNotFoundError), path.open("rb") as file:
                if path.suffix == ".jsonl":
                    start = file.seek(mark if isinstance(mark, int) else 0)
                    new = file.read()
                    if lines := new[: new.rfind(b"\n") + 1]:
                        changes[name], self._sent[name] = (start, lines), start + len(lines)
                elif mark != (
                    stamp := ((now := os.fstat(file.fileno())).st_ino, now.st_mtime_ns, now.st_size)
                ):
                    changes[name], self._sent[name] = file.read(), stamp
        return changes

    def close(self) -> None:
        self._scratch.cleanup()
