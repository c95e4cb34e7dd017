"""Starting and reading helper processes, in ways that every operating system has."""

import os
import subprocess
from typing import IO, Any


def out_of_reach_of_ctrl_c(*, own_session: bool = False) -> dict[str, Any]:
    """Arguments for `Popen`. With its `own_session`, a helper also outlives the terminal."""
    if not hasattr(os, "setpgid"):
        return {"creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}
    return {"start_new_session": True} if own_session else {"process_group": 0}


def read_from(file: IO[bytes], position: int) -> bytes:
    """The rest of a file, to which others append."""
    os.lseek(file.fileno(), position, os.SEEK_SET)
    return b"".join(iter(lambda: os.read(file.fileno(), 2**20), b""))
