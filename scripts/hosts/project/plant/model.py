import numpy as np

from plant.rates import WORK


def run(design: dict[str, int], seed: int) -> dict[str, float]:
    noise = np.random.default_rng(seed).normal(0, 0.05)
    return {"delay": sum(work / design[crew] for crew, work in WORK.items()) + noise}
