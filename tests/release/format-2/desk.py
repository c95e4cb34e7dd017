import csv

import numpy as np


def run(design, seed, file):
    with open(file) as rows:
        work = {row["desk"]: float(row["minutes"]) for row in csv.DictReader(rows)}
    noise = np.random.default_rng(seed).normal(0, 0.2)
    return {"wait": sum(minutes / design[desk] for desk, minutes in work.items()) + noise}
