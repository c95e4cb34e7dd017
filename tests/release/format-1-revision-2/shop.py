import numpy as np


def run(design, seed):
    noise = np.random.default_rng(seed).normal(0, 0.1)
    return {"loss": (design["price"] - 1.5) ** 2 + (design["stock"] - 3) ** 2 + noise}
