"""The files that a run reads: their fingerprints, and finding them again after the project has moved."""

import hashlib
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deo_dist.errors import InputError
from deo_dist.numerics.arrays import Array


def digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _places(recorded: Path, folder: Path) -> Iterator[Path]:
    """Where it was; and then each tail of that path, under the run's folder, its parents and this folder."""
    yield folder / recorded
    if recorded.is_absolute():
        folder = folder.resolve()
        for base in dict.fromkeys([folder, *folder.parents, Path.cwd()]):
            for start in range(1, len(recorded.parts)):
                yield base.joinpath(*recorded.parts[start:])


def find(recorded: str, fingerprint: str, folder: Path) -> Path | None:
    """The file that a run in `folder` read as `recorded`, or None if there is none by that name.

    Raises if there are only files with other content.
    """
    changed = None
    for place in _places(Path(recorded), folder):
        try:
            present = place.is_file()
        except OSError:  # such as another user's home
            continue
        if present and digest(place) == fingerprint:
            return place
        changed = changed or (place if present else None)
    if changed:
        raise InputError(f"{changed} has changed since the run began; restore it, or start a new run")
    return None


def array_file(array: Array) -> tuple[bytes, str]:
    """The content of the file that keeps `array`, and its fingerprint."""
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue(), hashlib.sha256(content.getvalue()).hexdigest()
