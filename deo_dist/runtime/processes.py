"""Portable ways to start helper processes and to read their output."""

import os
import subprocess
from typing import IO, Any


def out_of_reach_of_ctrl_c(*, own_session: bool = False) -> dict[str, Any]:
    """Return `Popen` arguments that shield a child from Ctrl-C.

    With `own_session`, the child also outlives the terminal.
    """
    if not hasattr(os, "setpgid"):
        return {"creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}
    return {"start_new_session": True} if own_session else {"process_group": 0}


def read_from(file: IO[bytes], position: int) -> bytes:
    """Return the content from `position` onwards of a file to which other processes append."""
    os.lseek(file.fileno(), position, os.SEEK_SET)
    return b"".join(iter(lambda: os.read(file.fileno(), 2**20), b""))
