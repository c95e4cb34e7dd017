"""Facility sizing as SimOpt states it: three sites whose demands are normal and correlated."""

import numpy as np

COVARIANCE = np.array([[2000, 1500, 500], [1500, 2000, 750], [500, 750, 2000]])
SITES = ("north", "middle", "south")


def short_days(design, seed, days):
    """Return the share of days with a shortage at any site. Days with a negative demand are drawn again."""
    draws = np.random.default_rng(seed).standard_normal((2 * days + 20, 3))
    demands = 100 + draws @ np.linalg.cholesky(COVARIANCE).T
    demands = demands[(demands >= 0).all(axis=1)][:days]
    return {"short": (demands > [design[site] for site in SITES]).any(axis=1).mean()}


def one_day(design, seed):
    return short_days(design, seed, 1)


def thousand_days(design, seed):
    return short_days(design, seed, 1000)
