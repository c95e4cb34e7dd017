"""A per-thread flag with which another thread can stop a compiled loop that Python cannot interrupt."""

import threading

import numpy as np

from deo_dist.numerics.arrays import Ints

_own = threading.local()


class Halted(BaseException):
    """The simulation was cancelled, and its result is no longer needed."""


def halt_flag() -> Ints:
    """Return this thread's flag, a one-element array. Long-running kernels poll it, and stop if it is set."""
    if not hasattr(_own, "flag"):
        _own.flag = np.zeros(1, np.int64)
    flag: Ints = _own.flag
    return flag
