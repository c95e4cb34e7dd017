"""Choosing the constants of `aha-ps1`, on seeds that no comparison uses."""

import itertools

import numpy as np
from benchmarks.measuring import STUDIES, norm, say, section

from deo_dist import load_study, solve

SEEDS = range(101, 105)


def families():
    """Each study, with its budget of simulations."""

    def shipped(name, **sample):
        return load_study(STUDIES / f"{name}.toml").with_sample(**sample)

    return {
        "norm": (norm(10, jobs=5000), 600),
        "exp": (shipped("servers/exp-8", jobs=5000), 600),
        "buffers": (shipped("buffers/line-c", jobs=5000), 600),
        "shop": (shipped("networks/repair-shop", jobs=1500, warmup=100, replicates=1), 200),
        "sizing": (shipped("field/facility-sizing", replicates=2), 150),
        "sourcing": (shipped("field/dual-sourcing", replicates=2), 100),
    }


@section
def tuning(options):
    """for each setting of aha-ps1, its mean gap in each family to the best of any setting"""
    settings = [{"samples": n, "first_factor": f} for n, f in itertools.product((3, 5, 10), (1, 4, 8, 24))]
    gaps = {}
    for name, (study, simulations) in families().items():
        keys = {"method": "aha-ps1", "max_simulations": simulations, "workers": 0, "track": False}
        values = np.array(
            [[solve(study, seed=seed, options=each, **keys).value for seed in SEEDS] for each in settings],
            float,
        )
        # No design at all counts as twice the best.
        gaps[name] = np.nan_to_num(values / np.nanmin(values, axis=0) - 1, nan=1.0).mean(axis=1)
    for k, each in enumerate(settings):
        own = {name: float(column[k]) for name, column in gaps.items()}
        say(**each, **own, mean=float(np.mean(list(own.values()))))
