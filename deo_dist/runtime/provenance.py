"""What a run records about its surroundings: deo-dist itself, the installed packages and the git commit."""

import getpass
import platform
import re
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from deo_dist.inputs.loading import pins
from deo_dist.runtime.release import read_release

_MAIN_PACKAGES = ("numpy", "numba", "scipy", "highspy", "ray", "mlflow", "polars")


this_release = cache(read_release)


@cache
def packages() -> dict[str, str]:
    """Return the version of every installed package, from folder names, which is faster than metadata."""
    found = {"deo-dist": this_release()[0]}
    for folder in sys.path:
        for entry in sorted(Path(folder).glob("*-*.*-info")):
            name, version = entry.stem.split("-")[:2]
            found.setdefault(re.sub(r"[_.]+", "-", name.lower()), version)
    return dict(sorted(found.items()))


def versions() -> dict[str, str]:
    main = {name: packages().get(name, "unknown") for name in ("deo-dist", *_MAIN_PACKAGES)}
    return {"python": platform.python_version()} | main


def user() -> str | None:
    with suppress(KeyError, OSError):  # a container's user may have no name
        return getpass.getuser()
    return None


def git_commit(folder: Path) -> dict[str, Any] | None:
    """Return the commit of the repository around `folder`, and whether tracked files differ from it."""
    if (key := ("git", folder)) not in pins.cache:
        pins.cache[key] = None
        command = [
            "git",
            "--no-optional-locks",
            "status",
            "--porcelain=v2",
            "--branch",
            "--untracked-files=no",
        ]
        if any((each / ".git").exists() for each in (folder, *folder.parents)):
            with suppress(OSError, subprocess.SubprocessError):
                status = subprocess.run(
                    command, cwd=folder, capture_output=True, timeout=10, check=True
                ).stdout
                if commit := re.search(rb"^# branch.oid (\w+)$", status, re.MULTILINE):
                    dirty = any(not line.startswith(b"#") for line in status.splitlines())
                    pins.cache[key] = {"commit": commit[1].decode(), "dirty": dirty}
    found: dict[str, Any] | None = pins.cache[key]
    return found
