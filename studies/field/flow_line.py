"""The three-stage flow line of Pichitlamken, Nelson and Hong: exponential machines, blocked after service."""

import numba
import numpy as np

WARMUP, PARTS = 2000, 20_000


@numba.njit(cache=True)
def departures(services, capacity_2, capacity_3):
    """Return the time at which each part leaves each machine. A capacity includes the part in service."""
    leave = np.zeros((len(services) + 1, 3))
    for i in range(1, len(leave)):
        room_at_2, room_at_3 = leave[max(i - capacity_2, 0), 1], leave[max(i - capacity_3, 0), 2]
        leave[i, 0] = max(leave[i - 1, 0] + services[i - 1, 0], room_at_2)
        leave[i, 1] = max(max(leave[i - 1, 1], leave[i, 0]) + services[i - 1, 1], room_at_3)
        leave[i, 2] = max(leave[i - 1, 2], leave[i, 1]) + services[i - 1, 2]
    return leave


def line(design, seed):
    work = np.random.default_rng(seed).standard_exponential((WARMUP + PARTS, 3))
    rates = np.array([design["rate_1"], design["rate_2"], design["rate_3"]])
    out = departures(work / rates, design["capacity_2"], design["capacity_3"])[:, 2]
    return {"throughput": PARTS / (out[-1] - out[WARMUP])}
