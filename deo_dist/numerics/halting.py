"""A flag for each thread, by which another can end a compiled loop that Python cannot interrupt."""

import threading

import numpy as np

from deo_dist.numerics.arrays import Ints

_own = threading.local()


class Halted(BaseException):
    """The simulation was given up. Nobody waits for its answer."""


def halt_flag() -> Ints:
    """One number. A kernel that may run for long looks at it now and then, and returns if it is not 0."""
    if not hasattr(_own, "flag"):
        _own.flag = np.zeros(1, np.int64)
    flag: Ints = _own.flag
    return flag
