"""A process that cleans up after a private Ray whose driver was killed. Its argument is Ray's folder.

Ray's workers normally end when their raylet is gone. But if no init process reaps the raylet, as in some
containers, it stays a zombie and the workers believe that it is alive.
"""

import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

_GRACE = 2  # seconds in which Ray's processes may end by themselves


def clear_up(folder: Path) -> None:
    import psutil

    for process in psutil.process_iter():
        with suppress(psutil.Error):
            # Each process of this Ray, and of no other, writes a log into the folder.
            of_ray = process.name().startswith("ray::") or "/ray/" in " ".join(process.cmdline()[:3])
            if of_ray and any(Path(file.path).is_relative_to(folder) for file in process.open_files()):
                process.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    sys.stdin.read()  # stdin closes however the driver ends
    time.sleep(_GRACE)
    clear_up(Path(sys.argv[1]).resolve())
