"""Writing files so that a crash or a full disk never damages what is already there."""

import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from deo_dist.errors import DeoError, InputError
from deo_dist.inputs.tables import transformed

_SYNC_SECONDS = 5


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DeoError(f"cannot write {path}: {error.strerror or error}") from None


def write_file(path: Path, content: str | bytes) -> None:
    """Replace the file at `path` atomically."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with writing(path):
        try:
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
            _replace(draft, path)
        finally:
            with suppress(OSError):
                draft.unlink()


def _replace(draft: Path, path: Path) -> None:
    """Rename `draft` to `path`. Retry for two seconds, as Windows refuses while the file is being read."""
    for _ in range(20):
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(0.1)
    draft.replace(path)


def to_json(value: Any, indent: int | None = None) -> str:
    """Return `value` as strict JSON, in which a number that is not finite becomes null."""
    try:
        return json.dumps(value, indent=indent, allow_nan=False)
    except ValueError:
        finite = transformed(value, lambda v: None if isinstance(v, float) and not math.isfinite(v) else v)
        return json.dumps(finite, indent=indent)


def write_json(path: Path, value: Any, indent: int | None = 2) -> None:
    write_file(path, to_json(value, indent) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        value = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(value, dict):
        raise InputError(f"{path} is damaged: it should hold a JSON object")
    return value


class JsonLines:
    """An append-only file of JSON lines. An incomplete last line is ignored."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: int | None = None
        self._synced = time.monotonic()

    def _whole_lines(self) -> bytes:
        content = self.path.read_bytes() if self.path.exists() else b""
        return content[: content.rfind(b"\n") + 1]

    def read(self) -> list[dict[str, Any]]:
        records = []
        for number, line in enumerate(self._whole_lines().splitlines(), 1):
            try:
                records.append(json.loads(line))
            except ValueError:
                raise InputError(
                    f"{self.path} is damaged at line {number}; delete that line to continue"
                ) from None
        return records

    def append(self, record: dict[str, Any]) -> None:
        with writing(self.path):
            if self._file is None:
                flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
                self._file = os.open(self.path, flags, 0o666)
                os.ftruncate(self._file, len(self._whole_lines()))
            line = (json.dumps(record, separators=(",", ":")) + "\n").encode()
            while line:
                line = line[os.write(self._file, line) :]
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file)
                self._synced = time.monotonic()

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None
