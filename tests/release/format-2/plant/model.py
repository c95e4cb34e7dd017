import numpy as np

from plant.rates import WORK


def run(design, seed):
    noise = np.random.default_rng(seed).normal(0, 0.2)
    return {"delay": sum(work / design[crew] for crew, work in WORK.items()) + noise}
