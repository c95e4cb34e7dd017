"""Simulators that are formulas, so that their optima are known."""

import math

import numpy as np


def bowl(design, seed):
    x, y, z = design["x0"] - 7123, design["x1"] - 412, design["x2"] - 3050
    return {"loss": x * x + 3 * y * y + z * z + x * y}


def two_basins(design, seed):
    """A wide basin in the middle, and a deeper one near a corner."""
    x, y = design["x0"], design["x1"]
    return {"loss": min(math.hypot(x - 260, y - 240), 2 * math.hypot(x - 60, y - 440) - 50)}


def bumps(design, seed):
    values = list(design.values())
    return {
        "loss": sum(math.sin(1.7 * (j + 1) * x + j) for j, x in enumerate(values))
        + math.cos(math.prod(values)),
        "risk": math.sin(sum((j + 2) * x for j, x in enumerate(values))),
    }


def rising(design, seed):
    """More of anything lowers the loss and the risk."""
    values = list(design.values())
    return {
        "loss": sum((j + 1.3) / (1 + x) for j, x in enumerate(values)),
        "risk": 1 / (1 + sum(x / (j + 1.1) for j, x in enumerate(values))),
    }


def noisy_bowl(design, seed):
    return {
        "loss": (design["x0"] - 123) ** 2 + (design["x1"] - 45) ** 2 + np.random.default_rng(seed).normal()
    }


def quiet_bowl(design, seed):
    noise = np.random.default_rng(seed).uniform(-0.2, 0.2)
    return {"loss": (design["x0"] - 123) ** 2 + (design["x1"] - 45) ** 2 + noise, "x0": design["x0"] + noise}


def series(design, seed):
    """Stages in series. Each takes less time with more units, and an even number of units wastes some."""
    return {"time": sum((j + 2) / x + 0.05 * (x % 2 == 0) for j, x in enumerate(design.values()))}
