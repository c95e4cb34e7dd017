"""The machine that this process runs on."""

import os
import platform
import re
import time
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def host() -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        if named := re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            processor = named[1]
    return {"name": platform.node(), "processor": processor}


def processor_seconds() -> float:
    """Used so far by this process's threads, and by its children that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
