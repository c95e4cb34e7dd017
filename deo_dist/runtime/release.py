"""Identifying the deo-dist that a process runs, and an actor that starts only with the driver's release.

This module is sent to workers by value and imports nothing from deo-dist, so it works with any release that
they have, or with none.
"""

import hashlib
import importlib
import platform
from pathlib import Path
from typing import Any


def read_release() -> tuple[str, str]:
    """Return the version of the installed deo-dist, and the SHA-256 of its source."""
    package = importlib.import_module("deo_dist")
    root, source = Path(package.__file__ or "").parent, hashlib.sha256()
    for name in sorted(file.relative_to(root).as_posix() for file in root.rglob("*.py")):
        if not name.startswith("examples/"):
            source.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return getattr(package, "__version__", "0.1.0"), source.hexdigest()


def in_words(release: tuple[str, str]) -> str:
    return f"deo-dist {release[0]} (source {release[1][:8]})"


class Checked:
    """An actor that compares its deo-dist with the driver's, and then passes each call to the real actor."""

    def __init__(self, drivers: tuple[str, str], module: str, name: str, *arguments: Any) -> None:
        try:
            own = in_words(release) if (release := read_release()) != drivers else None
        except ImportError as error:
            own = f"no usable deo-dist ({error})"
        if own:
            raise RuntimeError(
                f"the host {platform.node()} has {own}, and the driver has {in_words(drivers)}; install the "
                "same release on every node"
            )
        try:
            self._actor = getattr(importlib.import_module(module), name)(*arguments)
        except Exception as error:
            raise RuntimeError(f"on the host {platform.node()}: {type(error).__name__}: {error}") from None

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self._actor, method)(*arguments)
