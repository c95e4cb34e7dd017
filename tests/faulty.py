"""A user's simulator that can be made to misbehave, once or always."""

import os
import time
from pathlib import Path

from deo_dist import Study

COUNT = 6
# The sum of (j + 1) / x_j is at most 4.4; test_supervisor.py finds the cheapest such design by itself.
LIMIT = 4.4


def delay(design):
    return sum((j + 1) / design[f"x{j}"] for j in range(COUNT))


def study(function, **keys):
    return Study(
        name="faulty",
        simulator={"function": function, "monotone": True},
        decisions={f"x{j}": {"min": 1, "max": 8} for j in range(COUNT)},
        constraint=[{"metric": "delay", "max": LIMIT}],
        **keys,
    )


def slow(design, seed):
    time.sleep(0.02)
    return {"delay": delay(design)}


def misbehaving(action, marker=None):
    """On reaching a design with x5 = 6, does `action`: always, or only if `marker` is yet to be created."""

    def function(design, seed):
        if design["x5"] == 6:
            try:
                if marker:
                    Path(marker).touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                {"die": lambda: os._exit(1), "hang": lambda: time.sleep(600), "raise": lambda: 1 / 0}[
                    action
                ]()
        return {"delay": delay(design)}

    return function
