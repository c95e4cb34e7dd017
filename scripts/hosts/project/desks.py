"""A simulator in a single script, which the check can pause on each host."""

import time
from pathlib import Path

import numpy as np

WORK = {"first": 3, "second": 5, "third": 8, "fourth": 4}


def pause_if_asked() -> None:
    """Count this call. After the first few calls on a host, wait for as long as it has the file /run/hold."""
    with Path("/run/calls").open("a") as calls:
        calls.write(".")
        count = calls.tell()
    if Path("/run/hold").exists():
        time.sleep(0.1)  # keeps the work spread over both workers
    while count > 12 and Path("/run/hold").exists():
        Path("/run/held").touch()
        time.sleep(0.1)


def run(design: dict[str, int], seed: int) -> dict[str, float]:
    pause_if_asked()
    noise = np.random.default_rng(seed).normal(0, 0.05)
    return {"wait": sum(work / design[desk] for desk, work in WORK.items()) + noise}


def broken(design: dict[str, int], seed: int) -> dict[str, float]:
    if design["first"] < 8:
        raise RuntimeError("the desks are closed")
    return {"wait": 1.0}
